"""Learn the Gaussian process's hyperparameters from its marginal likelihood, under log-normal priors.

This is automatic relevance determination with few parameters. For feature j, the variance of its linear weight is

    s_j = expected_j · relevance[channel of j] · relevance[filter group of j] · scale

and its weight m_j in the Matérn distance has the same form, with factors of its own. So a hundred lab values can choose
among a thousand features.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.gp.correlated_noise import FAST, SLOW
from kmhe.fitting.gp.features import DIFFERENCE, OLD_LAG, READING, Features
from kmhe.fitting.gp.likelihood import map_estimate, neg_log_marginal_likelihood
from kmhe.fitting.gp.matern import distances
from kmhe.fitting.gp.settings import SETTINGS

# The search's vector holds logarithms: of these scalars, then of the factors of s, then of the factors of m.
_SCALARS = 5
_NOISE, _SMOOTH, _FAST_OFFSET, _SLOW_OFFSET, _FAST_TAU = range(_SCALARS)


@dataclass(frozen=True)
class KernelSpec:
    """Which terms a Gaussian process has, and the priors of its relevances."""

    name: str
    smooth: bool = True  # whether it has the Matérn term
    fast_offset: bool = False  # whether it has the fast offset
    slow_offset: bool = False  # whether it has the slow offset
    logarithm: bool = False  # whether a skewed state's logarithm is regressed
    memory: float = 0.1  # a filter group's expected relevance beside the present reading's; 0 leaves the filters out
    channel_spread: float = 1.5  # the prior standard deviation of a channel's log relevance in the linear term
    filter_spread: float = 2.0  # the same for a filter group
    reach: float = 0.2  # how far beyond its training range a feature is clamped, in widths of that range
    iterations: int = SETTINGS.max_iterations  # of the search
    labels: int = SETTINGS.max_labels  # the most on which the weights are fitted

    @property
    def rough(self) -> "KernelSpec":
        """The same with less work, for a fold that only measures the error."""
        return replace(self, iterations=SETTINGS.rough_iterations, labels=SETTINGS.rough_labels)


class Hyperparameters(NamedTuple):
    """In the symbols of the package's docstring. A term that the kernel lacks has a variance of zero."""

    linear_variances: Array  # s, (features,)
    metric: Array  # m, (features,)
    smooth_variance: float  # σ²_f
    offset_variances: Array  # σ²_b, (2,) fast and slow
    time_constants: Array  # τ, (2,) in rows
    noise_variance: float  # σ²_e


def learn_hyperparameters(
    features: Features, values: Array, labels: Array, times: Array, kernel: KernelSpec
) -> Hyperparameters:
    """The maximum a posteriori estimate. The arguments are those of `MarginalLikelihood`."""
    likelihood = MarginalLikelihood(features, values, labels, times, kernel)
    return likelihood.unpack(map_estimate(likelihood.cost, *likelihood.prior(), kernel.iterations))


class MarginalLikelihood:
    """The marginal likelihood of some lab values, as a function of the hyperparameters' logarithms.

    Args:
        features: Tells the channel, group and kind of each feature.
        values: (n, features) the features at the lab values.
        labels: (n,) the lab values, standardised.
        times: (n,) their times in rows, ascending.
        kernel: The terms and priors.
    """

    def __init__(self, features: Features, values: Array, labels: Array, times: Array, kernel: KernelSpec) -> None:
        self._kernel = kernel
        self._labels = labels
        self._channels = features.channel.max() + 1
        self._groups = features.group.max() + 1
        self._expected = _expected_relevance(features, kernel)
        # (features, channels + groups + 1): 1 where a factor applies to a feature
        self._factors_of = np.hstack(
            [
                np.eye(self._channels)[features.channel],
                np.eye(self._groups)[features.group],
                np.ones((len(features.kind), 1)),
            ]
        )
        self._in_linear = self._expected > 0
        self._in_smooth = self._in_linear & (features.kind != OLD_LAG) & kernel.smooth
        self._linear_values = values[:, self._in_linear]
        self._smooth_values = values[:, self._in_smooth]
        self._duration = max(times[-1] - times[0], 1.0)
        self._time_apart = np.abs(times[:, None] - times)
        self._slow_correlation = np.exp(-self._time_apart * SETTINGS.slow_taus_in_record / self._duration)

    def prior(self) -> tuple[Array, Array]:
        """The prior mean and standard deviation of each logarithm."""
        fast_tau = SETTINGS.fast_tau_intervals * self._duration / len(self._labels)
        widening = np.clip(np.sqrt(self._channels / SETTINGS.usual_channels), 1, SETTINGS.max_channel_widening)
        priors = [
            SETTINGS.noise_prior,
            SETTINGS.smooth_prior,
            SETTINGS.fast_offset_prior,
            SETTINGS.slow_offset_prior,
            (np.log(fast_tau), SETTINGS.fast_tau_spread),
        ]
        priors += [(0.0, self._kernel.channel_spread * widening)] * self._channels
        priors += [(0.0, self._kernel.filter_spread)] * self._groups
        priors += [SETTINGS.linear_scale_prior]
        priors += [SETTINGS.metric_relevance_prior] * (self._channels + self._groups)
        priors += [SETTINGS.metric_scale_prior]
        mean, std = np.array(priors).T
        return mean, std

    def unpack(self, logs: Array) -> Hyperparameters:
        """The hyperparameters that a vector of logarithms stands for."""
        scalars = np.exp(logs[:_SCALARS])
        linear_logs, metric_logs = logs[_SCALARS:].reshape(2, -1)
        has_offset = [self._kernel.fast_offset, self._kernel.slow_offset]
        return Hyperparameters(
            linear_variances=self._expected * np.exp(self._factors_of @ linear_logs),
            metric=self._expected * np.exp(self._factors_of @ metric_logs) * self._in_smooth,
            smooth_variance=scalars[_SMOOTH] if self._kernel.smooth else 0.0,
            offset_variances=np.where(has_offset, scalars[[_FAST_OFFSET, _SLOW_OFFSET]], 0.0),
            time_constants=np.array([scalars[_FAST_TAU], self._duration / SETTINGS.slow_taus_in_record]),
            noise_variance=scalars[_NOISE] + SETTINGS.jitter,
        )

    def cost(self, logs: Array) -> tuple[float, Array]:
        """The negative log marginal likelihood L, and its gradient: ∂L/∂θ = Σ_ik ∂L/∂K_ik · ∂K_ik/∂θ."""
        hyper = self.unpack(logs)
        slow_variance = hyper.offset_variances[SLOW]
        fast_tau = hyper.time_constants[FAST]

        scaled = self._linear_values * np.sqrt(hyper.linear_variances[self._in_linear])
        covariance = scaled @ scaled.T
        covariance += SETTINGS.constant_variance
        if self._kernel.slow_offset:
            covariance += slow_variance * self._slow_correlation
        covariance.flat[:: len(covariance) + 1] += hyper.noise_variance
        if self._kernel.smooth:
            points = self._smooth_values * np.sqrt(hyper.metric[self._in_smooth])
            distance = distances(points, points)
            decay = hyper.smooth_variance * np.exp(-distance)
            covariance += (1 + distance) * decay
        if self._kernel.fast_offset:
            fast_covariance = hyper.offset_variances[FAST] * np.exp(self._time_apart * (-1 / fast_tau))
            covariance += fast_covariance

        value, by_covariance = neg_log_marginal_likelihood(covariance, self._labels)

        by_scalars = np.zeros(_SCALARS)
        by_scalars[_NOISE] = hyper.noise_variance * by_covariance.trace()
        by_scalars[_SLOW_OFFSET] = slow_variance * np.vdot(by_covariance, self._slow_correlation)
        by_linear = _quadratic_forms(by_covariance, scaled) @ self._factors_of[self._in_linear]
        by_metric = np.zeros_like(by_linear)
        if self._kernel.smooth:
            weighted = by_covariance * decay
            by_scalars[_SMOOTH] = weighted.sum() + np.vdot(weighted, distance)
            # ∂K_ik/∂log m_j = −½·decay_ik·(points_ij − points_kj)²
            by_feature = _quadratic_forms(weighted, points) - weighted.sum(axis=1) @ points**2
            by_metric = by_feature @ self._factors_of[self._in_smooth]
        if self._kernel.fast_offset:
            weighted = by_covariance * fast_covariance
            by_scalars[_FAST_OFFSET] = weighted.sum()
            by_scalars[_FAST_TAU] = np.vdot(weighted, self._time_apart) / fast_tau
        return value, np.concatenate([by_scalars, by_linear, by_metric])


def _expected_relevance(features: Features, kernel: KernelSpec) -> Array:
    """(features,) each feature's share of s and m when all factors are 1. A group's features split its share."""
    of_filter = kernel.memory * np.where(features.kind == DIFFERENCE, SETTINGS.difference_relevance, 1.0)
    of_group = np.where(features.kind == READING, 1.0, of_filter)
    return of_group / np.bincount(features.group)[features.group]


def _quadratic_forms(matrix: Array, columns: Array) -> Array:
    """cᵀ·matrix·c for each column c."""
    return np.einsum("ij,ij->j", matrix @ columns, columns)
