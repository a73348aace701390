"""Results that a later one corrects. A word such as 'Superseded' says so, or else the time of the report."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.lab_column import LabColumn
from kmhe.records.zoning import settle_sheet_times
from kmhe.tables.names import drop_repeated_columns, labels, words
from kmhe.tables.revision_words import SUPERSEDED, UNMARKED, revision_rank
from kmhe.tables.sheets import PLACE, REPLICATE, Sheet
from kmhe.tables.spelling import is_value
from kmhe.tables.stamps import ParsedTimes
from kmhe.tables.time_columns import choose_time
from kmhe.tables.time_reading import read_times
from kmhe.tables.time_text import holds_times

# These are searched for in a name's `words`. Replicates are analysed one after the other, and reported together.
_REPORT_NAME = re.compile(r"report|approv|authori|releas|modif|updat|befund|freigabe")
_BEFORE_REPORT_NAME = re.compile(r"analy|prep|receiv|receipt|tested|measur|eingang|messung")


def find_superseded(column: LabColumn, *, by_report: bool) -> Mask:
    """The results that a word marks as replaced, or that yield to one of their sample with a higher word.

    With `by_report` each result acts from its own time of reporting. It is then superseded only by an earlier report.
    """
    ranks = _word_ranks(column)
    if (ranks == UNMARKED).all():
        return np.zeros(len(column), dtype=bool)
    table = pd.DataFrame({"sample": _analyses(column), "report": column.reports, "rank": ranks})
    if not by_report:
        return (ranks == SUPERSEDED) | (ranks < table.groupby("sample")["rank"].transform("max").to_numpy())
    in_order = table.sort_values(["report", "rank"], ascending=[True, False], kind="stable")
    return ranks < in_order.groupby("sample")["rank"].cummax().sort_index().to_numpy()


def find_reported_again(column: LabColumn, date_order: int | None) -> Mask:
    """The results whose sample has another that was reported later, if a column of the sheet says when."""
    reports = _detect_reports(column.sheet, date_order) if column.shares_sample.any() else None
    if reports is None:
        return np.zeros(len(column), dtype=bool)
    known = pd.Series(np.nan_to_num(reports[column.rows], nan=-np.inf))
    return (known < known.groupby(_analyses(column)).transform("max")).to_numpy()


def read_report_times(frame: pd.DataFrame, names: tuple[str, ...]) -> ParsedTimes | None:
    """As `read_times`, but a word such as 'pending' is no time."""
    cells = frame.copy(deep=False)
    for position, (name, column) in enumerate(frame.items()):
        if name in names and column.dtype.kind == "O":
            is_word = column.map(lambda cell: isinstance(cell, str) and not is_value(cell) and cell[:1].isalpha())
            cells.isetitem(position, column.mask(is_word.to_numpy(dtype=bool)).infer_objects().array)
    return read_times(cells, names)


def _word_ranks(column: LabColumn) -> np.ndarray:
    """Each result's `revision_rank`. Of several words in its row, the lowest counts."""
    ranks = np.full(len(column), UNMARKED)
    sheet = column.sheet
    for name, cells in sheet.frame.items():
        if cells.dtype.kind != "O" or name in sheet.clock or sheet.holds(str(name)) or holds_times(cells):
            continue
        codes, distinct = pd.factorize(cells.iloc[column.rows])
        found = np.array([*(revision_rank(str(cell)) for cell in distinct), UNMARKED])[codes]
        ranks = np.where((ranks == UNMARKED) | ((found != UNMARKED) & (found < ranks)), found, ranks)
    return ranks


def _analyses(column: LabColumn) -> np.ndarray:
    """A number that results share if one could correct the other: those of one sample, place and replicate."""
    keys = [column.samples]
    for name, cells in column.sheet.frame.items():
        tells_apart = PLACE.fullmatch(words(name)) or (
            REPLICATE.fullmatch(words(name)) and "analyst" not in words(name)
        )
        if tells_apart and not column.sheet.holds(str(name)):
            keys.append(labels(cells.iloc[column.rows]).to_numpy())
    return pd.Series(column.samples).groupby(keys).ngroup().to_numpy()


def _detect_reports(sheet: Sheet, date_order: int | None) -> Array | None:
    frame = drop_repeated_columns(sheet.frame)
    others = [str(name) for name, cells in frame.items() if name not in sheet.clock and holds_times(cells)]
    named = [name for name in others if _REPORT_NAME.search(words(name))]
    candidates = named or [name for name in others if not _BEFORE_REPORT_NAME.search(words(name))]
    with suppress(KmheError):  # the user has not asked for the column
        clock = choose_time(frame[candidates]).clock if candidates else ()
        if parsed := clock and read_report_times(frame, clock):
            return settle_sheet_times([parsed], [sheet.source], date_order)[0].values
    return None
