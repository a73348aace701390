"""Choose for each channel a scale between the plain one and a square root, on which the relations are most linear.

Concentrations that saturate or multiply are skewed, and their relations are looser at one end of the range.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.online.faults.parity import LEAST_ROOTED

STRAIGHT = 1e-4  # a bend too small to matter, so that one formula serves all channels
_SHARES = (0.6, 0.85, 0.97)  # of the bend that puts the root's zero at the end of the range
_LEAST_GAIN = 0.03  # in the logarithm of a residual's size
_SWEEPS = 3


def bent(values: Array, bends: Array) -> Array:
    """As `online/faults/parity.py` does it."""
    rooted = 1 + bends * values
    root = np.sqrt(np.maximum(rooted, LEAST_ROOTED))
    return (root + rooted / root - 2) / bends


def bend_options(readings: Array) -> Array:
    """(options, channels) for standardised readings. The first is straight."""
    ends = np.minimum(readings.min(axis=0), -0.1), np.maximum(readings.max(axis=0), 0.1)
    return np.array([np.full(readings.shape[1], STRAIGHT), *(-share / end for end in ends for share in _SHARES)])


def best_bends(options: Array, readings: Array, means: Array, sensors: int) -> Array:
    """Those that make the sensors most likely given the inputs, as in a Box-Cox transformation.

    `means` holds for each option the running means of the bent readings, in some rows.
    """
    (count, channels), chosen = options.shape, np.zeros(options.shape[1], int)
    covariance = np.cov(np.hstack(list(means)).T) + 1e-6 * np.eye(options.size)
    log_slopes = np.array([-0.5 * np.log(np.maximum(1 + bends * readings, LEAST_ROOTED)).mean(0) for bends in options])

    def cost(channel: int, option: int) -> float:
        trial = np.where(np.arange(channels) == channel, option, chosen)
        inputs_first = np.roll(trial * channels + np.arange(channels), -sensors)
        spreads = np.linalg.cholesky(covariance[np.ix_(inputs_first, inputs_first)]).diagonal()[-sensors:]
        return float(np.log(spreads).sum() - log_slopes[trial[:sensors], np.arange(sensors)].sum())

    for channel in list(range(channels)) * _SWEEPS:
        chosen[channel] = np.argmin([cost(channel, option) + _LEAST_GAIN * (option > 0) for option in range(count)])
    return np.asarray(options[chosen, np.arange(channels)])
