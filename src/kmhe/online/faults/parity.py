"""How far each channel is from the relations that held among the sensors and inputs in training.

A sensor's *residual* is its reading less what the other channels, and the channels' *trends*, predict for it. A trend
is a value less its running mean. Neither the sensor's own earlier level nor the estimate enters, since both would
follow a slow drift and hide it. An input's residual is the offset in it that would best explain those of the sensors.
Each is scaled so that its running mean has a usual size of one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array
from kmhe.jit import compiled, compiled_in_place
from kmhe.mhe.algebra import add_scaled, copy
from kmhe.mhe.tiles import multiply, tiled
from kmhe.online.faults.monitor import MISSING, Flags

MEAN_RATE, TREND_RATE = 1 / 8, 1 / 4
SETTLING_ROWS = 12  # after a start, until the trends can be used
LARGEST_CHANGE = 3.0  # limits; so one wild reading cannot pass a limit, and four can
MEAN, CHANGE = -2, -1  # the last columns of the table
LEAST_ROOTED = 0.01  # below which a root goes on as a straight line
_TINY = 1e-6  # the variance that is left to a residual which others determine


class Parity(NamedTuple):
    """A model without this check has no channels. Channels are the sensors, then the inputs.

    The features are a one, the inputs, the sensors, the inputs' trends and, in some models, the sensors' trends; the
    bends are in that order too. The residuals are those of the channels, then those of any sensors' trends, which
    serve only to do without a sensor.
    """

    bends: Array  # rows a, b, c: a channel v enters as 2c·(√(a·v + b) − 1), which is straight if a is tiny
    weights: NDArray[np.float32]  # (residuals, features)
    overlap: Array  # the residuals' correlation, which is also how an offset in one channel shows in all
    unit: Array  # (channels,) the offset, in standardised units, that makes a residual of one
    named_at: Array  # the running mean of a residual that is too large
    vouched: Array  # 1 for a sensor that may be distrusted, since others can vouch for the plant
    left_out_at: Array  # the doubt about its offset from which the estimates are better without it
    effect: Array  # (2·channels, n_x): the mean square error from an offset of one, then what it leaves once ended

    def tiled(self) -> "Parity":
        """As compiled code takes it."""
        return self._replace(weights=tiled(self.weights))


class ParityState(NamedTuple):
    levels: Array  # (channels,) the running means behind the trends
    freshness: Array  # the weight of each of those, which fades while its channel is absent
    means: Array  # of the residuals
    distrusted: Flags  # (channels,)
    offsets: Array  # the running mean of a distrusted sensor's offset, in its units
    doubt: Array  # (2·channels,) the mean square offset that is in each now, then that which was until lately
    # The rest does not outlive a step.
    absent: Flags  # (residuals,)
    values: Array  # the newest inputs, then the readings
    features: NDArray[np.float32]
    change: Array  # the residuals less their means
    table: Array  # columns: `overlap`, the means and the change, with some residuals eliminated


def no_parity() -> Parity:
    vector, matrix = np.zeros(0), np.zeros((0, 0))
    return Parity(matrix, matrix.astype(np.float32), matrix, vector, vector, vector, vector, matrix)


def parity_state(parity: Parity) -> ParityState:
    channels, residuals = len(parity.unit), len(parity.overlap)
    return ParityState(
        levels=np.zeros(channels),
        freshness=np.zeros(channels),
        means=np.zeros(residuals),
        distrusted=np.zeros(channels, np.uint8),
        offsets=np.zeros(channels),
        absent=np.zeros(residuals, np.uint8),
        doubt=np.zeros(2 * channels),
        values=np.zeros(channels),
        features=np.ones(1 + 2 * channels, np.float32),
        change=np.zeros(residuals),
        table=np.zeros((residuals, residuals + 2)),
    )


@compiled_in_place
def eliminate(table: Array, residual: int) -> None:
    """One step of Gauss-Jordan: the others become what they would be without this one's signal."""
    for i in range(len(table)):
        if i != residual:
            add_scaled(table[i], -table[i, residual] / table[residual, residual], table[residual])


@compiled_in_place
def _fill_features(parity: Parity, state: ParityState, y: Array, u: Array) -> bool:
    """Returns whether a reading is absent. Its features are then zero."""
    bends, values, levels, freshness, holes = parity.bends, state.values, state.levels, state.freshness, False
    now, trends = state.features[1:], state.features[1 + len(values) :]
    copy(u, values)
    copy(y, values[len(u) :])
    for i in range(len(values)):
        rooted = bends[0, i] * values[i] + bends[1, i]
        root = np.sqrt(max(rooted, LEAST_ROOTED))
        values[i] = bends[2, i] * (root + rooted / root - 2)
    for i in range(len(values)):
        value, level, weight, absent = values[i], levels[i], freshness[i], np.isnan(values[i])
        trend = 0.0 if absent else weight * (value - level)
        now[i], trends[i] = 0.0 if absent else value, trend
        levels[i] = level if absent else value - trend
        freshness[i] = (1 - TREND_RATE) * (weight * (weight > 1e-9) if absent else 1.0)
        holes |= absent
    return holes


@compiled_in_place
def fill_table(parity: Parity, state: ParityState, y: Array, flags: Flags) -> None:
    """With what is absent eliminated."""
    table, channels = state.table, len(flags)
    for i in range(len(table)):
        copy(parity.overlap[i], table[i])
        table[i, i] += _TINY
        table[i, MEAN], table[i, CHANGE] = state.means[i], state.change[i]
        state.absent[i] = flags[i] == MISSING if len(y) <= i < channels else np.isnan(y[i % channels])
    for i in range(len(table)):
        if state.absent[i]:
            eliminate(table, i)


@compiled_in_place
def _stand_in_for_absent(parity: Parity, state: ParityState, y: Array, flags: Flags) -> None:
    """Make the change that of a row in which each absent channel has moved as the trusted ones say."""
    table = state.table
    fill_table(parity, state, y, flags)
    for i in range(len(y)):
        if state.distrusted[i] and not state.absent[i]:
            eliminate(table, i)
    for i in range(len(table)):
        if state.absent[i]:
            add_scaled(state.change, -table[i, CHANGE] / table[i, i], parity.overlap[i])


@compiled_in_place
def track(parity: Parity, state: ParityState, y: Array, u: Array, rows: int, flags: Flags) -> bool:
    """Take a row into the means; an absent channel keeps its offset. Returns whether one may be off."""
    features, means, change, limits, n_y = state.features, state.means, state.change, parity.named_at, len(y)
    for i in range(len(flags) if rows <= 2 else 0):  # The first input comes with the second row.
        state.freshness[i] = 0.0
    holes = _fill_features(parity, state, y, u)
    multiply(parity.weights, features[: 1 + len(means) + len(u)], change)
    for i in range(len(means)):
        change[i] = change[i] - means[i] if rows > SETTLING_ROWS else 0.0
    for flag in flags[n_y:]:
        holes |= flag == MISSING
    if holes:
        _stand_in_for_absent(parity, state, y, flags)
    wild, excess, notable = False, 1.0, holes
    for i in range(len(limits)):
        wild |= abs(change[i]) > LARGEST_CHANGE * limits[i]
    for i in range(len(limits) if wild else 0):  # All are cut by one factor, since their ratios tell which is off.
        excess = max(excess, abs(change[i]) / max(LARGEST_CHANGE * limits[i], abs(means[i])))
    add_scaled(means, MEAN_RATE / excess, change)
    for i in range(len(limits)):
        notable |= (abs(means[i]) > limits[i]) | (state.distrusted[i] > 0)
    return notable


@compiled
def track_rows(parity: Parity, state: ParityState, y: Array, u_prev: Array, flags: Flags, means: Array) -> None:
    """The channels' means after each row of one episode."""
    for k in range(len(y)):
        track(parity, state, y[k], u_prev[k], k + 1, flags)
        copy(state.means[: len(flags)], means[k])
