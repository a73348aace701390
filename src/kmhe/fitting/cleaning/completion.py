"""Fill the holes in a training record's readings, since a Hankel matrix can have none."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.record import Episode, Scaling, joined

_LONGEST_BRIDGE = 3  # rows
_SLOW_SHARE = 0.3  # of rows without a reading, from which a sensor counts as slow rather than out of order


def complete_readings(episodes: Sequence[Episode], scaling: Scaling) -> tuple[Episode, np.ndarray]:
    """All rows, standardised and with no reading missing, and which of them lie outside the outages of all sensors."""
    scaled = [scaling.apply(episode) for episode in episodes]
    whole, blank = joined(scaled), [np.isnan(e.sensors).all(axis=1) & bool(e.sensors.shape[1]) for e in scaled]
    longest = _longest_bridge(np.concatenate(blank))
    usable = np.concatenate([~rows | _in_short_runs(np.asarray(rows), longest) for rows in blank])
    if not usable.any():
        raise KmheError("A part of the record has no sensor reading at all. Check the sensor columns.")
    held = pd.DataFrame(whole.inputs).ffill().fillna(0).to_numpy(float)  # as the estimator does it
    return Episode(held, _filled_sensors(scaled, held, usable), whole.states), usable


def runs(flags: ArrayLike) -> np.ndarray:
    """(runs, 2): start and stop of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def stretches(kept: np.ndarray, lengths: Sequence[int]) -> list[slice]:
    """The runs of kept rows, cut where episodes of these lengths end."""
    stops = np.cumsum(lengths)
    return [
        slice(first + start, first + stop)
        for first, last in zip((stops - lengths).tolist(), stops.tolist(), strict=True)
        for start, stop in runs(kept[first:last]).tolist()
    ]


def _longest_bridge(holes: np.ndarray) -> int:
    usual = np.median(np.diff(runs(holes))) if holes.mean() > _SLOW_SHARE and len(runs(holes)) > 8 else 0
    return max(_LONGEST_BRIDGE, 2 * int(usual))


def _in_short_runs(holes: np.ndarray, longest: int) -> np.ndarray:
    short = np.zeros(len(holes), bool)
    for start, stop in runs(holes):
        short[start:stop] = stop - start <= longest and stop - start < len(holes)
    return short


def _filled_sensors(episodes: Sequence[Episode], inputs: Array, usable: np.ndarray) -> Array:
    """Regress each sensor on the others, and in a short hole on its own neighbouring readings too."""
    filled = joined(episodes).sensors
    holes = np.isnan(filled)
    if not holes.any():
        return filled
    rough = [pd.DataFrame(e.sensors).interpolate(limit_direction="both").fillna(0).to_numpy() for e in episodes]
    padded = [np.pad(rows, ((1, 1), (0, 0)), mode="reflect") for rows in rough]
    around = np.concatenate([(rows[:-2] + rows[2:]) / 2 for rows in padded])
    features, count = np.hstack([np.concatenate(rough), around, inputs, np.ones((len(filled), 1))]), holes.shape[1]
    gram_of_all = features[usable].T @ features[usable]
    for sensor in np.flatnonzero(holes.any(axis=0)).tolist():
        absent, short = holes[:, sensor], _in_short_runs(holes[:, sensor], _longest_bridge(holes[:, sensor]))
        gram = gram_of_all - features[absent & usable].T @ features[absent & usable]
        for rows, unused in ((short, [sensor]), (absent & ~short, [sensor, count + sensor])):
            filled[rows, sensor] = features[rows] @ _coefficients(gram, sensor, unused)
    return filled


def _coefficients(gram: Array, target: int, unused: list[int]) -> Array:
    used, coefficients = np.setdiff1d(np.arange(len(gram)), unused), np.zeros(len(gram))
    ridge = (1e-4 * gram[-1, -1] + 1) * np.eye(len(used))
    coefficients[used] = np.linalg.solve(gram[np.ix_(used, used)] + ridge, gram[used, target])
    return coefficients
