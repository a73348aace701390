"""What the record shows of the levels that each channel can have, for the flag `implausible`."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array, true_runs
from kmhe.fitting.faults.settings import SETTINGS
from kmhe.online.faults.levels import Level
from kmhe.online.faults.settings import FAULTS
from kmhe.records.record import Columns, Episode, join_episodes


def learn_levels(columns: Columns, episodes: Sequence[Episode]) -> dict[str, Level]:
    whole = join_episodes(episodes)
    readings = np.hstack([whole.inputs, whole.sensors])
    return {name: _level_of(values) for name, values in zip(columns.measured, readings.T, strict=True)}


def _level_of(values: Array) -> Level:
    values = values[np.isfinite(values)]
    if not len(values):  # All of its readings are held out.
        values = np.zeros(1)
    low = float(values.min())
    high = float(values.max())
    margin = FAULTS.slip_margin * (high - low)
    non_zero = values[values != 0]
    patience = []
    for factor in FAULTS.slip_factors:
        lowest = (low - margin) / factor
        highest = (high + margin) / factor
        stays = true_runs((lowest <= non_zero) & (non_zero <= highest))
        longest = max((rows.stop - rows.start for rows in stays), default=0)
        # An on/off signal has no reading between zero and its lowest other one.
        can_pass = len(non_zero) > 0 and non_zero.min() <= highest and lowest <= non_zero.max()
        patience.append(SETTINGS.slip_patience_factor * longest + SETTINGS.min_slip_patience if can_pass else 0)
    largest_step = float(np.abs(np.diff(values)).max(initial=0))
    return Level(low, high, largest_step, tuple(patience))
