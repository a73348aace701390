"""Error measures, and the baseline that they are compared with.

Estimates and truth are (T, n_x). NaN in the truth, as in a sparse lab column, is left out.
"""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array

Z_95 = 1.959964  # standard deviations on either side of a 95% interval


def state_errors(estimates: Array, truth: Array) -> Array:
    """(n_x,) the root mean square error of each state, in its units."""
    return _root_mean_square(estimates - truth, axis=0)


def step_errors(estimates: Array, truth: Array, std: Array | float = 1.0) -> Array:
    """(T,) the root mean square error over the states, each divided by `std`. Infinite where an estimate is NaN."""
    errors = _root_mean_square((estimates - truth) / std, axis=-1)
    return np.where(np.isfinite(estimates).all(axis=-1), errors, np.inf)


def armse(estimates: Array, truth: Array, std: Array | float = 1.0) -> float:
    """The average root mean square error: the mean of `step_errors` over the steps that have any truth."""
    errors = step_errors(estimates, truth, std)
    scored = errors[~np.isnan(errors)]
    return float(scored.mean()) if scored.size else float("nan")


def span_means(estimates: Array, spans: Sequence[int]) -> Array:
    """Estimates as the lab would report them: for a state with composite samples, the mean of its last `span` rows."""
    means = estimates.copy()
    for state, span in enumerate(spans):
        if span > 1:
            column = estimates[:, state]
            known = ~np.isnan(column)
            totals = np.convolve(np.nan_to_num(column), np.ones(span))[: len(column)]
            counts = np.convolve(known, np.ones(span))[: len(column)]
            means[known, state] = totals[known] / counts[known]
    return means


def last_lab_values(labs: Array, initial: Array | float = np.nan) -> Array:
    """(T, n_x) the persistence baseline: each state's latest lab value before each row, or `initial` if it has none."""
    candidates = np.vstack([np.broadcast_to(initial, labs.shape[1]), labs])
    known_rows = np.where(np.isnan(candidates), 0, np.arange(len(candidates))[:, None])
    latest_rows = np.maximum.accumulate(known_rows, axis=0)
    return np.take_along_axis(candidates, latest_rows[:-1], axis=0)


def _root_mean_square(values: Array, axis: int) -> Array:
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.square(values).sum(axis, where=known) / known.sum(axis))
