"""Which rows of a table belong to one run: a batch, or a stretch over which the clock does not restart.

Rows are compared by their digests, which are 64-bit hashes of their readings.
"""

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.daylight_saving import HOUR
from kmhe.records.settings import RUNS
from kmhe.records.timeline import build_timeline
from kmhe.records.zoning import DATE_KINDS
from kmhe.tables.names import words
from kmhe.tables.sheets import RUN, Sheet
from kmhe.tables.stamps import Stamps, unix_scale

NO_READING = np.uint64(0)
MAX_BATCHES = 1000  # whose names are remembered from call to call


def row_digests(values: Array) -> np.ndarray:
    """A hash of each row, which ignores the sign of a zero and the bits of a NaN. State files store these."""
    digests = np.zeros(len(values), dtype=np.uint64)
    for column in values.T:
        canonical = np.where(np.isnan(column), np.nan, column + 0.0)
        digests = pd.util.hash_array(digests ^ canonical.view(np.uint64))
    return digests


def reading_digests(readings: Array) -> np.ndarray:
    """As `row_digests`, but NO_READING for a row with no reading."""
    return np.where(np.isnan(readings).all(axis=1), NO_READING, row_digests(readings))


def run_numbers(stamps: Stamps | None, digests: np.ndarray, batches: np.ndarray | None, known: int = 0) -> np.ndarray:
    """The run of each row, numbered from 0 in the order in which the runs begin.

    The first `known` rows stand for a run that an earlier call has seen: its first row and its last.
    """
    if batches is None or not len(batches):
        runs = np.zeros(len(digests), dtype=np.int32)
    elif stamps:
        runs = pd.factorize(batches)[0]
    else:  # with no times to sort by, a batch that comes back is a new run
        runs = np.cumsum(np.append(False, batches[1:] != batches[:-1]))
    if stamps is None:
        return runs

    is_dated = stamps.kind in DATE_KINDS or unix_scale(stamps.values) is not None
    restarts_so_far = np.zeros(len(runs), dtype=np.int32)
    for rows in rows_by_run(runs):
        usable = rows[(digests[rows] != NO_READING) & ~np.isnan(stamps.values[rows])]
        is_resumed = known > 0 and rows[0] == 0
        restarts = _find_restarts(stamps.values[usable], digests[usable], is_dated, is_resumed)
        restarts_so_far[rows] = np.searchsorted(usable[restarts], rows, side="right")
    if not restarts_so_far.any():
        return runs
    return pd.factorize(runs * (restarts_so_far.max() + 1) + restarts_so_far)[0]


def _find_restarts(times: Array, digests: np.ndarray, is_dated: bool, is_resumed: bool) -> list[int]:
    """The rows from which the clock goes over the same times with other readings, unlike repeated or unsorted rows."""
    steps = np.diff(times)
    is_newest_first = (steps < 0).sum() > RUNS.newest_first_ratio * (steps > 0).sum()
    if is_newest_first and not is_resumed:
        times = -times
    turns = (np.flatnonzero(np.diff(times) < 0) + 1).tolist()
    if len(turns) > 1 + RUNS.shuffled_share * len(times):
        return []

    restarts = []
    edges = [0, *turns, len(times)]
    for start, turn, stop in zip(edges, edges[1:], edges[2:], strict=False):
        before = times[start:turn]
        after = times[turn:stop]
        shared, in_before, in_after = np.intersect1d(before, after, return_indices=True)
        differing = int((digests[start + in_before] != digests[turn + in_after]).sum())
        is_copy = len(shared) > 0 and 2 * differing <= len(shared)
        if is_copy:
            continue
        if is_dated:
            is_restart = _dates_restart(before, after, differing)
        else:  # a resumed run's rows are not at hand, and the new run may have only begun
            starts_over = is_resumed and stop == len(times) and after[0] <= before[0]
            is_restart = starts_over or _counter_restarts(before, after, differing)
        if is_restart:
            restarts.append(turn)
    return restarts


def _dates_restart(before: Array, after: Array, differing: int) -> bool:
    """Dates need more evidence than a counter: exports overlap, and daylight saving repeats an hour."""
    span = before[-1] - before[0]
    overlap = _count_overlap(before, after)
    mostly_differs = differing >= RUNS.min_overlap and 2 * differing > overlap
    starts_alike = abs(after[0] - before[0]) <= RUNS.start_tolerance * span
    may_be_clock_change = len(after) > overlap and span < HOUR
    return mostly_differs and starts_alike and not may_be_clock_change


def _counter_restarts(before: Array, after: Array, differing: int) -> bool:
    if differing >= RUNS.min_overlap:
        return True
    overlap = _count_overlap(before, after)
    if overlap >= RUNS.min_overlap:
        return after[0] <= before[0] + RUNS.start_tolerance * (before[-1] - before[0])
    return overlap == len(after) and after[0] <= before[0]


def _count_overlap(before: Array, after: Array) -> int:
    return int(((after >= before[0]) & (after <= before[-1])).sum())


def rows_by_run(runs: np.ndarray) -> list[np.ndarray]:
    """The rows of each run, in the table's order."""
    if not len(runs):
        return []
    if not runs.any():
        return [np.arange(len(runs))]
    order = np.argsort(runs, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(runs[order])) + 1)


def group_by_time(stamps: Stamps | None, runs: np.ndarray, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a time, run by run and oldest first, and for each a rising id that equal times share."""
    if stamps is None or not len(runs):
        return np.arange(len(runs)), np.arange(len(runs))
    order = []
    is_new_time = []
    for rows in rows_by_run(runs):
        timeline = build_timeline(stamps._replace(values=stamps.values[rows]), period)
        order.append(rows[timeline.order])
        is_new_time.append(timeline.steps != 0)
    return np.concatenate(order), np.cumsum(np.concatenate(is_new_time)) - 1


def find_conflicts(order: np.ndarray, time_ids: np.ndarray, digests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of rows with one time and different readings: the first row at that time, and the later row."""
    has_reading = digests[order] != NO_READING
    order = order[has_reading]
    time_ids = time_ids[has_reading]
    first = order[np.searchsorted(time_ids, time_ids)]
    differs = digests[order] != digests[first]
    return first[differs], order[differs]


def check_runs(
    sheet: Sheet, stamps: Stamps | None, runs: np.ndarray, clashes: tuple[np.ndarray, np.ndarray], batch: str | None
) -> list[str]:
    """Refuse rows that cannot be one record, and return notes on the runs.

    `clashes` comes from `find_conflicts`. The sheet may hold only the table's first rows.
    """
    _check_conflicts(sheet, *clashes, len(runs))
    source = sheet.source
    notes = []
    batches = sheet.batches(batch)
    if batch and batches is None:
        notes.append(f"{source}: has no column '{batch}', which told the batches apart in the model's record.")
    starts = np.flatnonzero(np.diff(runs[: len(sheet.frame)])) + 1
    restarts = int(runs.max(initial=0) if batches is None else (batches[starts] == batches[starts - 1]).sum())
    if restarts and stamps:
        telling = sheet.distinguishing_columns(starts - 1, starts) if stamps.kind in DATE_KINDS else []
        if telling:
            raise KmheError(f"{source}: repeats the same dates with different values. {sheet.where_advice(telling[0])}")
        notes.append(f"{source}: its clock restarts {restarts} time(s), and each stretch is a run of its own.")
    elif batches is None:
        for name, column in sheet.frame.items():
            if RUN.fullmatch(words(name)) and not sheet.holds(str(name)) and 1 < column.nunique() < len(column) / 2:
                notes.append(f"{source}: column '{name}' went unused. If it tells runs apart, pass --batch {name!r}.")
    return notes


def _check_conflicts(sheet: Sheet, first: np.ndarray, later: np.ndarray, row_count: int) -> None:
    count = len(first)
    if count <= max(RUNS.max_conflicts, RUNS.max_explained_conflict_share * row_count):
        return
    in_sheet = np.maximum(first, later) < len(sheet.frame)
    if count > RUNS.max_conflict_share * row_count or sheet.distinguishing_columns(first[in_sheet], later[in_sheet]):
        raise sheet.shared_times_error(first[in_sheet], later[in_sheet])
