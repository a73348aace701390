"""Keep the rows that --where chooses."""

from collections.abc import Callable, Iterator, Mapping

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.frames import Table
from kmhe.tables.names import labels, normalize, position_of, positions_of, quote_names
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import split_quantity


def filter_rows(
    table: Table, where: Mapping[str, str], growing: bool, note: Callable[[str], None]
) -> Iterator[pd.DataFrame]:
    """The table's chunks, with the rows that have the given value in each of the `where` columns that it has.

    A value may list several, as in `a|b`, and `*` stands for any. A note counts the other rows. If no row is left,
    that is an error unless the table is `growing`.
    """
    names = list(table.head.columns)
    wanted = {position_of(name, names, table.source): where[name] for name in where if positions_of(name, names)}
    seen: dict[int, set[str]] = {position: set() for position in wanted}
    rows_read = 0
    rows_kept = 0
    for chunk in table.chunks():
        rows_read += len(chunk)
        for position, value in wanted.items():
            cells = labels(chunk.iloc[:, position])
            distinct = cells.unique()
            seen[position].update(distinct[: SETTINGS.max_remembered_labels])
            quantity = split_quantity(value)
            if quantity and quantity.unit == chunk.attrs.get("units", {}).get(names[position]):
                value = quantity.number.replace(",", ".")  # the cells have lost their unit
            matches = [cell for cell in distinct if _is_chosen(cell, value)]
            chunk = chunk[cells.isin(matches).to_numpy()]
        rows_kept += len(chunk)
        yield chunk
    if rows_kept == rows_read:
        return
    conditions = " and ".join(f"{names[position]}={value}" for position, value in wanted.items())
    if rows_kept:
        note(f"{table.source}: left out {rows_read - rows_kept} row(s) that do not have {conditions}.")
        return
    message = f"{table.source}: has no row with {conditions}"
    if not growing:
        contents = "; ".join(f"'{names[position]}' holds {quote_names(sorted(seen[position]))}" for position in wanted)
        raise KmheError(f"{message}. Column {contents}. Choose with --where.")
    note(f"{message}, so its {rows_read} row(s) were left out.")


def _is_chosen(cell: str, value: str) -> bool:
    return value == "*" or any(_is_same(cell, choice.strip()) for choice in (value, *value.split("|")))


def _is_same(cell: str, value: str) -> bool:
    try:
        return float(cell) == float(value) or cell == value  # 'nan' as a float equals nothing
    except ValueError:
        return normalize(cell) == normalize(value)
