"""The Kalman filter of the bias coefficients b, which runs only when a lab result arrives.

From one sample to the next, with F = diag(e^(−Δ/τ)) and P₀ the stationary covariance:

    b̂ ← F·b̂,     P ← F·(P − P₀)·F + P₀

Then for each state's result in turn, with the innovation ν = lab − estimate − h·b̂:

    S = hᵀ·P·h + noise,     b̂ ← b̂ + P·h·ν / S,     P ← P − κ·P·h·hᵀ·P / S

κ is 1 for a measured value. For one that is known only to lie past a limit, ν and (1 − κ)·S are the mean and the
variance of the truncated normal. b is flat, (features·n_x,), with the states running fastest.
"""

import math
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.online.bias.correction import BiasModel
from kmhe.online.bias.robust import Innovation, InnovationStatistics, adapt_noises, shrinkage
from kmhe.online.bias.settings import BIAS
from kmhe.truncated_normal import upper_tail_moments

_FAST_OFFSET = 1  # The fastest, 0, is too brief to carry a change to the next result.
_FAR_TAIL = 20  # standard deviations; a value past a limit that far out lies at the limit


class Sample(NamedTuple):
    """The lab's results for one sampling time."""

    step: float
    values: Array  # (n_x,) with NaN where there is none
    sides: Array  # (n_x,) −1 where the truth lies below the value, as for <0.1; +1 above it; else 0
    past: Array  # the row of `PastEstimates` at that time


class Posterior(NamedTuple):
    step: float
    mean: Array  # b̂
    covariance: Array  # P
    statistics: InnovationStatistics


class BiasFilter:
    """It holds no state: each update makes a new `Posterior`, so that filtering can start again from any of them."""

    def __init__(self, model: BiasModel, usual_variance: Array) -> None:
        """`usual_variance`, (n_x,), is what `std` shows in usual operation with no results."""
        features, states = model.variances.shape
        self._model = model
        self._usual_variance = usual_variance
        self._uncorrected_variance = model.variances[: model.offsets].sum(axis=0) + model.estimate_noise
        self._time_constants = np.repeat(model.time_constants, states)
        covariance = np.zeros((features, states, features, states))
        for feature, std in enumerate(np.sqrt(model.variances)):
            covariance[feature, :, feature] = std[:, None] * model.correlation * std
        self.prior = Posterior(
            step=0.0,
            mean=np.zeros(features * states),
            covariance=covariance.reshape(features * states, -1),
            statistics=InnovationStatistics.initial(states),
        )

    def update(self, before: Posterior, sample: Sample) -> tuple[Posterior, list[int]]:
        """The posterior after a sample that is no older than `before`, and the states whose value was set aside."""
        posterior = self._predict(before, sample.step)
        # The last entry, the excess variance, is a placeholder for each state's own estimate.
        h = np.concatenate([np.ones(self._model.offsets), sample.past[len(sample.values) :]])
        outliers = []
        for state in np.flatnonzero(~np.isnan(sample.values)).tolist():
            h[-1] = min(max(sample.past[state], -BIAS.feature_limit), BIAS.feature_limit)
            is_used = self._update_state(posterior, sample, state, h)
            if not is_used:
                outliers.append(state)
        return posterior, outliers

    def correction_means(self, posterior: Posterior) -> Array:
        """`Correction.means`: b̂, scaled down as far as corrections have lately been of no use."""
        return posterior.mean.reshape(self._model.variances.shape) * shrinkage(posterior.statistics, self._model.noise)

    def explained_covariance(self, posterior: Posterior) -> Array:
        """`Correction.explained`."""
        features, states = self._model.variances.shape

        def by_state(covariance: Array) -> Array:
            return np.einsum("figi->fgi", covariance.reshape(features, states, features, states))

        explained = by_state(self.prior.covariance) - by_state(posterior.covariance)
        return explained * (2 - np.eye(features))[:, :, None]

    def _predict(self, before: Posterior, step: float) -> Posterior:
        decay = np.exp((before.step - step) / self._time_constants)
        covariance = before.covariance - self.prior.covariance
        covariance *= decay
        covariance *= decay[:, None]
        covariance += self.prior.covariance
        return Posterior(step, decay * before.mean, covariance, before.statistics.copy())

    def _update_state(self, posterior: Posterior, sample: Sample, state: int, h: Array) -> bool:
        """Take one state's result into the posterior, in place. Returns whether it was used."""
        own = slice(state, None, len(sample.values))  # this state's coefficients
        own_covariance = posterior.covariance[own, own]
        innovation, kappa = self._innovation(posterior.mean[own], own_covariance, sample, state, h)
        noises = adapt_noises(posterior.statistics, innovation)
        if noises is None:
            return False
        slow_offset = self._model.offsets - 1
        own_covariance[_FAST_OFFSET, _FAST_OFFSET] += noises.fast_offset
        own_covariance[slow_offset, slow_offset] += noises.slow_offset

        cross_covariance = h @ posterior.covariance[own]  # P·h
        variance = cross_covariance[own] @ h + noises.measurement  # S
        posterior.mean[:] += cross_covariance * (innovation.value / variance)
        posterior.covariance[:] -= np.outer(cross_covariance, cross_covariance * (kappa / variance))
        return True

    def _innovation(
        self, mean: Array, covariance: Array, sample: Sample, state: int, h: Array
    ) -> tuple[Innovation, float]:
        """The innovation and κ, given the mean and the covariance of this state's coefficients."""
        model = self._model
        excess_variance = sample.past[-1]
        noise = model.noise[state] + excess_variance * self._uncorrected_variance[state]
        variance = h @ covariance @ h + noise
        correction = float(h @ mean)
        value = sample.values[state] - sample.past[state] - correction
        kappa = 1.0
        if sample.sides[state]:
            value, kappa = _censored_innovation(value, variance, sample.sides[state])

        modelled_variance = h**2 @ model.variances[:, state] + model.estimate_noise[state]
        upset = h[model.offsets] ** 2
        shown_share = self._usual_variance[state] / modelled_variance * (1 + upset)
        innovation = Innovation(
            state=state,
            value=value,
            variance=variance,
            noise=noise,
            correction=correction,
            uncorrected_variance=self._uncorrected_variance[state] + noise,
            shown_share=min(shown_share, 1.0),
            is_censored=bool(sample.sides[state]),
        )
        return innovation, kappa


def _censored_innovation(limit: float, variance: float, side: float) -> tuple[float, float]:
    """ν and κ for an innovation that is known to lie past `limit`, on this side."""
    std = math.sqrt(variance)
    standard_limit = side * limit / std
    if standard_limit > _FAR_TAIL:
        return limit, 1.0
    tail_mean, tail_variance = upper_tail_moments(standard_limit)
    return side * float(tail_mean) * std, 1 - float(tail_variance)
