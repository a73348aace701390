"""Choose the rows of a long record that a page carries, so that no spike, gap or flag is lost.

This is min-max decimation: the rows are cut into equal buckets, and each keeps its highest and its lowest row.
"""

import math
from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array, true_runs


def decimate(series: Sequence[Array], labs: Array, starts: np.ndarray, max_rows: int) -> np.ndarray:
    """The numbers of at most about `max_rows` rows: the first of each bucket, and its extremes in each series.

    The rows on both sides of a gap are kept too, in up to an eighth of the room, and those with a lab value in up to a
    quarter. All arrays are (T,), and `starts` marks the first row after a gap.
    """
    n_rows = len(starts)
    if n_rows <= max_rows:
        return np.arange(n_rows)
    ends = np.append(starts[1:], True)
    always_kept = np.zeros(n_rows, bool)
    always_kept[spread_evenly(np.flatnonzero(starts | ends), max_rows // 8)] = True
    always_kept[spread_evenly(np.flatnonzero(~np.isnan(labs)), max_rows // 4)] = True

    # Extremes often share a row, so start with smaller buckets than the worst case needs, and grow them until it fits.
    bucket_size = 4 * (n_rows // max_rows)
    while True:
        kept = always_kept.copy()
        kept[::bucket_size] = True
        for values in series:
            kept[_highest_rows(values, bucket_size)] = True
            kept[_highest_rows(-values, bucket_size)] = True
        if kept.sum() <= max_rows or bucket_size >= n_rows:
            return np.flatnonzero(kept)
        growth = max(kept.sum() / max_rows, 1.3)
        bucket_size = int(bucket_size * growth) + 1


def spread_evenly(rows: np.ndarray, max_count: int) -> np.ndarray:
    """At most `max_count` of the rows, evenly spaced among them."""
    if len(rows) <= max_count:
        return rows
    return rows[np.linspace(0, len(rows) - 1, max_count).round().astype(int)]


def _highest_rows(values: Array, bucket_size: int) -> np.ndarray:
    """The row of the highest value in each bucket that has a value."""
    padded = np.full(math.ceil(len(values) / bucket_size) * bucket_size, -np.inf)
    np.copyto(padded[: len(values)], values, where=~np.isnan(values))
    rows = padded.reshape(-1, bucket_size).argmax(axis=1) + np.arange(0, len(padded), bucket_size)
    return np.asarray(rows[padded[rows] > -np.inf])


def find_spells(marked: np.ndarray, times: Array, max_count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last rows of the runs of marked rows. Past `max_count`, the nearest runs are joined."""
    runs = true_runs(marked)
    firsts = np.array([rows.start for rows in runs], int)
    lasts = np.array([rows.stop - 1 for rows in runs], int)
    if len(firsts) <= max_count:
        return firsts, lasts
    pauses = times[firsts[1:]] - times[lasts[:-1]]
    longest_bridged = np.partition(pauses, -max_count)[-max_count]
    kept_pauses = np.flatnonzero(pauses > longest_bridged)
    return firsts[np.append(0, kept_pauses + 1)], lasts[np.append(kept_pauses, -1)]
