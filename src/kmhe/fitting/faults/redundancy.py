"""Whether the other sensors tell what a sensor should read, so that it may be distrusted when it disagrees.

The inputs alone are not enough, since a sensor may be the only one to show a disturbance that they know nothing of. So
the other sensors must explain most of its variance, either by themselves or as the greater help beside the inputs.
"""

import numpy as np

from kmhe.arrays import Array, Indices, Mask
from kmhe.fitting.faults.settings import SETTINGS


def find_redundancy(moments: Array, sensors: int) -> Mask:
    """(n_y,) from the second moments of a 1, the inputs, the sensors, the inputs' trends and the sensors' trends."""
    levels_and_trends = np.arange(1, len(moments)).reshape(2, -1)
    sensor_pairs = levels_and_trends[:, -sensors:].T  # (n_y, 2) each sensor's level and trend
    levels = sensor_pairs[:, 0]
    constant = np.array([0])
    inputs = np.append(constant, levels_and_trends[:, :-sensors])

    variance = _variance_given(moments, levels, constant)
    given_inputs = _variance_given(moments, levels, inputs)
    given_sensors = _variance_given_other_sensors(moments, sensor_pairs, constant)
    given_both = _variance_given_other_sensors(moments, sensor_pairs, inputs)

    limit = SETTINGS.max_unexplained * variance
    limit_with_inputs = np.minimum(limit, SETTINGS.max_unexplained_after_inputs * given_inputs)
    return np.asarray((given_sensors < limit) | (given_both < limit_with_inputs))


def _variance_given(moments: Array, targets: Indices, known: Indices) -> Array:
    """The residual variance of each target, regressed on the known features."""
    cross = moments[np.ix_(known, targets)]
    coefficients = np.linalg.solve(moments[np.ix_(known, known)], cross)
    return np.asarray(moments.diagonal()[targets] - (cross * coefficients).sum(axis=0))


def _variance_given_other_sensors(moments: Array, sensor_pairs: Indices, known: Indices) -> Array:
    """The residual variance of each sensor, regressed on the known features and the other sensors' levels and trends.

    The covariance of a pair given all else is the inverse of its block of the precision, so one inversion serves all.
    """
    used = np.append(sensor_pairs, known)
    precision = np.linalg.inv(moments[np.ix_(used, used)])
    places = np.arange(sensor_pairs.size).reshape(-1, 2)
    blocks = precision[places[:, :, None], places[:, None, :]]
    return np.asarray(np.linalg.inv(blocks)[:, 0, 0])
