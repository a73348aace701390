"""Read a table without knowing which signals to look for: tell whether it is long or wide, and find its signals."""

import pandas as pd

from kmhe.evaluation.survey.settings import SETTINGS
from kmhe.tables import long_tables, quality
from kmhe.tables.frames import Table
from kmhe.tables.journal import is_journal
from kmhe.tables.names import labels, positions_of, words
from kmhe.tables.sheets import PLACE, Sheet
from kmhe.tables.stamps import is_zone_name
from kmhe.tables.table_reader import TableReader
from kmhe.tables.time_columns import choose_time
from kmhe.tables.time_text import holds_times


def read_all_signals(reader: TableReader, table: Table, batch: str | None) -> tuple[str, list[Sheet]]:
    """The table's shape in words, and its sheets. `batch` names the column of batches, which is not a signal."""
    if is_journal(table.head):
        loaded = reader.load(table)
        return loaded.shape, list(loaded.sheets)
    tag = reader.tag_column_given(table.head) or _find_tag_column(table.head)
    if tag:
        loaded = reader.long(tag, reader.chunks(table), {})
        return loaded.shape, list(loaded.sheets)

    frame = reader.wide(table, reader.chunks(table), {}).frame
    assert frame is not None
    time_columns = reader.clock_of(frame, ())
    reader.notes.clear()  # `wide_sheets` repeats those that still hold
    uniquely_named = frame.loc[:, ~frame.columns.duplicated(keep=False)]
    signals = [
        name for name, cells in uniquely_named.items() if name not in time_columns and _is_signal(name, cells, batch)
    ]
    sheets = reader.wide_sheets(frame, signals, ())
    shape = "wide, with a time column for each signal" if len(sheets) > 1 else "wide"
    return shape, sheets


def _is_signal(name: str, cells: pd.Series, batch: str | None) -> bool:
    if is_zone_name(name) or holds_times(cells):
        return False
    if batch and positions_of(batch, [name]):
        return False
    if long_tables.holds_switches(cells):
        return not quality.QUALITY_NAME.fullmatch(words(name))
    return not cells.count() or long_tables.numbers_share(cells) > SETTINGS.min_numeric_share


def _find_tag_column(head: pd.DataFrame) -> str | None:
    """The column that names each row's signal, if the table is long.

    A candidate is either headed like a tag column, or holds a few texts that repeat. It is taken if it leaves just one
    column of values, or if both it and the values are headed as such.
    """
    head = head.loc[:, ~head.columns.duplicated()]
    text_columns = [str(name) for name, cells in head.items() if _holds_only_text(cells)]
    quality_columns = quality.quality_columns(head, ())
    by_heading = [str(name) for name in head if long_tables.TAG.fullmatch(words(name))]
    by_content = [
        name for name in text_columns if name not in quality_columns and 1 < head[name].nunique() <= len(head) / 2
    ]
    has_value_heading = bool(long_tables.named_values(head))

    def rank(name: str) -> tuple[bool, bool]:
        """Texts come before numbers, and columns that vary before those that do not."""
        return name not in text_columns, head[name].nunique() < 2

    for tag in sorted([*by_heading, *by_content], key=rank):
        taken = [tag, *choose_time(head, [tag]).clock]
        value_columns = long_tables.value_columns(head, taken, labels(head[tag]))
        may_name_signals = (tag in text_columns or has_value_heading) and not PLACE.fullmatch(words(tag))
        if may_name_signals and len(value_columns) == 1:
            return tag
        if has_value_heading and tag in by_heading:
            return tag
    return None


def _holds_only_text(cells: pd.Series) -> bool:
    if cells.dtype.kind != "O" or holds_times(cells):
        return False
    return bool(cells.count()) and not long_tables.numbers_share(cells)
