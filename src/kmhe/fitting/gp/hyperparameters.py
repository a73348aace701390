"""Learn the sizes in a Gaussian process from its marginal likelihood, under log-normal priors.

    lab = constant + linear(φ) + smooth(φ) + fast drift + slow drift + noise

Each feature's size is a product: one relevance for its channel, and one for its filter. So a hundred lab values can
choose among a thousand features.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from kmhe.arrays import Array
from kmhe.fitting.gp.features import CHANGE, LAG, NOW, Features

CONSTANT_VARIANCE = 4.0
_JITTER = 1e-6
_ITERATIONS = 20
_USUAL_CHANNELS = 12
_SLOW_DRIFTS = 5  # in the record's length
_FAST_DRIFT = 3  # lab intervals, before the values are seen


@dataclass(frozen=True)
class KernelSpec:
    """One opinion on what plants are like. Spreads are standard deviations of a relevance's logarithm."""

    name: str
    smooth: bool = True
    fast_drift: bool = False
    slow_drift: bool = False
    memory: float = 0.1  # a filter's expected size beside the present row's; 0 leaves the filters out
    channel_spread: float = 1.5
    filter_spread: float = 2.0
    reach: float = 0.2  # how far past its training range a feature counts, in widths of that range


class Hyperparameters(NamedTuple):
    linear: Array  # (features,) each weight's variance
    metric: Array  # (features,) in the smooth part's squared distance
    smooth: float
    drift: Array  # the variances of the fast and the slow drift
    drift_spans: Array
    noise: float


def distances(a: Array, b: Array) -> Array:
    return np.sqrt(np.maximum((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T, 0))


def matern(a: Array, b: Array) -> Array:
    """The kernel of `mhe/readout.py`."""
    distance = distances(a, b)
    return (1 + distance) * np.exp(-distance)


def surprise(kernel: Array, labels: Array) -> tuple[float, Array]:
    """−log p(labels), up to a constant, and its gradient by the kernel."""
    factor, failed = lapack.dpotrf(kernel, lower=True)
    if failed:
        return 1e10, 0 * kernel
    inverse = lapack.dpotri(factor, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    dual = inverse @ labels
    value = 0.5 * np.vdot(labels, dual) + np.log(factor.diagonal()).sum()
    gradient: Array = 0.5 * (inverse - np.outer(dual, dual))
    return float(value), gradient


def map_estimate(cost: Callable[[Array], tuple[float, Array]], mean: Array, spread: Array) -> Array:
    """Minimise `cost`, which also returns its gradient, under a normal prior."""

    def objective(scaled: Array) -> tuple[float, Array]:
        value, gradient = cost(mean + spread * scaled)
        return value + 0.5 * float(scaled @ scaled), spread * gradient + scaled

    options, bounds = {"maxiter": _ITERATIONS, "ftol": 1e-4}, [(-5, 5)] * len(mean)
    return mean + spread * minimize(objective, 0 * mean, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def learn_hyperparameters(
    features: Features, values: Array, labels: Array, times: Array, prior: KernelSpec
) -> Hyperparameters:
    """`values` are the features at the lab values, which are standardised."""
    kind, length = features.kind, max(times[-1] - times[0], 1.0)
    expected = np.where(kind == NOW, 1.0, prior.memory * np.where(kind == CHANGE, 0.3, 1.0))
    expected /= np.bincount(features.group)[features.group]
    channels, groups = features.channel.max() + 1, features.group.max() + 1
    owners = np.hstack([np.eye(channels)[features.channel], np.eye(groups)[features.group], np.ones((len(kind), 1))])
    in_linear, in_smooth = expected > 0, (expected > 0) & (kind != LAG) & prior.smooth
    for_linear, for_smooth = values[:, in_linear], values[:, in_smooth]
    apart = np.abs(times[:, None] - times)
    slow_kernel = np.exp(-apart * _SLOW_DRIFTS / length)

    def sizes(logs: Array) -> Hyperparameters:
        (noise, smooth, fast, slow, span), (linear, metric) = np.exp(logs[:5]), logs[5:].reshape(2, -1)
        return Hyperparameters(
            linear=expected * np.exp(owners @ linear),
            metric=expected * np.exp(owners @ metric) * in_smooth,
            smooth=smooth * prior.smooth,
            drift=np.array([fast * prior.fast_drift, slow * prior.slow_drift]),
            drift_spans=np.array([span, length / _SLOW_DRIFTS]),
            noise=noise + _JITTER,
        )

    def cost(logs: Array) -> tuple[float, Array]:
        s, by_size, by_metric = sizes(logs), np.zeros(5), np.zeros(owners.shape[1])
        scaled, placed = for_linear * np.sqrt(s.linear[in_linear]), for_smooth * np.sqrt(s.metric[in_smooth])
        kernel = scaled @ scaled.T + s.drift[1] * slow_kernel + CONSTANT_VARIANCE
        kernel.flat[:: len(labels) + 1] += s.noise
        if prior.smooth:
            distance = distances(placed, placed)
            fading = s.smooth * np.exp(-distance)
            kernel += (1 + distance) * fading
        if prior.fast_drift:
            fast_kernel = s.drift[0] * np.exp(apart * (-1 / s.drift_spans[0]))
            kernel += fast_kernel
        value, by_kernel = surprise(kernel, labels)
        by_size[0], by_size[3] = s.noise * by_kernel.trace(), s.drift[1] * np.vdot(by_kernel, slow_kernel)
        by_linear = np.einsum("ij,ij->j", by_kernel @ scaled, scaled) @ owners[in_linear]
        if prior.smooth:
            weighted = by_kernel * fading
            by_size[1] = weighted.sum() + np.vdot(weighted, distance)
            by_feature = np.einsum("ij,ij->j", weighted @ placed, placed) - weighted.sum(axis=1) @ placed**2
            by_metric = by_feature @ owners[in_smooth]
        if prior.fast_drift:
            weighted = by_kernel * fast_kernel
            by_size[2], by_size[4] = weighted.sum(), np.vdot(weighted, apart) / s.drift_spans[0]
        return value, np.concatenate([by_size, by_linear, by_metric])

    # Each is a (mean, spread): noise, smooth part, the drifts and the fast one's span; then the relevances.
    scalars = [(-2.5, 3), (-1.5, 2), (-3, 2), (-2, 2), (np.log(_FAST_DRIFT * length / len(labels)), 1)]
    channel_spread = prior.channel_spread * np.clip(np.sqrt(channels / _USUAL_CHANNELS), 1, 2)  # of many, few matter
    of_linear = [*[(0, channel_spread)] * channels, *[(0, prior.filter_spread)] * groups, (-1, 2)]
    of_metric = [*[(0, 1)] * (channels + groups), (0, 1.5)]
    return sizes(map_estimate(cost, *np.array([*scalars, *of_linear, *of_metric], float).T))
