"""The robust statistics and small regressions that the checks share."""

import numpy as np

from kmhe.arrays import Array, Indices, Mask
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.ridge import solve_ridge

_NORMAL_80 = 1.2816  # 80% of a standard normal's values are smaller in size
_RIDGE_PER_ROW = 1e-9  # only keeps the normal equations solvable


def robust_size(deviations: Array) -> float:
    """Their standard deviation about zero if they are normal, whatever the largest fifth is."""
    return float(np.quantile(np.abs(deviations), 0.8)) / _NORMAL_80 if len(deviations) else 0.0


def usual_step(values: Array) -> float:
    """The robust size of the changes. Repeats do not count, so that it suits held and coarse signals."""
    steps = np.diff(values)
    return robust_size(steps[steps != 0])


def spread_evenly(rows: Indices, most: int = SETTINGS.max_sample_rows) -> Indices:
    """At most so many of the rows, in order. They are drawn, since a stride could keep step with a daily cycle."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def mean_and_std(values: Array) -> tuple[Array, Array]:
    """Of each column's known values; NaN for a column that has none."""
    count = (~np.isnan(values)).sum(axis=0)
    mean = np.nansum(values, axis=0) / count
    return mean, np.sqrt(np.nansum((values - mean) ** 2, axis=0) / count)


def standardise(values: Array) -> Array:
    """Each column, with 0 for a missing value and throughout a constant column."""
    mean, std = mean_and_std(values)
    scaled = (values - mean) / np.where(std > 1e-12 * np.abs(mean), std, np.inf)
    return np.asarray(np.nan_to_num(scaled, posinf=0, neginf=0))


def interpolate(values: Array) -> Array:
    """A copy of (rows, columns) with straight lines across the holes. An empty column becomes 0."""
    filled = np.array(values, order="F")
    for column in filled.T:
        missing = np.isnan(column)
        if missing.all():
            column[:] = 0
        elif missing.any():
            column[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), column[~missing])
    return filled


def strongest(scores: Array, count: int) -> Indices:
    """The positions of the scores that are largest in size, the largest first."""
    return np.argsort(-np.abs(np.nan_to_num(scores)), kind="stable")[:count]


def regressor_count(rows: int) -> int:
    return int(np.clip(rows // SETTINGS.rows_per_regressor, 1, SETTINGS.max_regressors))


def predict(regressors: Array, target: Array, fitted: Mask | slice = slice(None)) -> Array:
    """(rows,) the least-squares fit, with a constant, that the `fitted` rows give for all rows."""
    centred = regressors - regressors[fitted].mean(axis=0)
    size = np.sqrt(np.mean(centred[fitted] ** 2, axis=0))
    scaled = centred / np.where(size > 1e-12 * np.abs(regressors).max(axis=0), size, np.inf)
    learning = scaled[fitted]
    mean = target[fitted].mean()
    penalty = _RIDGE_PER_ROW * len(learning)
    return np.asarray(mean + scaled @ solve_ridge(learning.T @ learning, learning.T @ (target[fitted] - mean), penalty))


def predict_trimmed(regressors: Array, target: Array) -> Array:
    """Like `predict`, from the rows that fit best: the concentration steps of least trimmed squares.

    (Rousseeuw and Van Driessen 2006, Data Mining and Knowledge Discovery 12.)
    """
    prediction = np.full(len(target), np.median(target))
    for _ in range(SETTINGS.trimming_steps):
        misses = np.abs(target - prediction)
        prediction = predict(regressors, target, misses <= np.quantile(misses, SETTINGS.trimmed_to))
    return prediction


def fit_error(regressors: Array, target: Array) -> float:
    """The standard deviation of the residuals, allowing for the coefficients that were fitted."""
    residuals = target - predict(regressors, target)
    return float(np.sqrt(residuals @ residuals / max(len(target) - regressors.shape[1] - 1, 1)))


def detachment(sizes: Array, least: float) -> float:
    """The lowest threshold, from `least` up, above which the sizes are a group of their own; inf if there is none.

    They are so if few sizes lie between half the threshold and the threshold. In a heavy tail, more lie there.
    """
    ordered = np.sort(sizes[sizes > least / 2])
    first = np.flatnonzero(ordered > least)
    above = len(ordered) - first
    just_below = first - np.searchsorted(ordered, ordered[first] / 2)
    detached = first[just_below <= SETTINGS.max_share_just_below * above]
    return float(ordered[detached[0]]) if len(detached) else np.inf
