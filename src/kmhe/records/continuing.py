"""Continue a record with tables that are still growing. They often begin before it ends, and no row may count twice."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from kmhe.arrays import Mask, true_runs
from kmhe.records.attaching import nearest
from kmhe.records.placing import Samples

_SAME_TIME = 0.5  # periods
_SAME_READING = 1e-3  # relative, since two exports may round differently


def continue_runs(runs: Sequence[Samples], later: Sequence[Samples], period: float, *, is_dated: bool) -> list[Samples]:
    """`runs`, and the stretches of `later` that they do not cover. Rows that both have pool their lab values."""
    # By episodes, since one row with a date years ahead would make its run cover all that follows.
    result = [episode for run in runs for episode in _episodes(run)] if is_dated else list(runs)
    for run in later:
        is_covered = np.zeros(len(run.times), bool)
        for earlier in result:
            is_covered |= _pool_overlap(earlier, run, period, is_dated)
        for rows in true_runs(~is_covered):
            stretch = _cut(run, rows)
            stretch.starts[0] = True
            result.append(stretch)
    if is_dated:
        result.sort(key=lambda run: run.times[0])
    _join_at_seams(result, later, period)
    return result


def _cut(run: Samples, rows: slice) -> Samples:
    return Samples(*(column[rows] for column in run))


def _episodes(run: Samples) -> list[Samples]:
    edges = [0, *(np.flatnonzero(run.starts[1:]) + 1), len(run.times)]
    return [_cut(run, slice(first, stop)) for first, stop in pairwise(edges)]


def _pool_overlap(earlier: Samples, run: Samples, period: float, is_dated: bool) -> Mask:
    """Which rows of `run` are covered by `earlier`, which gets their lab values where it has none.

    Times that are plain numbers may start again, so there the readings have to agree as well. Such rows cannot be
    sorted either, so all up to the end of `earlier` count as covered.
    """
    nowhere = np.zeros(len(run.times), bool)
    is_apart = earlier.times.max() + period < run.times.min()
    if is_apart or earlier.batches[0] != run.batches[0]:
        return nowhere
    twins, distances = nearest(earlier.times, run.times)
    has_twin = distances < _SAME_TIME * period
    twins = twins[has_twin]
    agrees = np.isclose(earlier.readings[twins], run.readings[has_twin], _SAME_READING, 0, equal_nan=True)
    if not is_dated and 2 * agrees.sum() <= agrees.size:
        return nowhere

    is_empty = np.isnan(earlier.states[twins])
    earlier.sides[twins] = np.where(is_empty, run.sides[has_twin], earlier.sides[twins])
    earlier.states[twins] = np.where(is_empty, run.states[has_twin], earlier.states[twins])
    first = earlier.times.min() if is_dated else -np.inf
    return has_twin | ((run.times >= first) & (run.times <= earlier.times.max()))


def _join_at_seams(runs: Sequence[Samples], later: Sequence[Samples], period: float) -> None:
    """A growing table that goes on one period after the run before it goes on with that run's episode."""
    growing_sources = {run.sources[0] for run in later}
    for before, run in pairwise(runs):
        follows = abs((run.times[0] - before.times[-1]) / period - 1) < _SAME_TIME
        if follows and run.sources[0] in growing_sources and run.batches[0] == before.batches[0]:
            run.starts[0] = False
