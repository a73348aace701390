"""Choose for each channel the scale, between linear and a square root, on which the relations are tightest.

Concentrations that saturate or multiply are skewed, so their relations are looser at one end of the range. A
standardised value v is transformed with a curvature κ:

    g(v) = 2·(√(1 + κ·v) − 1)/κ,      g′(v) = 1/√(1 + κ·v)

This is the shifted power transform of Box and Cox, "An analysis of transformations" (1964), with the exponent ½. It
tends to v as κ tends to 0. As in their paper, κ maximises a Gaussian likelihood that includes the Jacobian g′.
"""

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.faults.settings import SETTINGS
from kmhe.online.faults.settings import FAULTS


def power_transform(values: Array, curvatures: Array) -> Array:
    """g of `values`, (rows, channels). As in the estimator, it goes on along its tangent near the root's zero."""
    radicand = 1 + curvatures * values
    root = np.sqrt(np.maximum(radicand, FAULTS.min_radicand))
    return (root + radicand / root - 2) / curvatures


def curvature_options(readings: Array) -> Array:
    """(options, channels) the curvatures to try on standardised readings. The first option is no transform."""
    low = np.minimum(readings.min(axis=0), -SETTINGS.min_range_end)
    high = np.maximum(readings.max(axis=0), SETTINGS.min_range_end)
    straight = np.full(readings.shape[1], SETTINGS.straight_curvature)
    concave = [-share / low for share in SETTINGS.curvature_shares]
    convex = [-share / high for share in SETTINGS.curvature_shares]
    return np.array([straight, *concave, *convex])


def choose_curvatures(options: Array, readings: Array, running_means: Array, sensors: int) -> Array:
    """(channels,) the curvatures that make the sensors most likely given the inputs, by coordinate descent.

    Args:
        options: (options, channels) from `curvature_options`.
        readings: (rows, channels), standardised.
        running_means: (options, rows, channels) of the readings as each option transforms them.
        sensors: How many of the channels, which come first, are sensors.
    """
    channels = np.arange(options.shape[1])
    covariance = np.cov(np.hstack(list(running_means)).T) + 1e-6 * np.eye(options.size)
    log_jacobians = np.array([_mean_log_slope(readings, curvatures) for curvatures in options])

    def neg_log_likelihood(choice: Indices) -> float:
        inputs_first = np.roll(choice * len(channels) + channels, -sensors)
        factor = np.linalg.cholesky(covariance[np.ix_(inputs_first, inputs_first)])
        stds_given_inputs = factor.diagonal()[-sensors:]
        return float(np.log(stds_given_inputs).sum() - log_jacobians[choice, channels][:sensors].sum())

    penalties = np.where(np.arange(len(options)) > 0, SETTINGS.curvature_penalty, 0.0)
    chosen = np.zeros(len(channels), np.int64)
    for _ in range(SETTINGS.sweeps):
        for channel in channels:
            trials = [np.where(channels == channel, option, chosen) for option in range(len(options))]
            costs = np.array([neg_log_likelihood(trial) for trial in trials])
            chosen[channel] = np.argmin(costs + penalties)
    return np.asarray(options[chosen, channels])


def _mean_log_slope(readings: Array, curvatures: Array) -> Array:
    """(channels,) the mean of log g′."""
    return -0.5 * np.log(np.maximum(1 + curvatures * readings, FAULTS.min_radicand)).mean(axis=0)
