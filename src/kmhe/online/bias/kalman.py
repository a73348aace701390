"""The Kalman filter of the model in `drift.py`. It runs only when a lab result arrives."""

import math
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.online.bias.correction import FEATURE_LIMIT, BiasModel

_WILD, _WILD_FOR_MODEL = 6.0, 3.0  # standard deviations of the corrected estimate's error, and of the plain one's
_AGREEMENT = 3.0  # two wild results agree if their surprises are within this factor
_TREND_MEMORY, _CLEAR_TREND = 0.3, 1.2  # a running mean of surprises; chance gives it a standard deviation of 0.42
_FACTOR_MEMORY, _LARGEST_SQUARE = 0.1, 16.0
_USEFULNESS_KEPT, _BENEFIT_OF_DOUBT = 0.95, 2.0
_HEAVY_TAIL = 1.2  # standard deviations from which a surprise is put down to more noise than usual
_LASTING_TREND, _LASTING_JUMP = 0.25, 0.5  # shares of a change's variance that go to the slowest offset


class Sample(NamedTuple):
    step: float
    values: Array  # (n_x,) with NaN where there is none
    sides: Array  # −1 where the truth lies below the value, as for <0.1; +1 above it; else 0
    past: Array  # the row of `Past` at that time


class Posterior(NamedTuple):
    step: float
    mean: Array  # (features·n_x,)
    covariance: Array
    factors: Array  # (n_x,) running mean square of the surprises over what `std` foretold; at least 1
    trends: Array  # their running mean
    suspects: Array  # the surprise of a wild result that waits for another; else 0
    usefulness: Array  # (2, n_x) running sums of the correction times the error that it met, and times itself


class LabFilter:
    """`variance` is what `std` shows without results. With `adapts` off, it is the exact Gaussian update."""

    def __init__(self, drift: BiasModel, variance: Array, *, adapts: bool = True) -> None:
        self._drift, self._adapts, (features, states) = drift, adapts, drift.variances.shape
        self._variance, self._usual = variance, drift.variances[: drift.offsets].sum(axis=0) + drift.own_noise
        prior, sizes = np.zeros((features, states, features, states)), np.sqrt(drift.variances)
        prior[range(features), :, range(features)] = sizes[:, :, None] * drift.correlation * sizes[:, None]
        self._prior, self._spans = prior.reshape(features * states, -1), np.repeat(drift.spans, states)
        mean, trends, suspects, usefulness = map(np.zeros, (features * states, states, states, (2, states)))
        self.start = Posterior(0.0, mean, self._prior, np.ones(states), trends, suspects, usefulness)

    def known(self, posterior: Posterior) -> Array:
        """`Correction.known`."""
        features, states = self._drift.variances.shape
        shape = (features, states, features, states)
        prior, left = (np.einsum("figi->fgi", matrix.reshape(shape)) for matrix in (self._prior, posterior.covariance))
        return (prior - left) * (2 - np.eye(features))[:, :, None]

    def means(self, posterior: Posterior) -> Array:
        """`Correction.means`: the posterior's, scaled down as far as corrections have lately been of no use."""
        useful, made = posterior.usefulness + _BENEFIT_OF_DOUBT * self._drift.noise
        return posterior.mean.reshape(self._drift.variances.shape) * np.clip(useful / made, 0, 1)

    def updated(self, before: Posterior, sample: Sample) -> tuple[Posterior, list[int]]:
        """The posterior after a sample that is no older than `before`, and the states whose value was set aside."""
        drift, states = self._drift, len(sample.values)
        fading = np.exp((before.step - sample.step) / self._spans)
        covariance = before.covariance - self._prior
        covariance *= fading
        covariance *= fading[:, None]
        covariance += self._prior
        after = Posterior(sample.step, fading * before.mean, covariance, *(array.copy() for array in before[3:]))
        wild, h = [], np.concatenate([np.ones(drift.offsets), sample.past[states:]])
        for i in np.flatnonzero(~np.isnan(sample.values)).tolist():
            h[-1] = min(max(sample.past[i], -FEATURE_LIMIT), FEATURE_LIMIT)
            if not self._absorb(after, sample, i, h):
                wild.append(i)
        return after, wild

    def _absorb(self, posterior: Posterior, sample: Sample, i: int, h: Array) -> bool:
        drift, covariance, own = self._drift, posterior.covariance, slice(i, None, len(sample.values))
        noise, kept = drift.noise[i] + sample.past[-1] * self._usual[i], 1.0
        surprise = sample.values[i] - sample.past[i] - h @ posterior.mean[own]
        if sample.sides[i]:
            surprise, kept = _beyond_limit(surprise, h @ covariance[own, own] @ h + noise, sample.sides[i])
        if self._adapts and (noise := self._adapted(posterior, i, h, surprise, noise, bool(sample.sides[i]))) is None:
            return False
        column = h @ covariance[own]
        total = column[own] @ h + noise
        posterior.mean[:] += column * (surprise / total)
        covariance -= np.outer(column, column * (kept / total))
        return True

    def _adapted(
        self, posterior: Posterior, i: int, h: Array, surprise: float, noise: float, censored: bool
    ) -> float | None:
        """Apply the rules of docs/method.md. Returns the noise to assume, or None if the result is set aside."""
        drift, covariance, own = self._drift, posterior.covariance, slice(i, None, len(self._usual))
        score = surprise / math.sqrt(h @ covariance[own, own] @ h + noise)
        is_wild = score**2 > _WILD**2 * posterior.factors[i] and surprise**2 > _WILD_FOR_MODEL**2 * (
            self._usual[i] + noise
        )
        suspect, posterior.suspects[i] = posterior.suspects[i], 0.0
        if is_wild and suspect and 1 / _AGREEMENT < surprise / suspect < _AGREEMENT:
            change, lasting = surprise**2, _LASTING_JUMP
        else:
            change, lasting = 0.0 if is_wild else _trend(posterior, i, score, surprise), _LASTING_TREND
            if not censored and (suspect or not is_wild):  # One wild result says nothing of the others.
                shown = self._variance[i] / (h**2 @ drift.variances[:, i] + drift.own_noise[i])
                _note_square(posterior, i, score**2 / min(shown * (1 + h[drift.offsets] ** 2), 1.0))
            if is_wild:
                posterior.suspects[i] = surprise
                return None
        made = h @ posterior.mean[own]
        posterior.usefulness[:, i] = _USEFULNESS_KEPT * posterior.usefulness[:, i] + made * np.array(
            [made + surprise, made]
        )
        for offset, share in ((1, 1 - lasting), (drift.offsets - 1, lasting)):
            covariance[own, own][offset, offset] += share * change
        return noise if change else noise * max((score / _HEAVY_TAIL) ** 2, 1.0)


def _trend(posterior: Posterior, i: int, score: float, surprise: float) -> float:
    """The variance of a change that training never showed, once the surprises keep to one side."""
    trends = posterior.trends
    trends[i] += _TREND_MEMORY * (min(max(score, -2.5), 2.5) - trends[i])
    is_clear = abs(trends[i]) > _CLEAR_TREND and trends[i] * score > 0
    return surprise**2 * min((trends[i] / score) ** 2, 1.0) if is_clear else 0.0


def _note_square(posterior: Posterior, i: int, square: float) -> None:
    factor = posterior.factors[i]
    posterior.factors[i] = max(factor + _FACTOR_MEMORY * (min(square, _LARGEST_SQUARE * factor) - factor), 1.0)


def _beyond_limit(limit: float, variance: float, side: float) -> tuple[float, float]:
    """The mean of a surprise that is known to lie past `limit`, and the share of its variance that this takes away."""
    edge = side * limit / math.sqrt(variance)
    if edge > 20:  # the tail underflows, and the value is at the limit
        return limit, 1.0
    hazard = math.sqrt(2 / math.pi) * math.exp(-edge * edge / 2) / math.erfc(edge / math.sqrt(2))
    return side * hazard * math.sqrt(variance), hazard * (hazard - edge)
