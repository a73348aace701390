"""Parity residuals: how far each channel is from the relations that held among the channels in training.

A sensor's *residual* is its reading less what the other channels, and the channels' *trends*, predict for it. A trend
is a value less its running mean. Neither the sensor's own earlier level nor the estimate enters, since both would
follow a slow drift and hide it. An input's residual is the offset in it that would best explain those of the sensors.
Each residual is scaled so that its running mean has a usual size of one. The package's docstring has the equations.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array
from kmhe.jit import compiled, compiled_in_place
from kmhe.mhe.algebra import add_scaled, copy
from kmhe.mhe.tiles import multiply, to_tiles
from kmhe.online.faults.flags import MISSING, Flags
from kmhe.online.faults.settings import FAULTS

# The last two columns of `ParityState.tableau`.
MEAN = -2
INNOVATION = -1
_JITTER = 1e-6  # on the diagonal of C, so that a residual which others determine keeps a variance
_FLUSH_BELOW = 1e-9  # a decaying value would end up denormal, which is slow


class Parity(NamedTuple):
    """The fitted relations. In a model without them, every array is empty.

    The features φ are a one, the inputs, the sensors, the inputs' trends and, in some models, the sensors' trends.
    The residuals are those of the channels, then those of any sensors' trends, which serve only to do without a sensor.
    """

    # (3, channels), inputs first: a, b, c. A value v enters as 2c·(√(a·v + b) − 1), which is linear if a is tiny.
    power_transform: Array
    weights: NDArray[np.float32]  # W, (residuals, features)
    residual_correlation: Array  # C, (residuals, residuals)
    residual_scale: Array  # (channels,) the offset, in standardised units, that makes a residual of one
    alarm_threshold: Array  # (channels,) the size of m from which a channel is flagged
    has_redundancy: Array  # (channels,) 1 for a sensor that may be distrusted, since others can stand in for it
    exclusion_threshold: Array  # (channels,) the standard error of b̂ from which the sensor is better left out
    error_per_offset: Array  # (2·channels, n_x) the error variance from a unit offset, then what it leaves behind

    def to_tiles(self) -> "Parity":
        """As compiled code takes it."""
        return self._replace(weights=to_tiles(self.weights))


class ParityState(NamedTuple):
    levels: Array  # (channels,), inputs first: the running means that trends are measured from
    level_weights: Array  # (channels,) the weight of each of those, which decays while its channel is absent
    means: Array  # m, (residuals,)
    distrusted: Flags  # (channels,)
    offsets: Array  # (channels,) the running mean of b̂, for a distrusted sensor
    offset_variance: Array  # (2·channels,) the mean square offset that is in each now, then that which was lately
    thresholds: Array  # (channels,) `Parity.alarm_threshold`, or more where self-calibration takes such offsets off
    # The rest does not outlive a step.
    absent: Flags  # (residuals,) those that have been eliminated
    values: Array  # (channels,) the newest inputs, then the readings
    features: NDArray[np.float32]  # φ
    innovation: Array  # r − m, (residuals,)
    tableau: Array  # [C | m | r − m], on which `eliminate` works


def no_parity() -> Parity:
    vector = np.zeros(0)
    matrix = np.zeros((0, 0))
    return Parity(
        power_transform=matrix,
        weights=matrix.astype(np.float32),
        residual_correlation=matrix,
        residual_scale=vector,
        alarm_threshold=vector,
        has_redundancy=vector,
        exclusion_threshold=vector,
        error_per_offset=matrix,
    )


def parity_state(parity: Parity) -> ParityState:
    channels = len(parity.residual_scale)
    residuals = len(parity.residual_correlation)
    return ParityState(
        levels=np.zeros(channels),
        level_weights=np.zeros(channels),
        means=np.zeros(residuals),
        distrusted=np.zeros(channels, np.uint8),
        offsets=np.zeros(channels),
        offset_variance=np.zeros(2 * channels),
        thresholds=parity.alarm_threshold.copy(),
        absent=np.zeros(residuals, np.uint8),
        values=np.zeros(channels),
        features=np.ones(1 + 2 * channels, np.float32),
        innovation=np.zeros(residuals),
        tableau=np.zeros((residuals, residuals + 2)),
    )


@compiled_in_place
def eliminate(tableau: Array, pivot: int) -> None:
    """One step of Gauss-Jordan elimination: the other residuals become what they would be without this one's signal."""
    for i in range(len(tableau)):
        if i != pivot:
            add_scaled(tableau[i], -tableau[i, pivot] / tableau[pivot, pivot], tableau[pivot])


@compiled_in_place
def fill_tableau(parity: Parity, state: ParityState, y: Array, flags: Flags) -> None:
    """Fill the tableau, and eliminate the residuals of absent channels and of their trends."""
    tableau = state.tableau
    channels = len(flags)
    for i in range(len(tableau)):
        copy(parity.residual_correlation[i], tableau[i])
        tableau[i, i] += _JITTER
        tableau[i, MEAN] = state.means[i]
        tableau[i, INNOVATION] = state.innovation[i]
        is_input = len(y) <= i < channels
        state.absent[i] = flags[i] == MISSING if is_input else np.isnan(y[i % channels])
    for i in range(len(tableau)):
        if state.absent[i]:
            eliminate(tableau, i)


@compiled_in_place
def _fill_features(parity: Parity, state: ParityState, y: Array, u: Array) -> bool:
    """Fill φ and update the levels. Returns whether a reading is absent; its features are then zero."""
    transform = parity.power_transform
    values = state.values
    copy(u, values)
    copy(y, values[len(u) :])
    for i in range(len(values)):
        radicand = transform[0, i] * values[i] + transform[1, i]
        root = np.sqrt(max(radicand, FAULTS.min_radicand))
        values[i] = transform[2, i] * (root + radicand / root - 2)
    present = state.features[1:]
    trends = state.features[1 + len(values) :]
    any_absent = False
    for i in range(len(values)):  # With no branch, it vectorises.
        value = values[i]
        level = state.levels[i]
        weight = state.level_weights[i]
        is_absent = np.isnan(value)
        trend = 0.0 if is_absent else weight * (value - level)
        present[i] = 0.0 if is_absent else value
        trends[i] = trend
        state.levels[i] = level if is_absent else value - trend
        old_weight = weight if weight > _FLUSH_BELOW else 0.0
        state.level_weights[i] = (1 - FAULTS.trend_rate) * (old_weight if is_absent else 1.0)
        any_absent |= is_absent
    return any_absent


@compiled_in_place
def _impute_absent(parity: Parity, state: ParityState, y: Array, flags: Flags) -> None:
    """Make the innovation that of a row in which each absent channel has moved as the trusted ones predict."""
    tableau = state.tableau
    fill_tableau(parity, state, y, flags)
    for i in range(len(y)):
        if state.distrusted[i] and not state.absent[i]:
            eliminate(tableau, i)
    for i in range(len(tableau)):
        if state.absent[i]:
            add_scaled(state.innovation, -tableau[i, INNOVATION] / tableau[i, i], parity.residual_correlation[i])


@compiled_in_place
def update_means(parity: Parity, state: ParityState, y: Array, u: Array, rows: int, flags: Flags) -> bool:
    """Take a row into m. An absent channel keeps its offset. `rows` is 1 at a start.

    Returns whether isolation has work to do: a mean is over its threshold, or a channel is absent or distrusted.
    """
    means = state.means
    innovation = state.innovation
    thresholds = state.thresholds
    if rows <= 2:  # The first input comes with the second row.
        for i in range(len(flags)):
            state.level_weights[i] = 0.0
    any_absent = _fill_features(parity, state, y, u)
    multiply(parity.weights, state.features[: 1 + len(means) + len(u)], innovation)
    for i in range(len(means)):
        innovation[i] = innovation[i] - means[i] if rows > FAULTS.settling_rows else 0.0
    for flag in flags[len(y) :]:
        any_absent |= flag == MISSING
    if any_absent:
        _impute_absent(parity, state, y, flags)

    is_too_large = False
    for i in range(len(thresholds)):
        is_too_large |= abs(innovation[i]) > FAULTS.max_innovation * thresholds[i]
    excess = 1.0
    if is_too_large:  # All are cut by one factor, since their ratios tell which channel is off.
        for i in range(len(thresholds)):
            allowed = max(FAULTS.max_innovation * thresholds[i], abs(means[i]))
            excess = max(excess, abs(innovation[i]) / allowed)
    add_scaled(means, FAULTS.residual_rate / excess, innovation)

    needs_isolation = any_absent
    for i in range(len(thresholds)):
        needs_isolation |= (abs(means[i]) > thresholds[i]) | (state.distrusted[i] > 0)
    return needs_isolation


@compiled
def track_rows(parity: Parity, state: ParityState, y: Array, u_prev: Array, flags: Flags, means: Array) -> None:
    """Fill `means`, (rows, channels), with m after each row of one episode. Fitting sets the thresholds by it."""
    for k in range(len(y)):
        update_means(parity, state, y[k], u_prev[k], k + 1, flags)
        copy(state.means[: len(flags)], means[k])
