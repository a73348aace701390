"""Match the names, globs and positions that a user gives for each role with the tables' columns."""

from collections.abc import Sequence

from kmhe.errors import KmheError
from kmhe.records.record import Columns
from kmhe.tables.names import Wanted, match_names, positions_of, select
from kmhe.tables.table_reader import LoadedTable, TableReader
from kmhe.tables.time_columns import detect_time
from kmhe.tables.time_text import holds_times


def assign_roles(
    tables: Sequence[LoadedTable], inputs: Wanted, sensors: Wanted, states: Wanted, reader: TableReader, source: str
) -> Columns:
    """The columns of each role. The time column is left for the caller to fill in."""
    available = list(tables[0].names)
    for table in tables[1:]:
        available += [name for name in table.names if not positions_of(name, available)]
    time_columns = match_names(reader.time or (), available)
    skip = [*time_columns, *_other_non_signals(tables, available, reader)]
    columns = Columns(
        inputs=select(inputs, available, source, skip=skip),
        sensors=select(sensors, available, source, skip=skip),
        states=select(states, available, source, skip=skip),
    )
    if not columns.measured:
        raise KmheError(f"No sensors or inputs are named. Name a column of {source} in --sensors or --inputs.")
    if not columns.states:
        raise KmheError(f"No states are named. Name at least one column of {source} in --states.")
    _check_one_role_each(
        {"inputs": columns.inputs, "sensors": columns.sensors, "states": columns.states, "time": time_columns}
    )
    return columns


def _other_non_signals(tables: Sequence[LoadedTable], available: list[str], reader: TableReader) -> list[str]:
    """The columns that a glob must not match: those of --where and --batch, of unused tables, and of times."""
    label_columns = list(reader.options.where)
    if reader.options.batch:
        label_columns.append(reader.options.batch)
    skip = list(match_names(label_columns, available))
    used: set[str] = set()
    for table in tables:
        if table.shape != "unused":
            used.update(table.names)
        if table.frame is not None:
            if reader.time is None:
                skip += detect_time(table.frame)
            skip += [str(name) for name, cells in table.frame.items() if holds_times(cells)]
    return skip + [name for name in available if name not in used]


def _check_one_role_each(roles: dict[str, Sequence[str]]) -> None:
    role_of: dict[str, str] = {}
    for role, names in roles.items():
        for name in names:
            if role_of.setdefault(name, role) != role:
                raise KmheError(f"Column '{name}' is in both {role_of[name]} and {role}. Give each column one role.")
