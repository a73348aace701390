"""How a model's estimates change when its readings are disturbed. All is in plant units.

The fault checks and the standard deviations both measure this on a probe, which is a stretch of the training record.
"""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode
from kmhe.threads import in_threads


def longest_episode(episodes: Sequence[Episode]) -> Episode:
    return max(episodes, key=lambda episode: episode.rows)


def estimate_probe(model: Fitted, probe: Episode) -> Array:
    """(rows, n_x) the estimates of an estimator that starts at the probe's first row."""
    return Engine(model, in_record=True).run(probe.inputs, probe.sensors).x


def add_offset(probe: Episode, channel: int, offset: float | Array, rows: slice = slice(None)) -> Episode:
    """A copy with an offset on one channel in these rows. Channels are the sensors, then the inputs."""
    readings = np.hstack([probe.sensors, probe.inputs])
    readings[rows, channel] += offset
    sensors, inputs = np.hsplit(readings, [probe.sensors.shape[1]])
    return probe._replace(inputs=inputs, sensors=sensors)


def sensor_loss_errors(model: Fitted, probe: Episode, first_row: int = 0) -> Array:
    """(n_y, n_x) the mean square change of each estimate while each sensor in turn is missing, from `first_row` on."""
    baseline = estimate_probe(model, probe)

    def error_without(sensor: int) -> Array:
        readings = probe.sensors.copy()
        readings[first_row:, sensor] = np.nan
        change = estimate_probe(model, probe._replace(sensors=readings)) - baseline
        return np.mean(change[first_row:] ** 2, axis=0)

    return np.reshape(list(in_threads(error_without, range(model.layout.y))), (-1, baseline.shape[1]))
