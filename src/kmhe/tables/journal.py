"""The journal of `kmhe connect` as a table. Its columns are known, so nothing about it is guessed.

A model remembers how its historian's exports are read, as by --good and --where. None of that applies to a journal.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import source_of
from kmhe.tables.names import labels, match_names
from kmhe.tables.reading import concat_chunks
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import ParsedTimes
from kmhe.tables.time_reading import read_times

VERSION = 1
VERSION_COLUMN = "kmhe_journal"
REPORTED = "reported"  # the time from which a lab result could act
READING_COLUMNS = ("time", "tag", "value", "quality", VERSION_COLUMN)
LAB_COLUMNS = ("time", "tag", "value", REPORTED, VERSION_COLUMN)

GOOD = "good"
HELD = "held"  # the standing value of a tag that reports only changes
UNCERTAIN = "uncertain"
BAD = "bad"


def is_journal(frame: pd.DataFrame) -> bool:
    return VERSION_COLUMN in frame.columns


def journal_sheets(chunks: Iterable[pd.DataFrame], source: str, wanted: Sequence[str]) -> tuple[list[Sheet], list[str]]:
    """A sheet for each wanted tag, and the names of all tags. A half-written last line is left out."""
    finished = [chunk for chunk in chunks if len(chunk) and not chunk.attrs.get("unfinished")]
    if not finished:
        return [], []
    frame = concat_chunks(finished, source)
    check_format(frame)
    times = _read_times(frame)
    tags = labels(frame["tag"])
    is_lab = REPORTED in frame
    values = frame["value"] if is_lab else frame["value"].where(frame["quality"].isin((GOOD, HELD)))
    is_held = None if is_lab else (frame["quality"] == HELD).to_numpy(dtype=bool)

    rows_by_tag = tags.groupby(tags.to_numpy(), sort=False).indices
    names = list(map(str, rows_by_tag))
    sheets = []
    for tag in match_names(wanted, names):
        rows = rows_by_tag[tag]
        cells = pd.DataFrame({tag: values.iloc[rows].infer_objects()})
        if is_lab:
            cells[REPORTED] = frame[REPORTED].iloc[rows]
        cells.attrs = {**frame.attrs, "units": {}}
        own_times = times._replace(values=times.values[:, rows])
        own_held = None if is_held is None else is_held[rows]
        sheets.append(Sheet(cells, (tag,), ("time",), own_times, apart=True, is_held=own_held, is_journal=True))
    return sheets, names


def check_format(frame: pd.DataFrame) -> None:
    source = source_of(frame)
    versions = pd.to_numeric(frame[VERSION_COLUMN], errors="coerce")
    if versions.max() > VERSION:
        raise KmheError(
            f"{source}: this journal has format version {versions.max():g}, newer than the {VERSION} "
            "that this kmhe reads. Upgrade kmhe."
        )
    if set(frame.columns) not in (set(READING_COLUMNS), set(LAB_COLUMNS)):
        raise KmheError(
            f"{source}: has the column '{VERSION_COLUMN}', but not those of a journal: {', '.join(READING_COLUMNS)}. "
            "Remove that column to have it read as any other table."
        )
    if versions.isna().any():
        line = int(np.argmax(versions.isna().to_numpy())) + 2
        raise KmheError(f"{source}, line {line}: is cut short. Remove it, or let `kmhe connect` start once.")
    if "quality" in frame and not (is_known := frame["quality"].isin((GOOD, HELD, UNCERTAIN, BAD))).all():
        line = int(np.argmin(is_known.to_numpy())) + 2
        raise KmheError(f"{source}, line {line}: its quality must be {GOOD}, {HELD}, {UNCERTAIN} or {BAD}. Fix it.")


def _read_times(frame: pd.DataFrame) -> ParsedTimes:
    """To the bit, they are the times that the service worked with."""
    if frame["time"].dtype.kind in "fiu":
        return ParsedTimes(frame["time"].to_numpy(dtype=float)[None], "number")
    times = read_times(frame, ("time",))
    assert times is not None
    return times._replace(values=np.round(times.values * 1e6) / 1e6)
