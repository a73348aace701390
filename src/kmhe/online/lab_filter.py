"""The Kalman filter of the model in `drift.py`. It runs only when a lab result arrives."""

import math
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.online.drift import FEATURE_LIMIT, Drift

_WILD, _WILD_FOR_MODEL = 6.0, 3.0  # standard deviations of the corrected estimate's error, and of the plain one's
_AGREEMENT = 3.0  # two wild results agree if their surprises are within this factor
_TREND_MEMORY, _CLEAR_TREND = 0.3, 1.2  # a running mean of surprises; chance gives it a standard deviation of 0.42
_FACTOR_MEMORY, _LARGEST_SQUARE, _LEAST_FACTOR = 0.05, 16.0, 0.5


class Sample(NamedTuple):
    step: float
    values: Array  # (n_x,) with NaN where there is none
    sides: Array  # −1 where the truth lies below the value, as for <0.1; +1 above it; else 0
    past: Array  # the row of `Past` at that time


class Posterior(NamedTuple):
    step: float
    mean: Array  # (features·n_x,)
    covariance: Array
    factors: Array  # (n_x,) running mean square of the surprises, in standard deviations
    trends: Array  # their running mean
    suspects: Array  # the surprise of a wild result that waits for another; else 0


class LabFilter:
    """With `adapts` off, it is the exact Gaussian update."""

    def __init__(self, drift: Drift, *, adapts: bool = True) -> None:
        self._drift, self._adapts, (features, states) = drift, adapts, drift.variances.shape
        prior, sizes = np.zeros((features, states, features, states)), np.sqrt(drift.variances)
        prior[range(features), :, range(features)] = sizes[:, :, None] * drift.correlation * sizes[:, None]
        self._prior, self._spans = prior.reshape(features * states, -1), np.repeat(drift.spans, states)
        self.start = Posterior(0.0, np.zeros(features * states), self._prior, np.ones(states), *np.zeros((2, states)))

    def known(self, posterior: Posterior) -> Array:
        """`Correction.known`."""
        features, states = self._drift.variances.shape
        gained = np.einsum(
            "figi->fgi", (self._prior - posterior.covariance).reshape(features, states, features, states)
        )
        return gained * (2 - np.eye(features))[:, :, None]

    def shown_factors(self, posterior: Posterior) -> Array:
        return np.maximum(posterior.factors, _LEAST_FACTOR)

    def updated(self, before: Posterior, sample: Sample) -> tuple[Posterior, list[int]]:
        """The posterior after a sample that is no older than `before`, and the states whose value was set aside."""
        drift, states = self._drift, len(sample.values)
        fading = np.exp((before.step - sample.step) / self._spans)
        covariance = self._prior + fading[:, None] * (before.covariance - self._prior) * fading
        after = Posterior(sample.step, fading * before.mean, covariance, *(array.copy() for array in before[3:]))
        wild, h = [], np.concatenate([np.ones(drift.offsets), sample.past[states:]])
        for i in np.flatnonzero(~np.isnan(sample.values)).tolist():
            h[-1] = min(max(sample.past[i], -FEATURE_LIMIT), FEATURE_LIMIT)
            if not self._absorb(after, sample, i, h):
                wild.append(i)
        return after, wild

    def _absorb(self, posterior: Posterior, sample: Sample, i: int, h: Array) -> bool:
        drift, covariance, own = self._drift, posterior.covariance, slice(i, None, len(sample.values))
        usual = drift.variances[: drift.offsets, i].sum() + drift.own_noise[i]
        noise = drift.noise[i] + sample.past[-1] * usual
        surprise, spread = sample.values[i] - sample.past[i] - h @ posterior.mean[own], h @ covariance[own, own] @ h
        kept = 1.0
        if sample.sides[i]:
            surprise, kept = _beyond_limit(surprise, spread + noise, sample.sides[i])
        if self._adapts:
            jump = self._jump(posterior, i, surprise, spread + noise, usual + noise, censored=bool(sample.sides[i]))
            if jump is None:
                return False
            slowest = (drift.offsets - 1) * len(sample.values) + i
            covariance[slowest, slowest] += jump
            spread += jump
        column = h @ covariance[own]
        posterior.mean[:] += column * (surprise / (spread + noise))
        covariance -= np.outer(column, column * (kept / (spread + noise)))
        return True

    def _jump(
        self, posterior: Posterior, i: int, surprise: float, variance: float, plain: float, *, censored: bool
    ) -> float | None:
        """The variance of a change that training never showed, or None if the result is not to be believed yet."""
        factor, suspect = max(posterior.factors[i], 1.0), posterior.suspects[i]
        score = surprise / math.sqrt(variance)
        is_wild = abs(score) > _WILD * math.sqrt(factor) and abs(surprise) > _WILD_FOR_MODEL * math.sqrt(plain)
        posterior.suspects[i] = 0.0
        if is_wild and suspect and 1 / _AGREEMENT < surprise / suspect < _AGREEMENT:
            return surprise**2
        if not censored and (suspect or not is_wild):  # One wild result alone says nothing of the others.
            square = min(score**2, _LARGEST_SQUARE * factor)
            posterior.factors[i] += _FACTOR_MEMORY * (square - posterior.factors[i])
        if is_wild:
            posterior.suspects[i] = surprise
            return None
        posterior.trends[i] += _TREND_MEMORY * (min(max(score, -2.5), 2.5) - posterior.trends[i])
        is_trend = abs(posterior.trends[i]) > _CLEAR_TREND and posterior.trends[i] * score > 0
        return min(posterior.trends[i] ** 2 * variance, surprise**2) if is_trend else 0.0


def _beyond_limit(limit: float, variance: float, side: float) -> tuple[float, float]:
    """The mean of a surprise that is known to lie past `limit`, and the share of its variance that this takes away."""
    edge = side * limit / math.sqrt(variance)
    if edge > 20:  # the tail underflows, and the value is at the limit
        return limit, 1.0
    hazard = math.sqrt(2 / math.pi) * math.exp(-edge * edge / 2) / math.erfc(edge / math.sqrt(2))
    return side * hazard * math.sqrt(variance), hazard * (hazard - edge)
