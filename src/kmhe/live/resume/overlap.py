"""Which rows of a table earlier calls have estimated already, told by digests.

A table may be a growing file, a file of new rows only, or an export that overlaps the last one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.progress import Progress
from kmhe.live.settings import LIVE
from kmhe.live.spool import SpooledTable
from kmhe.records.stray_times import STRAYS
from kmhe.records.zoning import DATE_KINDS
from kmhe.tables.numeric import to_floats
from kmhe.tables.stamps import resolve_times


class Unseen(NamedTuple):
    rows: np.ndarray  # those that may be new. Their times can still show that they are old.
    has_grown: bool  # whether the table is known to be the earlier one with rows appended


def sequence_digest(digests: np.ndarray, start: int = 0, earlier_digest: int = 0) -> int:
    """One digest for a sequence of rows: Σ hash(digest of row k + k) mod 2⁶⁴.

    Being a sum, it can be extended without the earlier rows: give their count as `start`, and their digest.
    """
    positions = np.arange(start, start + len(digests), dtype=np.uint64)
    terms = pd.util.hash_array(digests + positions)
    return (earlier_digest + int(terms.sum())) % 2**64


def opening_digest(digests: np.ndarray) -> int | None:
    """The digest of a table's first rows, if it has enough."""
    return sequence_digest(digests[: LIVE.opening_rows]) if len(digests) >= LIVE.opening_rows else None


def opens_like_last_table(digests: np.ndarray, progress: Progress) -> bool:
    return progress.opening_digest is not None and opening_digest(digests) == progress.opening_digest


def find_unseen(table: SpooledTable) -> Unseen:
    """Leave out the rows that are recognised: a whole earlier table at the top, or those up to the newest row."""
    progress = table.progress
    rows = np.arange(table.row_count)
    if table.intake.tail is not None:  # resampling gives out no row twice
        return Unseen(rows, has_grown=progress.tail is not None)

    digests = table.recognisable_digests()
    for count, digest in (progress.all_rows, progress.last_table):
        if 0 < count <= len(digests) and sequence_digest(digests[:count]) == digest:
            return Unseen(rows[count:], has_grown=True)

    if not table.times and opens_like_last_table(digests, progress):
        raise KmheError(
            f"{table.source}: begins like the last table, but rows already estimated have changed. With no time "
            "column, kmhe cannot tell which rows are new. Restore the rows, or start again with a new state file."
        )
    if table.times and progress.newest_digest is not None:
        matches = np.flatnonzero(digests == np.uint64(progress.newest_digest))
        if len(matches):
            times = resolve_times(table.times, table.source, progress.date_order).values
            is_newest_first = np.mean(np.diff(times, prepend=0) < 0) >= 0.5
            rows = rows[: matches[0]] if is_newest_first else rows[matches[-1] + 1 :]
    return Unseen(rows, has_grown=False)


def follows_unfinished_row(table: SpooledTable, path: str) -> bool:
    """Whether the last table ended in a whole row that only lacked its line end, and this table begins after it.

    That row was held back, and would be lost unless this call estimates it.
    """
    progress = table.progress
    if progress.unfinished_row is None or table.intake.tail:
        return False
    try:
        row = table.parse_row(progress.unfinished_row)
        to_floats(row.frame, table.intake.names)  # raises for a cell that is no number
        if row.times is None:
            both_have_rows = progress.last_table[0] > 0 and table.row_count > 0
            return both_have_rows or path != progress.table_path
        following = table.times
        if not following and table.unfinished_row:
            following = [table.parse_row(table.unfinished_row).times or row.times]
        times = resolve_times([row.times, *following], table.source, progress.date_order).values
    except KmheError:  # it was half-written after all
        return False
    was_far_ahead = times[0] > np.fmax.reduce(times[1:]) + STRAYS.min_jump_seconds  # it is named when it is set aside
    return bool(times[0] < np.fmin.reduce(times[1:]) or (was_far_ahead and row.times.kind in DATE_KINDS))
