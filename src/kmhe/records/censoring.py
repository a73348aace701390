"""Impute lab values that are known only to lie past a limit, without the bias of dropping or halving them.

The model is censored regression (Tobin 1958) of the n lab values x on features F (n, p), which are running means of
the readings:

    x = Fβ + ε,   ε ~ N(0, σ²),   where a censored x_i is only known to lie below or above its limit

It is fitted by expectation-maximisation (Dempster, Laird and Rubin 1977). The E-step replaces each censored value by
the mean of its truncated normal. The M-step is a ridge regression, and σ² counts the truncated variances too.

`sides` holds BELOW (−1) or ABOVE (+1) where a value is such a limit, and 0 where it is measured.
"""

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.lab_regression import choose_ridge, running_means
from kmhe.records.settings import CENSORING
from kmhe.tables.limits import ABOVE, BELOW
from kmhe.truncated_normal import upper_tail_moments


def impute_censored(name: str, values: Array, sides: Array, readings: Array) -> tuple[Array, str]:
    """One state's values (rows,), with each limit replaced by the value expected past it. Also a note for the user."""
    rows = np.flatnonzero(~np.isnan(values))
    labs = values[rows]
    sides = sides[rows]
    if (sides == 0).sum() < CENSORING.min_measured:
        raise KmheError(f"Nearly every value of '{name}' lies past a limit, so there is nothing to learn it from.")
    words = {BELOW: "below", ABOVE: "above"}
    counts = [f"{(sides == side).sum()} {word} a limit" for side, word in words.items() if side in sides]
    summary = f"'{name}' has {' and '.join(counts)}, of {len(rows)} values"

    features = running_means(readings, rows)
    values = values.copy()
    imputed = _expectation_maximisation(features, labs, sides)
    values[rows] = np.maximum(imputed, 0) if labs.min() >= 0 else imputed
    return values, (
        f"{summary}. Each was replaced by the value expected past its limit, given the readings (censored regression)."
    )


def means_not_determined(values: Array, sides: Array, is_nd: Mask, readings: Array) -> bool:
    """Whether 'ND' means "not determined": a good regression on the measured values predicts nothing low there."""
    rows = np.flatnonzero(~np.isnan(values))
    is_measured = sides[rows] == 0
    is_below = is_nd[rows]
    measured = values[rows][is_measured]
    if len(measured) < CENSORING.min_measured_for_test or is_below.sum() < CENSORING.min_below_for_test:
        return False
    features = running_means(readings, rows)
    ridge = choose_ridge(features[is_measured], measured)
    centred = measured - measured.mean()
    residuals = centred - ridge.smooth(centred)
    predicted = (features[is_below] - features[is_measured].mean(axis=0)) @ ridge.coefficients(centred)
    fits_well = residuals.var() < CENSORING.max_unexplained_share * centred.var()
    return bool(fits_well and np.median(predicted) > CENSORING.low_prediction * centred.std())


def _expectation_maximisation(features: Array, labs: Array, sides: Array) -> Array:
    """The lab values, with the censored ones at their conditional means."""
    is_censored = sides != 0
    limits = labs[is_censored]
    signs = sides[is_censored]
    scale = labs.std() or 1.0
    values = labs.copy()
    censored_variance = 0.0  # the sum over the censored values
    for iteration in range(CENSORING.max_iterations):
        # M-step
        if iteration in CENSORING.ridge_iterations:
            ridge = choose_ridge(features, values)
        fitted = values.mean() + ridge.smooth(values - values.mean())
        residual_dof = max(len(values) - 1 - ridge.shrinkage.sum(), 1)
        variance = (np.sum((values - fitted) ** 2) + censored_variance) / residual_dof
        sigma = max(float(np.sqrt(variance)), 1e-6 * scale)

        # E-step
        tail_mean, tail_variance = upper_tail_moments(signs * (limits - fitted[is_censored]) / sigma)
        expected = fitted[is_censored] + signs * sigma * tail_mean
        censored_variance = sigma**2 * float(tail_variance.sum())
        change = np.abs(expected - values[is_censored]).max()
        values[is_censored] = expected
        if change < CENSORING.tolerance * scale and iteration > CENSORING.min_iterations:
            break
    return values
