"""Continue a record with tables that are still growing. They often begin before it ends, and no row may count twice."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Mask, true_runs
from kmhe.records.attaching import nearest
from kmhe.records.placing import Samples

_SAME_TIME = 0.5  # periods
_SAME_READING = 1e-3  # relative, since two exports may round differently


def continue_runs(runs: Sequence[Samples], later: Sequence[Samples], period: float, *, is_dated: bool) -> list[Samples]:
    """`runs`, and the stretches of `later` that come after them. Rows that both have pool their lab values."""
    result = list(runs)
    for run in later:
        is_covered = np.zeros(len(run.times), bool)
        for earlier in result:
            is_covered |= _pool_overlap(earlier, run, period, is_dated)
        for rows in true_runs(~is_covered):
            stretch = Samples(*(column[rows] for column in run))
            stretch.starts[0] = True
            result.append(stretch)
    if is_dated:
        result.sort(key=lambda run: run.times[0])
    _join_at_seams(result, later, period)
    return result


def _pool_overlap(earlier: Samples, run: Samples, period: float, is_dated: bool) -> Mask:
    """Which rows of `run` are no later than `earlier`, which gets their lab values where it has none.

    Times that are plain numbers may start again, so there the readings have to agree as well.
    """
    nowhere = np.zeros(len(run.times), bool)
    if earlier.batches[0] != run.batches[0]:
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
    return has_twin | (run.times <= earlier.times.max())


def _join_at_seams(runs: Sequence[Samples], later: Sequence[Samples], period: float) -> None:
    """A growing table that goes on one period after the run before it goes on with that run's episode."""
    growing_sources = {run.sources[0] for run in later}
    for before, run in zip(runs, runs[1:], strict=False):
        follows = abs((run.times[0] - before.times[-1]) / period - 1) < _SAME_TIME
        if follows and run.sources[0] in growing_sources and run.batches[0] == before.batches[0]:
            run.starts[0] = False
