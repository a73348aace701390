"""The limits behind the flags `spike`, `stuck` and `outside`, from what the training record shows to be normal."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Indices
from kmhe.fitting.faults.settings import SETTINGS
from kmhe.fitting.sensitivity import add_offset, estimate_probe, longest_episode
from kmhe.online.faults.settings import FAULTS
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode, join_episodes
from kmhe.threads import in_threads


def spike_limits(loo_residuals: Sequence[Array]) -> tuple[Array, Array]:
    """(n_y,) each sensor's usual leave-one-out residual, and the one from which a reading is a spike.

    Both are wide enough for each of the replays whose residuals, (rows, n_y), are given.
    """
    tables = [pd.DataFrame(rows, dtype=float).dropna(how="all") for rows in loo_residuals]
    usual = np.fmax.reduce([np.sqrt((table**2).mean()).to_numpy() for table in tables])
    usual = np.maximum(np.nan_to_num(usual, nan=np.inf), SETTINGS.min_usual_residual)
    peak = np.fmax.reduce([table.abs().quantile(SETTINGS.spike_quantile).to_numpy() for table in tables])
    return usual, np.fmax(SETTINGS.spike_rms_factor * usual, SETTINGS.spike_quantile_factor * peak)


def resting_values(episodes: Sequence[Episode]) -> Array:
    """(n, n_y) in plant units, the values at which each sensor often stays, as the flow behind a shut valve does.

    Only 0 and the ends of a sensor's range can be such, since a coarse sensor repeats any value. inf is none.
    """
    sensors = join_episodes(episodes).sensors
    rests = np.array([np.fmin.reduce(sensors), np.zeros(sensors.shape[1]), np.fmax.reduce(sensors)])
    for sensor, readings in enumerate(sensors.T):
        values, repeats = _repeats(readings)
        occasions = (values[repeats >= SETTINGS.rest_repeats, None] == rests[:, sensor]).sum(axis=0)
        rests[occasions < SETTINGS.rest_count, sensor] = np.inf
    return rests[np.isfinite(rests).any(axis=1)]


def stuck_limits(model: Fitted, episodes: Sequence[Episode], rests: Array) -> Array:
    """(n_y,) the number of repeated readings from which a sensor is stuck, unless it is at one of its `rests`."""
    usual = model.constants.cycles.astype(float)
    for sensor, readings in enumerate(join_episodes(episodes).sensors.T):
        values, repeats = _repeats(readings)
        usual[sensor] = repeats[~np.isin(values, rests[:, sensor])].max(initial=int(usual[sensor]))
    return np.maximum(SETTINGS.stuck_factor * usual, SETTINGS.min_stuck_rows)


def normal_ranges(model: Fitted, episodes: Sequence[Episode], error: Array) -> Array:
    """(2, channels) the low and high of each channel, in plant units, as is the model's `error`, (n_x,).

    The estimator flags a value that lies a margin beyond this range. The record's range is widened so that the flag
    comes `_range_widening` margins beyond the record's range.
    """
    whole = join_episodes(episodes)
    channels = np.hstack([whole.sensors, whole.inputs])
    ranges = np.array([np.fmin.reduce(channels), np.fmax.reduce(channels)])
    widths = np.ptp(ranges, axis=0)
    widening = _range_widening(model, longest_episode(episodes), FAULTS.outside_margin * widths, error)
    # The divisor allows for the estimator's margin growing with the widened range.
    extra = widths * FAULTS.outside_margin * (widening - 1) / (1 + 2 * FAULTS.outside_margin)
    return ranges + np.array([-extra, extra])


def _repeats(readings: Array) -> tuple[Array, Indices]:
    """The value of each run of equal readings, and how often it is repeated there."""
    readings = readings[~np.isnan(readings)]
    changes = np.flatnonzero(np.diff(readings, prepend=np.nan, append=np.nan) != 0)
    return readings[changes[:-1]], np.diff(changes) - 1


def _range_widening(model: Fitted, episode: Episode, margins: Array, error: Array) -> Array:
    """(channels,) by how many of its margins a channel must move to shift an estimate by its error; at least 1.

    A channel that hardly moves the estimates is worth a flag only when it is that much further off.
    """
    middle = episode.rows // 2
    probe = episode.cut(middle, middle + SETTINGS.range_probe_rows)
    baseline = estimate_probe(model, probe)

    def shift(channel: int) -> float:
        change = estimate_probe(model, add_offset(probe, channel, margins[channel])) - baseline
        return float(np.max(np.abs(change).mean(axis=0) / error))

    shifts = list(in_threads(shift, range(len(margins))))
    return 1 / np.clip(shifts, 1 / SETTINGS.max_range_widening, 1)
