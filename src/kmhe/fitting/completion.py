"""Fill the holes of a training record, since a Hankel matrix can have none."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.fitting.lab_values import filled_states
from kmhe.records.record import Episode, Scaling, joined, separated

_LONGEST_BRIDGE = 2  # rows


def completed(episodes: Sequence[Episode], scaling: Scaling, *, states: bool = True) -> list[Episode]:
    """Standardised episodes without NaN; with `states=False`, missing lab values stay missing."""
    pieces = [
        piece for episode in episodes for piece in _between_outages(scaling.apply(_with_inputs_held(episode, scaling)))
    ]
    if not pieces:
        raise KmheError("A part of the record has no sensor reading at all. Check the sensor columns.")
    pieces = _with_sensors_filled(pieces)
    return filled_states(pieces) if states else pieces


def _with_inputs_held(episode: Episode, scaling: Scaling) -> Episode:
    """As the estimator does it."""
    held = pd.DataFrame(episode.inputs).ffill().to_numpy(float)
    return episode._replace(inputs=np.where(np.isnan(held), scaling.inputs.mean, held))


def _runs(flags: ArrayLike) -> np.ndarray:
    """(runs, 2): start and stop of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _between_outages(episode: Episode) -> list[Episode]:
    usable = np.ones(episode.rows, bool)
    for start, stop in _runs(np.isnan(episode.sensors).all(axis=1)):
        usable[start:stop] = stop - start <= _LONGEST_BRIDGE and start > 0 and stop < episode.rows
    return [episode.cut(start, stop) for start, stop in _runs(usable)]


def _with_sensors_filled(episodes: list[Episode]) -> list[Episode]:
    """Regress each sensor on the others, and in a short hole on its own neighbouring readings too."""
    whole = joined(episodes)
    holes = np.isnan(whole.sensors)
    if not holes.any():
        return episodes
    rough = [pd.DataFrame(e.sensors).interpolate(limit_direction="both").fillna(0).to_numpy() for e in episodes]
    padded = [np.pad(rows, ((1, 1), (0, 0)), mode="reflect") for rows in rough]
    around = np.concatenate([(rows[:-2] + rows[2:]) / 2 for rows in padded])
    features, count = np.hstack([np.concatenate(rough), around, whole.inputs, np.ones((whole.rows, 1))]), holes.shape[1]
    filled, gram_of_all = whole.sensors.copy(), features.T @ features
    for sensor in np.flatnonzero(holes.any(axis=0)).tolist():
        absent = features[holes[:, sensor]]
        gram, short = gram_of_all - absent.T @ absent, np.zeros(whole.rows, bool)
        for start, stop in _runs(holes[:, sensor]):
            short[start:stop] = stop - start <= _LONGEST_BRIDGE
        for rows, unused in ((short, [sensor]), (holes[:, sensor] & ~short, [sensor, count + sensor])):
            filled[rows, sensor] = features[rows] @ _coefficients(gram, sensor, unused)
    return separated(whole._replace(sensors=filled), [episode.rows for episode in episodes])


def _coefficients(gram: Array, target: int, unused: list[int]) -> Array:
    used, coefficients = np.setdiff1d(np.arange(len(gram)), unused), np.zeros(len(gram))
    ridge = (1e-4 * gram[-1, -1] + 1) * np.eye(len(used))
    coefficients[used] = np.linalg.solve(gram[np.ix_(used, used)] + ridge, gram[used, target])
    return coefficients
