"""Fill the gaps in a training record's readings, since a Hankel matrix can have none."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask, true_runs
from kmhe.errors import KmheError
from kmhe.fitting.cleaning.settings import SETTINGS
from kmhe.fitting.ridge import solve_ridge
from kmhe.records.record import Episode, Scaling, join_episodes


def complete_readings(episodes: Sequence[Episode], scaling: Scaling) -> tuple[Episode, Mask]:
    """Join and standardise the episodes, and fill in every missing input and sensor reading.

    Returns:
        The rows, and a mask of the usable ones: those that do not lie in a long outage of all sensors.
    """
    scaled = [scaling.apply(episode) for episode in episodes]
    usable = _usable_rows(scaled)
    if not usable.any():
        raise KmheError("A part of the record has no sensor reading at all. Check the sensor columns.")
    whole = join_episodes(scaled)
    inputs = pd.DataFrame(whole.inputs).ffill().fillna(0).to_numpy(float)  # as the estimator does it
    return Episode(inputs, _impute_sensors(scaled, inputs, usable), whole.states), usable


def stretches(kept: Mask, lengths: Sequence[int]) -> list[slice]:
    """The runs of kept rows, cut where episodes of these lengths end."""
    found = []
    first = 0
    for length in lengths:
        found += [slice(first + run.start, first + run.stop) for run in true_runs(kept[first : first + length])]
        first += length
    return found


def _usable_rows(episodes: Sequence[Episode]) -> Mask:
    if not episodes[0].sensors.shape[1]:
        return np.ones(sum(episode.rows for episode in episodes), bool)
    outages = [np.asarray(np.isnan(episode.sensors).all(axis=1)) for episode in episodes]
    longest = _longest_short_gap(np.concatenate(outages))
    return np.concatenate([~outage | _in_short_gaps(outage, longest) for outage in outages])


def _longest_short_gap(missing: Mask) -> int:
    """In rows. It is longer for a slow sensor, whose gaps are its normal way of working."""
    lengths = [gap.stop - gap.start for gap in true_runs(missing)]
    if missing.mean() > SETTINGS.periodic_gap_share and len(lengths) > SETTINGS.periodic_gap_count:
        return max(SETTINGS.short_gap_rows, SETTINGS.periodic_gap_factor * int(np.median(lengths)))
    return SETTINGS.short_gap_rows


def _in_short_gaps(missing: Mask, longest: int) -> Mask:
    """Which rows lie in a gap of at most `longest` rows that has a reading on at least one side."""
    short = np.zeros(len(missing), bool)
    for gap in true_runs(missing):
        length = gap.stop - gap.start
        short[gap] = length <= longest and length < len(missing)
    return short


def _impute_sensors(episodes: Sequence[Episode], inputs: Array, usable: Mask) -> Array:
    """Regress each sensor on the other channels, and in a short gap on its own neighbouring readings too."""
    sensors = join_episodes(episodes).sensors
    missing = np.isnan(sensors)
    if not missing.any():
        return sensors
    regressors = _regressors(episodes, inputs)
    full_gram = regressors[usable].T @ regressors[usable]
    for sensor in np.flatnonzero(missing.any(axis=0)).tolist():
        gaps = missing[:, sensor]
        gram = full_gram - regressors[gaps & usable].T @ regressors[gaps & usable]  # of the rows in which it was read
        in_short = _in_short_gaps(gaps, _longest_short_gap(gaps))
        in_long = gaps & ~in_short
        own_neighbours = sensors.shape[1] + sensor
        sensors[in_short, sensor] = regressors[in_short] @ _coefficients(gram, sensor, [sensor])
        sensors[in_long, sensor] = regressors[in_long] @ _coefficients(gram, sensor, [sensor, own_neighbours])
    return sensors


def _regressors(episodes: Sequence[Episode], inputs: Array) -> Array:
    """(rows, 2·n_y + n_u + 1) the interpolated sensors, the mean of each one's two neighbours, the inputs, and 1."""
    blocks = []
    for episode in episodes:
        interpolated = pd.DataFrame(episode.sensors).interpolate(limit_direction="both").fillna(0).to_numpy()
        padded = np.pad(interpolated, ((1, 1), (0, 0)), mode="reflect")
        neighbours = (padded[:-2] + padded[2:]) / 2
        blocks.append(np.hstack([interpolated, neighbours]))
    return np.hstack([np.concatenate(blocks), inputs, np.ones((len(inputs), 1))])


def _coefficients(gram: Array, target: int, excluded: list[int]) -> Array:
    """Regress one of the regressors on those that are not excluded. The excluded ones get a zero."""
    used = np.setdiff1d(np.arange(len(gram)), excluded)
    rows = gram[-1, -1]  # since the last regressor is 1
    coefficients = np.zeros(len(gram))
    coefficients[used] = solve_ridge(gram[np.ix_(used, used)], gram[used, target], SETTINGS.ridge_per_row * rows + 1)
    return coefficients
