"""Sensors that read only every few rows, and are blank or held in between.

If the lab always samples at one point of such a cycle, its values say nothing of rows with an older reading.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Indices
from kmhe.fitting.cleaning.settings import SETTINGS
from kmhe.records.record import Episode, join_episodes


def reading_ages(sensors: Array) -> Indices:
    """(rows, n_y) the rows since each sensor last showed a new value."""
    held = pd.DataFrame(sensors).ffill().to_numpy(float)
    is_new = (np.diff(held, axis=0, prepend=np.nan) != 0) & ~np.isnan(held)
    rows = np.arange(len(held))[:, None]
    return rows - np.maximum.accumulate(np.where(is_new, rows, 0), axis=0)


def cycles(episodes: Sequence[Episode]) -> Indices:
    """(n_y,) the rows from one reading of each sensor to the next; 1 for a sensor that is not slow.

    A sensor that is held between readings counts as slow only if the lab keeps step with it. Otherwise the fit can
    learn what a held value is worth, and the column may be a setting that truly stood still.
    """
    whole = join_episodes(episodes)
    labelled = whole.labelled
    ages = np.concatenate([reading_ages(episode.sensors) for episode in episodes])
    found = np.ones(whole.sensors.shape[1], np.int64)
    for sensor, age in enumerate(ages.T):
        cycle = _regular_interval(age)
        if cycle is None:
            continue
        phase = age % cycle
        between_readings = whole.sensors[phase > 0, sensor]
        is_blank = np.isnan(between_readings).sum() > SETTINGS.blank_share * len(between_readings)
        labs_by_phase = np.bincount(phase[labelled], minlength=1)
        lab_keeps_step = labs_by_phase.max() >= SETTINGS.locked_share * labelled.sum()
        if is_blank or lab_keeps_step:
            found[sensor] = cycle
    return found


def without_repeats(episode: Episode, cycles: Indices) -> Episode:
    """Blank each slow sensor between its readings, as the estimator does."""
    if (cycles == 1).all():
        return episode
    between_readings = reading_ages(episode.sensors) % cycles > 0
    return episode._replace(sensors=np.where(between_readings, np.nan, episode.sensors))


def _regular_interval(age: Indices) -> int | None:
    """The usual number of rows between one sensor's new values, if most intervals have it."""
    intervals = np.diff(np.flatnonzero(age == 0))
    if len(intervals) < SETTINGS.min_cycles:
        return None
    usual = int(np.median(intervals))
    return usual if np.mean(intervals == usual) >= SETTINGS.regular_share else None
