"""Error measures. NaN in the truth, as in a sparse lab column, is left out."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array

Z_95 = 1.959964  # standard deviations on either side of a 95% interval


def _root_mean_square(values: Array, axis: int) -> Array:
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.square(np.where(known, values, 0)).sum(axis) / known.sum(axis))


def span_means(estimates: Array, spans: Sequence[int]) -> Array:
    """Estimates as the lab would report them: for a state with composite samples, the mean of its last `span` rows."""
    means = estimates.copy()
    for state, span in enumerate(spans):
        if span > 1:
            own = estimates[:, state]
            known = ~np.isnan(own)
            totals, counts = (np.convolve(a, np.ones(span))[: len(own)] for a in (np.nan_to_num(own), known))
            means[known, state] = totals[known] / counts[known]
    return means


def step_errors(estimates: Array, truth: Array, std: Array | float = 1.0) -> Array:
    """(T,) the root mean square over the standardised states."""
    errors = _root_mean_square((estimates - truth) / std, -1)
    return np.where(np.isfinite(estimates).all(axis=-1), errors, np.inf)


def armse(estimates: Array, truth: Array, std: Array | float = 1.0) -> float:
    """The mean of `step_errors` over the steps that have any truth."""
    errors = step_errors(estimates, truth, std)
    scored = errors[~np.isnan(errors)]
    return float(scored.mean()) if scored.size else float("nan")


def state_errors(estimates: Array, truth: Array) -> Array:
    """(n_x,) the root mean square error of each state, in its units."""
    return _root_mean_square(estimates - truth, 0)
