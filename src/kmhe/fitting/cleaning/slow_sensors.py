"""Sensors that read only every few rows, and are blank or held in between.

If the lab always samples at one point of such a cycle, its values say nothing of rows with an older reading.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Indices
from kmhe.records.record import Episode, joined

_FEWEST_CYCLES = 10
_REGULAR, _LOCKED = 0.7, 0.8  # shares of the cycles that have the usual length, and of lab values at one point


def ages(sensors: Array) -> Indices:
    """Rows since each sensor last showed a new value."""
    held = pd.DataFrame(sensors).ffill().to_numpy(float)
    rows, is_new = np.arange(len(held))[:, None], np.diff(held, axis=0, prepend=np.nan) != 0
    return rows - np.maximum.accumulate(np.where(is_new & ~np.isnan(held), rows, 0), axis=0)


def cycles(episodes: Sequence[Episode]) -> Indices:
    """For each sensor, the rows from one reading to the next; 1 if it is taken as it comes.

    A held value counts as no reading only where the lab keeps step with it. Otherwise the fit can tell for itself what
    a held value is worth, and it may be a setting that truly stood still.
    """
    whole = joined(episodes)
    labelled, found = whole.labelled, np.ones(whole.sensors.shape[1], np.int64)
    for sensor, age in enumerate(np.concatenate([ages(episode.sensors) for episode in episodes]).T):
        lengths = np.diff(np.flatnonzero(age == 0))
        if len(lengths) < _FEWEST_CYCLES or np.mean(lengths == (cycle := int(np.median(lengths)))) < _REGULAR:
            continue
        is_blank = np.isnan(whole.sensors[age % cycle > 0, sensor]).sum() > _REGULAR * (age % cycle > 0).sum()
        if is_blank or np.bincount(age[labelled] % cycle, minlength=1).max() >= _LOCKED * labelled.sum():
            found[sensor] = cycle
    return found


def without_repeats(episode: Episode, cycles: Indices) -> Episode:
    """As the estimator does it."""
    if (cycles == 1).all():
        return episode
    return episode._replace(sensors=np.where(ages(episode.sensors) % cycles > 0, np.nan, episode.sensors))
