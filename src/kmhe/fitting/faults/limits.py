"""What a healthy sensor and normal operation look like: the thresholds behind `status`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.online.engine import Engine
from kmhe.online.faults.monitor import RANGE_MARGIN
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode, joined

_SHORTEST_STUCK_RUN = 8
_MOST_LEEWAY = 10.0
_PROBED_ROWS = 64


def disagreement_limits(replays: Sequence[Array]) -> tuple[Array, Array]:
    """Each sensor's usual disagreement and the limit of a spike, wide enough for every replay."""
    tables = [pd.DataFrame(rows[~np.isnan(rows).all(axis=1)]) for rows in replays]
    usual = np.fmax.reduce([np.sqrt((table**2).mean()).to_numpy() for table in tables])
    usual = np.maximum(np.nan_to_num(usual, nan=np.inf), 1e-3)
    return usual, np.fmax.reduce([8 * usual, *(3 * table.abs().quantile(0.999).to_numpy() for table in tables)])


def stuck_limits(episodes: Sequence[Episode]) -> Array:
    repeats = [_longest_repeat(column) for column in joined(episodes).sensors.T]
    return np.maximum(3.0 * np.array(repeats, float), _SHORTEST_STUCK_RUN)


def _longest_repeat(values: Array) -> int:
    values = values[~np.isnan(values)]
    return int(np.diff(np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)).max(initial=1)) - 1


def leeway(model: Fitted, episodes: Sequence[Episode], error: Array) -> Array:
    """(channels,) from 1 to 10: how many tenths of its range a channel must move to shift an estimate by `error`.

    A channel that hardly moves the estimates is worth a flag only when it is that much further off. In plant units.
    """
    longest, sensors = max(episodes, key=lambda episode: episode.rows), len(model.columns.sensors)
    probe = np.hstack([longest.sensors, longest.inputs])[longest.rows // 2 :][:_PROBED_ROWS]

    def estimates(rows: Array) -> Array:
        return Engine(model).run(rows[:, sensors:], rows[:, :sensors]).x

    plain, steps = estimates(probe), np.diag(RANGE_MARGIN * np.ptp(_ranges(episodes), axis=0))
    shifts = np.array([np.max(np.abs(estimates(probe + step) - plain).mean(axis=0) / error) for step in steps])
    return 1 / np.clip(shifts, 1 / _MOST_LEEWAY, 1)


def normal_ranges(episodes: Sequence[Episode], leeway: Array) -> Array:
    """(2, channels) in plant units: the record's range, widened so that `outside` begins `leeway` tenths beyond it."""
    ranges = _ranges(episodes)
    return ranges + np.ptp(ranges, axis=0) * RANGE_MARGIN * (leeway - 1) / (1 + 2 * RANGE_MARGIN) * [[-1], [1]]


def _ranges(episodes: Sequence[Episode]) -> Array:
    whole = joined(episodes)
    channels = np.hstack([whole.sensors, whole.inputs])
    return np.array([np.fmin.reduce(channels), np.fmax.reduce(channels)])
