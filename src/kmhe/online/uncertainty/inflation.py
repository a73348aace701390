"""The residual mean square, and the variance after a start, without a sensor, and in unsampled conditions."""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, dot, square
from kmhe.online.uncertainty.settings import UNCERTAINTY

RECENT, PEAK = range(2)  # the entries of a residual mean square: s itself, and its slowly decaying maximum
_FLUSH_BELOW = 1e-9  # a decaying value would end up denormal, which is slow


class VarianceInflation(NamedTuple):
    """Variances to add, in standardised units. An array with no rows adds nothing."""

    after_start: Array  # (n, n_x): entry j holds from 2^j − 1 rows after a start
    sensor_lost: Array  # (n_y, n_x) once a sensor has been missing for a while
    usual_missing_share: Array  # (n_y,) the share of rows in which it was missing in training
    unsampled: Array  # (n, channels + 1): directions that the lab values hardly cover, each with its constant
    per_distance: Array  # (n_x,) for each unit by which the squared distance along those exceeds their number


def no_inflation(sensors: int, inputs: int, states: int) -> VarianceInflation:
    return VarianceInflation(
        after_start=np.zeros((0, states)),
        sensor_lost=np.zeros((0, states)),
        usual_missing_share=np.zeros(sensors),
        unsampled=np.zeros((0, sensors + inputs + 1)),
        per_distance=np.zeros(states),
    )


@compiled_in_place
def update_mean_square(loo_residual: Array, usual_residual: Array, mean_square: Array) -> None:
    """Take a row's leave-one-out residuals into the residual mean square and its peak."""
    total = 0.0
    for i in range(len(usual_residual)):
        total += min(square(loo_residual[i] / usual_residual[i]), UNCERTAINTY.max_squared_residual)
    newest = total / max(len(usual_residual), 1)
    mean_square[RECENT] += UNCERTAINTY.mean_square_rate * (newest - mean_square[RECENT])
    decayed_peak = (1 - 1 / UNCERTAINTY.upset_rows) * mean_square[PEAK]
    mean_square[PEAK] = max(decayed_peak, mean_square[RECENT])


@compiled_in_place
def scale_variance(base: Array, mean_square: Array, calm_slopes: Array, missing: int, variance: Array) -> None:
    """variance ← base·g(s), where g(s) = s above 1, and 1 − slope·(1 − s) below."""
    # An upset leaves errors in the slow states, so its peak counts for a while.
    level = max(mean_square[RECENT], mean_square[PEAK] / UNCERTAINTY.usual_peak)
    calm = 0.0 if missing else max(1 - level, 0.0)  # A missing reading has no residual, which is no sign of calm.
    for i in range(len(variance)):
        factor = max(level, 1.0) - calm * calm_slopes[i]
        variance[i] = base[i] * max(factor, UNCERTAINTY.min_factor)


@compiled_in_place
def add_start_variance(inflation: VarianceInflation, rows: int, variance: Array) -> None:
    """`rows` is 1 at a start."""
    for j in range(len(inflation.after_start)):
        if rows >> j == 1:  # 2^j ≤ rows < 2^(j + 1)
            add_scaled(variance, 1.0, inflation.after_start[j])


@compiled_in_place
def add_lost_sensor_variance(inflation: VarianceInflation, y: Array, missing_share: Array, variance: Array) -> None:
    """Update each sensor's running share of missing rows, and add variance as far as that is above the usual."""
    for i in range(len(inflation.sensor_lost)):
        share = missing_share[i] + UNCERTAINTY.missing_rate * (np.isnan(y[i]) - missing_share[i])
        missing_share[i] = share if share > _FLUSH_BELOW else 0.0
        usual = inflation.usual_missing_share[i]
        excess = (share - usual) / (1 - usual)
        if excess > UNCERTAINTY.min_missing_excess:
            add_scaled(variance, excess, inflation.sensor_lost[i])


@compiled_in_place
def add_unsampled_variance(inflation: VarianceInflation, readings: Array, variance: Array) -> bool:
    """Add variance by the readings' squared distance from the lab's rows. Returns whether that deserves a flag."""
    excess = 0.0
    for direction in inflation.unsampled:
        distance = dot(readings, direction) + direction[-1]
        excess += square(distance) - 1
    is_unsampled = False
    if excess > 0:
        for i in range(len(variance)):
            added = excess * inflation.per_distance[i]
            is_unsampled |= added > UNCERTAINTY.unsampled_from * variance[i]
            variance[i] += added
    return is_unsampled


@compiled_in_place
def add_novelty_variance(novelty: Array, usual_variance: Array, variance: Array) -> bool:
    """Add variance as far as a readout's filters have left their range. Returns whether that deserves a flag."""
    is_unsampled = False
    for i in range(len(novelty)):
        added = UNCERTAINTY.per_novelty * novelty[i] * np.sqrt(usual_variance[i])
        is_unsampled |= (added > UNCERTAINTY.unsampled_from * variance[i]) | (novelty[i] > UNCERTAINTY.novel_from)
        variance[i] += added
    return is_unsampled
