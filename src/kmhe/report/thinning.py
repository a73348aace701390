"""Choose the rows of a long record that a page carries, so that no spike, gap or flag is lost."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.cleaning.completion import runs


def telling_rows(series: Sequence[Array], labs: Array, starts: np.ndarray, most: int) -> np.ndarray:
    """About `most` rows at most: those where any series is highest or lowest among its neighbours, and an even spread.

    The rows on both sides of a gap are kept too, and all lab values unless they are too many.
    """
    count = len(starts)
    if count <= most:
        return np.arange(count)
    edges = np.flatnonzero(starts | np.append(starts[1:], True))
    always = [evenly(edges, most // 8), evenly(np.flatnonzero(~np.isnan(labs)), most // 4)]
    size = max(count // most, 1) * 4
    while True:  # Extremes often share a row, so the groups can be smaller than the worst case would allow.
        kept = np.zeros(count, bool)
        kept[::size] = True
        for rows in (*always, *(_extremes(sign * values, size) for values in series for sign in (1, -1))):
            kept[rows] = True
        if kept.sum() <= most or size >= count:
            return np.flatnonzero(kept)
        size = int(size * max(kept.sum() / most, 1.3)) + 1


def evenly(rows: np.ndarray, most: int) -> np.ndarray:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]


def _extremes(values: Array, size: int) -> np.ndarray:
    """The row of the highest value in each group of `size` rows that has one."""
    groups = np.full(-(-len(values) // size) * size, -np.inf)
    np.copyto(groups[: len(values)], values, where=~np.isnan(values))
    rows = groups.reshape(-1, size).argmax(axis=1) + np.arange(0, len(groups), size)
    return np.asarray(rows[groups[rows] > -np.inf])


def spells(marked: np.ndarray, positions: Array, most: int) -> np.ndarray:
    """(spells, 2): the first and last row of each run of marked rows. Past `most`, the nearest runs are joined."""
    found = runs(marked) - [0, 1]
    if len(found) <= most:
        return found
    pauses = positions[found[1:, 0]] - positions[found[:-1, 1]]
    kept = np.flatnonzero(pauses > np.partition(pauses, -most)[-most])
    return np.column_stack([found[np.append(0, kept + 1), 0], found[np.append(kept, -1), 1]])
