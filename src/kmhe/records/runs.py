"""Which rows of a table belong to one run: a batch, or a stretch over which the clock does not restart."""

from itertools import pairwise

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.timeline import arrange
from kmhe.tables.names import words
from kmhe.tables.sheets import RUN, Sheet
from kmhe.tables.stamps import Stamps, unix_scale

NO_READING = np.uint64(0)
MOST_BATCHES = 1000  # whose names are remembered from call to call


def row_digests(values: Array) -> np.ndarray:
    """Equal for equal rows, whatever the sign of a zero or the bits of a NaN."""
    digests = np.zeros(len(values), dtype=np.uint64)
    for column in values.T:
        digests = pd.util.hash_array(digests ^ np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64))
    return digests


def reading_digests(readings: Array) -> np.ndarray:
    """Equal for rows with equal readings, and NO_READING for a row with none."""
    return np.where(np.isnan(readings).all(axis=1), NO_READING, row_digests(readings))


def run_numbers(stamps: Stamps | None, digests: np.ndarray, batches: np.ndarray | None, known: int = 0) -> np.ndarray:
    """A number for each row, from 0 in the order in which the runs begin.

    The first `known` rows stand for a run that an earlier call has seen: its first row and its last.
    """
    runs = np.zeros(len(digests), dtype=np.int32)
    if batches is not None and len(batches):
        runs = pd.factorize(batches)[0] if stamps else np.cumsum(np.append(False, batches[1:] != batches[:-1]))
    if stamps is None:
        return runs
    restarts = np.zeros(len(runs), dtype=np.int32)
    is_dated = stamps.kind in ("local", "utc") or unix_scale(stamps.values) is not None
    for rows in rows_by_run(runs):
        used = rows[(digests[rows] != NO_READING) & ~np.isnan(stamps.values[rows])]
        found = _restarts(stamps.values[used], digests[used], is_dated, bool(known) and rows[0] == 0)
        restarts[rows] = np.searchsorted(used[found], rows, side="right")
    return pd.factorize(runs * (restarts.max() + 1) + restarts)[0] if restarts.any() else runs


def _restarts(times: Array, digests: np.ndarray, is_dated: bool, continues: bool) -> np.ndarray:
    """Where the clock goes over the same times again, with other readings. Not where rows are repeated or unsorted."""
    steps = np.diff(times)
    if not continues and (steps < 0).sum() > 2 * (steps > 0).sum():  # newest first
        times, steps = -times, -steps
    turns = np.flatnonzero(steps < 0) + 1
    if len(turns) > 1 + len(times) / 4:
        return turns[:0]
    found = []
    for (start, at), (_, stop) in pairwise(pairwise([0, *turns.tolist(), len(times)])):
        before, after = times[start:at], times[at:stop]
        _, one, other = np.intersect1d(before, after, return_indices=True)
        differing = int((digests[start + one] != digests[at + other]).sum())
        inside = int(((after >= before[0]) & (after <= before[-1])).sum())
        is_copy = len(one) > 0 and 2 * differing <= len(one)
        span = before[-1] - before[0]
        if is_dated:  # an hour that daylight saving repeats is no restart, nor is an overlap of two exports
            is_new = differing >= 3 and 2 * differing > inside and abs(after[0] - before[0]) <= 0.1 * span
            is_new = is_new and not (stop - at > inside and span < 3600)
        elif continues and stop == len(times) and after[0] <= before[0]:
            is_new = True
        else:
            is_new = differing >= 3 or (
                inside >= min(3, len(after)) and after[0] <= before[0] + 0.1 * span * (inside > 2)
            )
        if is_new and not is_copy:
            found.append(at)
    return np.array(found, dtype=int)


def rows_by_run(runs: np.ndarray) -> list[np.ndarray]:
    if not runs.any():
        return [np.arange(len(runs))] if len(runs) else []
    order = np.argsort(runs, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(runs[order])) + 1)


def moments(stamps: Stamps | None, runs: np.ndarray, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a time, run by run and oldest first, and for each a number that equal times share."""
    if stamps is None or not len(runs):
        return np.arange(len(runs)), np.arange(len(runs))
    lines = [(rows, arrange(stamps._replace(values=stamps.values[rows]), period)) for rows in rows_by_run(runs)]
    order = np.concatenate([rows[line.order] for rows, line in lines])
    return order, np.cumsum(np.concatenate([line.steps != 0 for _, line in lines])) - 1


def conflicts(order: np.ndarray, moment: np.ndarray, digests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose readings differ from the first at their time: those first rows, and the rows themselves."""
    filled = digests[order] != NO_READING
    order, moment = order[filled], moment[filled]
    first = order[np.searchsorted(moment, moment)]
    differs = digests[order] != digests[first]
    return first[differs], order[differs]


def check_runs(
    sheet: Sheet, stamps: Stamps | None, runs: np.ndarray, clashes: tuple[np.ndarray, np.ndarray], batch: str | None
) -> list[str]:
    """Refuse rows that cannot be one record, and return notes on the runs. The sheet may be the first rows only."""
    source, count = sheet.source, len(runs)
    first, second = (rows[np.maximum(*clashes) < len(sheet.frame)] for rows in clashes)
    if len(clashes[0]) > max(4, 0.6 * count) or (
        len(clashes[0]) > max(4, 0.3 * count) and sheet.telling(first, second)
    ):
        raise sheet.shared_times(first, second)
    batches, notes = sheet.batches(batch), []
    starts = np.flatnonzero(np.diff(runs[: len(sheet.frame)])) + 1
    restarts = int(runs.max(initial=0)) if batches is None else int((batches[starts] == batches[starts - 1]).sum())
    if batch and batches is None:
        notes.append(f"{source}: has no column '{batch}', which told the batches apart in the model's record.")
    if restarts and stamps:
        if stamps.kind in ("local", "utc") and (telling := sheet.telling(starts - 1, starts)):
            raise KmheError(
                f"{source}: goes over the same dates again with other values. {sheet.choose_advice(telling[0])}"
            )
        notes.append(f"{source}: its clock restarts {restarts} time(s), and each stretch is a run of its own.")
    elif batches is None:
        for name, column in sheet.frame.items():
            if RUN.fullmatch(words(name)) and not sheet.holds(str(name)) and 1 < column.nunique() < len(column) / 2:
                notes.append(f"{source}: column '{name}' went unused. If it tells runs apart, pass --batch {name!r}.")
    return notes
