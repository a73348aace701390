"""The variance of an estimate: that of the held-out errors, and more wherever this row is less sure than those were."""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, dot, square
from kmhe.online.bias.correction import UPSET_ROWS

SURPRISE_MEMORY, _LARGEST_SURPRISE = 1 / 8, 100.0
_CALMEST = 0.4  # of the usual variance
_ABSENCE_MEMORY = 1 / 8
USUAL_PEAK = 4.0
RECENT, PEAK = range(2)  # of a surprise


class VarianceInflation(NamedTuple):
    """Variances to add, in standardised units. An array with no rows adds nothing."""

    after_start: Array  # (n, n_x): entry j holds from 2^j − 1 rows after a start
    sensor_lost: Array  # (n_y, n_x) once a sensor has been missing for a while
    usual_absence: Array  # (n_y,) the share of rows in which it was missing in training
    unsampled: Array  # (n, channels + 1): directions that the lab values hardly cover, each with its constant
    per_distance: Array  # (n_x,) for each unit by which the squared distance along those exceeds their number


def no_inflation(sensors: int, inputs: int, states: int) -> VarianceInflation:
    none = np.zeros((0, states))
    return VarianceInflation(none, none, np.zeros(sensors), np.zeros((0, sensors + inputs + 1)), np.zeros(states))


@compiled_in_place
def track_surprise(disagreement: Array, usual: Array, surprise: Array) -> None:
    """The running mean square of the sensors' disagreement, 1 when usual, and its fading peak."""
    total = 0.0
    for i in range(len(usual)):
        total += min(square(disagreement[i] / usual[i]), _LARGEST_SURPRISE)
    surprise[RECENT] += SURPRISE_MEMORY * (total / max(len(usual), 1) - surprise[RECENT])
    surprise[PEAK] = max((1 - 1 / UPSET_ROWS) * surprise[PEAK], surprise[RECENT])


@compiled_in_place
def follow_surprise(usual: Array, surprise: Array, calm_slopes: Array, missing: int, variance: Array) -> None:
    """The variance grows with the surprise, and falls along `calm_slopes` while that is below 1."""
    level = max(surprise[RECENT], surprise[PEAK] / USUAL_PEAK)  # An upset leaves errors in the slow states.
    calm = 0.0 if missing else max(1 - level, 0.0)  # A missing reading surprises nobody.
    for i in range(len(variance)):
        variance[i] = usual[i] * max(max(level, 1.0) - calm * calm_slopes[i], _CALMEST)


@compiled_in_place
def add_start(doubts: VarianceInflation, rows: int, variance: Array) -> None:
    """`rows` counts from 1 at a start."""
    for j in range(len(doubts.after_start)):
        if rows >> j == 1:
            add_scaled(variance, 1.0, doubts.after_start[j])


@compiled_in_place
def add_absence(doubts: VarianceInflation, y: Array, absence: Array, variance: Array) -> None:
    for i in range(len(doubts.sensor_lost)):
        absence[i] += _ABSENCE_MEMORY * (np.isnan(y[i]) - absence[i])
        unusual = (absence[i] - doubts.usual_absence[i]) / (1 - doubts.usual_absence[i])
        if unusual > 0.01:
            add_scaled(variance, unusual, doubts.sensor_lost[i])
        absence[i] *= absence[i] > 1e-9  # or it would end up denormal, which is slow


@compiled_in_place
def add_unsampled(doubts: VarianceInflation, readings: Array, variance: Array) -> bool:
    """Returns whether it doubles a standard deviation."""
    excess, doubled = 0.0, False
    for direction in doubts.unsampled:
        excess += square(dot(readings, direction) + direction[-1]) - 1
    if excess > 0:
        for i in range(len(variance)):
            doubled |= excess * doubts.per_distance[i] > 3 * variance[i]
            variance[i] += excess * doubts.per_distance[i]
    return doubled
