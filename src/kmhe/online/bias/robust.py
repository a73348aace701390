"""kmhe's own five rules for errors that are not Gaussian, as listed in docs/method/lab-correction.md.

They only choose the noise variances: how noisy a result is taken to be, and how much process noise to add to the
offsets before it. An *innovation* is a lab result less the corrected estimate.
"""

import math
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.online.bias.settings import BIAS


class Innovation(NamedTuple):
    """One state's result, as the filter met it."""

    state: int
    value: float
    variance: float  # hᵀ·P·h + noise
    noise: float
    correction: float  # h·b̂
    uncorrected_variance: float  # what `variance` would be with no results
    shown_share: float  # the share of the bias model's variance that `std` shows, at most 1
    is_censored: bool  # whether the result was only a limit

    @property
    def score(self) -> float:
        return self.value / math.sqrt(self.variance)


class Noises(NamedTuple):
    """The variances that the filter is to assume for one result."""

    measurement: float
    fast_offset: float = 0.0
    slow_offset: float = 0.0


class InnovationStatistics(NamedTuple):
    """What the rules remember of each state's results."""

    variance_factors: Array  # (n_x,) the running mean square of the innovations over what `std` foretold; at least 1
    trends: Array  # (n_x,) the running mean of their scores
    pending_outliers: Array  # (n_x,) the last innovation if it was an outlier, for the next to confirm; else 0
    usefulness: Array  # (2, n_x) running sums of the correction times the uncorrected error, and times itself

    @classmethod
    def initial(cls, states: int) -> "InnovationStatistics":
        return cls(
            variance_factors=np.ones(states),
            trends=np.zeros(states),
            pending_outliers=np.zeros(states),
            usefulness=np.zeros((2, states)),
        )

    def copy(self) -> "InnovationStatistics":
        return InnovationStatistics(*(array.copy() for array in self))


def shrinkage(statistics: InnovationStatistics, noise: Array) -> Array:
    """(n_x,) from 0 to 1: the slope of recent uncorrected errors on the corrections that were made for them."""
    products, squares = statistics.usefulness + BIAS.usefulness_prior * noise
    return np.clip(products / squares, 0, 1)


def adapt_noises(statistics: InnovationStatistics, innovation: Innovation) -> Noises | None:
    """Take a result into the statistics. Returns the noises to assume for it, or None to set it aside."""
    state = innovation.state
    previous_outlier = statistics.pending_outliers[state]
    statistics.pending_outliers[state] = 0.0
    is_outlier = _is_outlier(statistics, innovation)
    if is_outlier and _agree(innovation.value, previous_outlier):
        _update_usefulness(statistics, innovation)
        return _with_change(innovation, innovation.value**2, BIAS.lasting_share_of_jump)

    is_lone_outlier = is_outlier and not previous_outlier  # It says nothing of the size of the other errors.
    if not innovation.is_censored and not is_lone_outlier:
        _update_variance_factor(statistics, innovation)
    if is_outlier:
        statistics.pending_outliers[state] = innovation.value
        return None

    _update_usefulness(statistics, innovation)
    change_variance = _update_trend(statistics, innovation)
    if change_variance:
        return _with_change(innovation, change_variance, BIAS.lasting_share_of_trend)
    heavy_tail_factor = max((innovation.score / BIAS.heavy_tail_from) ** 2, 1.0)
    return Noises(measurement=innovation.noise * heavy_tail_factor)


def _is_outlier(statistics: InnovationStatistics, innovation: Innovation) -> bool:
    return (
        innovation.score**2 > BIAS.outlier_score**2 * statistics.variance_factors[innovation.state]
        and innovation.value**2 > BIAS.outlier_uncorrected**2 * innovation.uncorrected_variance
    )


def _agree(outlier: float, previous: float) -> bool:
    return previous != 0 and 1 / BIAS.outlier_agreement < outlier / previous < BIAS.outlier_agreement


def _with_change(innovation: Innovation, variance: float, lasting_share: float) -> Noises:
    """Give the offsets room for a change that training never showed."""
    variance = min(variance, BIAS.max_change_variance * innovation.noise)
    return Noises(innovation.noise, fast_offset=(1 - lasting_share) * variance, slow_offset=lasting_share * variance)


def _update_trend(statistics: InnovationStatistics, innovation: Innovation) -> float:
    """Returns the variance of the change that explains the innovations, if they keep to one side; else 0."""
    score = innovation.score
    trend = statistics.trends[innovation.state]
    trend += BIAS.trend_rate * (min(max(score, -BIAS.max_trend_score), BIAS.max_trend_score) - trend)
    statistics.trends[innovation.state] = trend
    if abs(trend) > BIAS.trend_threshold and trend * score > 0:
        return min(trend**2 * innovation.variance, innovation.value**2)
    return 0.0


def _update_variance_factor(statistics: InnovationStatistics, innovation: Innovation) -> None:
    factor = statistics.variance_factors[innovation.state]
    square = min(innovation.score**2 / innovation.shown_share, BIAS.max_squared_score * factor)
    statistics.variance_factors[innovation.state] = max(factor + BIAS.variance_factor_rate * (square - factor), 1.0)


def _update_usefulness(statistics: InnovationStatistics, innovation: Innovation) -> None:
    correction = innovation.correction
    uncorrected_error = correction + innovation.value
    sums = statistics.usefulness[:, innovation.state]
    sums[0] = BIAS.usefulness_decay * sums[0] + correction * uncorrected_error
    sums[1] = BIAS.usefulness_decay * sums[1] + correction * correction
