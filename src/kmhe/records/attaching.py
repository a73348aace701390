"""Give lab results to the rows nearest in time."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.daylight_saving import mark_second_pass
from kmhe.records.record import Period

MAX_LAB_DISTANCE = 0.6  # periods between a lab sample and its row
NO_ROW = "with no sensor row near in time"

LeftOut = Counter[tuple[str, str, float]]  # results, by their source, the reason and their sampling time


class LabResults(NamedTuple):
    """One entry for each result, with replicates averaged. Times are on the sensors' clock."""

    sampled: Array
    state: np.ndarray  # its place among the states
    value: Array  # or the limit that it lies past
    side: Array  # limits.BELOW, limits.ABOVE, or 0 for a measured value
    reported: Array  # NaN unless a column is named
    batch: np.ndarray  # "" without a column of batches
    source: np.ndarray


def nearest(grid: Array, times: Array) -> tuple[np.ndarray, Array]:
    """For each time, the index of the nearest time in `grid` and its distance. The earlier wins a tie."""
    if not len(grid):
        return np.zeros(len(times), dtype=int), np.full(len(times), np.inf)
    order = np.argsort(grid, kind="stable")
    position = np.searchsorted(grid[order], times)
    before = order[np.maximum(position - 1, 0)]
    after = order[np.minimum(position, len(grid) - 1)]
    closest = np.where(np.abs(times - grid[before]) <= np.abs(grid[after] - times), before, after)
    return closest, np.abs(times - grid[closest])


def attach(
    results: LabResults,
    times: Array,
    runs: np.ndarray,
    batches: np.ndarray,
    period: Period,
    values: Array,
    sides: Array,
) -> list[str]:
    """As `place_results`, but return notes on the results that were left out."""
    return left_out_notes(place_results(results, times, runs, batches, period, values, sides))


def place_results(
    results: LabResults,
    times: Array,
    runs: np.ndarray,
    batches: np.ndarray,
    period: Period,
    values: Array,
    sides: Array,
) -> LeftOut:
    """Write each result into the nearest row of its batch, and count those that were left out.

    `times`, `runs` and `batches` describe the rows. `values` and `sides` are (rows, states), and are changed in place.
    A cell keeps the value that it has, or else takes the nearest result.
    """
    if period.in_seconds:
        times = mark_second_pass(times, np.arange(len(times), dtype=float))
    rows, distances = nearest_rows(results, times, runs, batches)
    is_close = distances <= MAX_LAB_DISTANCE * period.length

    nearest_first = np.flatnonzero(is_close)[np.argsort(distances[is_close], kind="stable")]
    candidates = nearest_first[np.isnan(values[rows[nearest_first], results.state[nearest_first]])]
    cells = pd.DataFrame({"row": rows[candidates], "state": results.state[candidates]})
    used = candidates[~cells.duplicated().to_numpy()]
    values[rows[used], results.state[used]] = results.value[used]
    sides[rows[used], results.state[used]] = results.side[used]

    is_displaced = is_close.copy()
    is_displaced[used] = False
    no_row = count_left_out(results, ~is_close, NO_ROW)
    return no_row + count_left_out(
        results, is_displaced, "that share their sensor row with a result at least as near in time"
    )


def count_left_out(results: LabResults, which: Mask | slice, reason: str) -> LeftOut:
    pairs = zip(results.source[which], results.sampled[which].tolist(), strict=True)
    return Counter((source, reason, time) for source, time in pairs)


def left_out_notes(left_out: LeftOut) -> list[str]:
    rows: Counter[tuple[str, str]] = Counter()
    results: Counter[tuple[str, str]] = Counter()
    for (source, reason, _), count in left_out.items():
        rows[source, reason] += 1
        results[source, reason] += count
    return [
        f"{key[0]}: left out {count} row(s) {key[1]}, which hold {results[key]} result(s)."
        for key, count in rows.items()
    ]


def nearest_rows(results: LabResults, times: Array, runs: np.ndarray, batches: np.ndarray) -> tuple[np.ndarray, Array]:
    """For each result, the nearest row of its batch and its distance. The batch "" matches every other."""
    rows = np.zeros(len(results.value), dtype=int)
    distances = np.full(len(results.value), np.inf)
    for batch, in_batch in pd.Series(rows).groupby(results.batch).indices.items():
        is_eligible = (batches == batch) | (batch == "") | (batches == "")
        eligible = np.flatnonzero(is_eligible & ~np.isnan(times))
        sampled = results.sampled[in_batch]
        covering = _count_covering_runs(times[eligible], runs[eligible], sampled)
        if (covering > 1).any():
            raise KmheError(
                f"{results.source[in_batch[covering.argmax()]]}: several tables or runs cover its times. "
                "Put the states in the table they belong to, or name a column of batches in both with --batch."
            )
        if len(eligible):
            closest, distances[in_batch] = nearest(times[eligible], sampled)
            rows[in_batch] = eligible[closest]
    return rows, distances


def _count_covering_runs(times: Array, runs: np.ndarray, sampled: Array) -> np.ndarray:
    by_run = pd.Series(times).groupby(runs)
    begun = np.searchsorted(np.sort(by_run.min()), sampled, side="right")
    ended = np.searchsorted(np.sort(by_run.max()), sampled, side="left")
    return begun - ended
