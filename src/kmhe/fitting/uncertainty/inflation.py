"""The variance that a start, missing readings and old readings add.

Each term is the mean square change of the estimates when that is done to a probe, in the model's standardised units.
"""

from functools import partial

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.fitting.cleaning.slow_sensors import reading_ages
from kmhe.fitting.data import TrainingData
from kmhe.fitting.sensitivity import estimate_probe, longest_episode, sensor_loss_errors
from kmhe.fitting.uncertainty.settings import SETTINGS
from kmhe.online.fitted import Fitted
from kmhe.online.uncertainty.outage import Outage
from kmhe.records.record import Episode, join_episodes
from kmhe.threads import in_threads


def start_variances(model: Fitted, data: TrainingData) -> Array:
    """(octaves, n_x) how far an estimator that has just started is from one that has been running.

    Row j holds from an age of 2^j − 1 rows, as in `VarianceInflation.after_start`.
    """
    states = len(data.spans)
    probe = longest_episode(data.episodes).cut(0, SETTINGS.probe_rows)
    ages = 2**SETTINGS.start_octaves - 1
    first_rows = (np.linspace(*SETTINGS.start_range, SETTINGS.starts) * probe.rows).astype(int)
    squares = np.full((ages, SETTINGS.starts, states), np.nan)
    probes = [probe, *(probe.cut(first, first + ages) for first in first_rows)]
    running, *after_starts = in_threads(partial(_estimate, model), probes)
    for start, (first, started) in enumerate(zip(first_rows, after_starts, strict=True)):
        squares[: len(started), start] = (started - running[first : first + ages]) ** 2
    octaves = np.split(squares, 2 ** np.arange(1, SETTINGS.start_octaves) - 1)
    variances = np.array([pd.DataFrame(octave.reshape(-1, states)).mean().fillna(0) for octave in octaves])
    # Where the record is made of many starts, as of batches, the held-out errors contain theirs already.
    return variances / np.sqrt(len(data.episodes))


def sensor_loss_variances(model: Fitted, data: TrainingData) -> Array:
    """(n_y, n_x) with each sensor missing. Empty without a readout: the problem's own covariance then covers it."""
    if not model.lift.readout.outputs:
        return np.zeros((0, len(data.spans)))
    probe = longest_episode(data.as_read).cut(-SETTINGS.sensor_loss_rows)
    return sensor_loss_errors(model, probe) / model.scaling.states.std**2


def usual_missing_shares(data: TrainingData) -> Array:
    """(n_y,) the share of the training rows in which each sensor has no reading."""
    return np.minimum(np.isnan(join_episodes(data.as_read).sensors).mean(axis=0), SETTINGS.max_missing_share)


def measure_outage(model: Fitted, data: TrainingData, sensor_losses: Array) -> Outage:
    """What losing all sensors, all inputs or both adds, beyond the `sensor_losses` that the estimator adds anyway."""
    probe = longest_episode(data.as_read).cut(-SETTINGS.probe_rows)
    period = max(probe.rows // SETTINGS.outages, SETTINGS.outage_period_parts)
    missing_entries = max(model.layout.y * (model.problem.horizon + 1), 1)
    outages = SETTINGS.outages * (SETTINGS.cheap_outage_entries / missing_entries) ** 2
    probe = probe.cut(0, max(round(outages), SETTINGS.fewest_outages) * period)
    in_outage = np.arange(probe.rows) % period >= period // SETTINGS.outage_period_parts
    inputs = np.where(in_outage[:, None], np.nan, probe.inputs)
    sensors = np.where(in_outage[:, None], np.nan, probe.sensors)
    baseline = _estimate(model, probe)

    def mean_square_change(disturbed: Episode) -> Array:
        change = (_estimate(model, disturbed) - baseline)[in_outage]
        return np.sum(change**2, axis=0) / max(len(change), 1)

    disturbed = [probe._replace(sensors=sensors), probe._replace(inputs=inputs), Episode(inputs, sensors, probe.states)]
    no_sensors, no_inputs, neither = in_threads(mean_square_change, disturbed)
    variances = [no_sensors - sensor_losses.sum(axis=0), no_inputs, neither - no_sensors - no_inputs]

    whole = join_episodes(data.episodes)
    missing_sensors = np.isnan(whole.sensors) & (model.constants.cycles == 1)  # A slow sensor's blanks are not flagged.
    usual_shares = [_outage_share(missing_sensors), _outage_share(np.isnan(whole.inputs))]
    return Outage(np.maximum(variances, 0), np.array(usual_shares))


def stale_reading_variances(model: Fitted, data: TrainingData) -> Array:
    """(n_y, n_x) the variance that the lab values miss, by being taken when a slow sensor has just read.

    Leaving a reading out shows what a whole cycle without one costs, and the cost is taken to grow evenly with age.
    """
    cycles = model.constants.cycles
    probe = longest_episode(data.as_read).cut(-SETTINGS.probe_rows)
    stride = SETTINGS.dropped_reading_stride
    variances = np.zeros((len(cycles), len(data.spans)))
    for sensor in np.flatnonzero(cycles > 1).tolist():
        by_episode = [reading_ages(episode.sensors[:, [sensor]])[:, 0] for episode in data.as_read]
        ages = np.concatenate(by_episode) % cycles[sensor]
        extra_age = ages.mean() - ages[data.labelled].mean()  # of the reading in any row, over that in the lab's rows
        dropped = np.flatnonzero(~np.isnan(probe.sensors[:, sensor]))[stride - 1 :: stride]
        if extra_age > 0 and len(dropped):
            sensors = probe.sensors.copy()
            sensors[dropped, sensor] = np.nan
            change = _estimate(model, probe._replace(sensors=sensors)) - _estimate(model, probe)
            variances[sensor] = np.mean(change[dropped] ** 2, axis=0) * extra_age / cycles[sensor]
    variances[:, np.array(data.spans) > 1] = 0.0  # A composite sample covers rows of every age.
    return variances


def _estimate(model: Fitted, probe: Episode) -> Array:
    return model.scaling.states.apply(estimate_probe(model, probe))


def _outage_share(missing: Mask) -> float:
    return min(missing.sum() / max(missing.size, 1), SETTINGS.max_outage_share)
