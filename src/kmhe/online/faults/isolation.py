"""From the parity residuals to a decision: which channel has an offset, and what to do about it.

A *candidate* is a channel whose offset would explain the residuals. It is flagged, used as it is, and widens the
variance. A lone candidate that other sensors can stand in for is *distrusted*: it is corrected or left out until it
recovers. The package's docstring has the equations.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, any_nonzero, square
from kmhe.online.faults.flags import DISTRUSTED, DRIFT, OUTSIDE, Flags
from kmhe.online.faults.parity import INNOVATION, MEAN, Parity, ParityState, eliminate, fill_tableau, update_means
from kmhe.online.faults.settings import FAULTS

_FLUSH_BELOW = 1e-6  # a decaying variance must reach zero, or every later step would pay for it


@compiled_in_place
def _correct_distrusted(parity: Parity, state: ParityState, y: Array, is_settled: bool, flags: Flags) -> int:
    """Subtract each distrusted sensor's offset, or leave its reading out if that costs less. Returns their number.

    Eliminating them leaves their offsets in the tableau, and the other residuals free of them.
    """
    tableau = state.tableau
    count = 0
    for i in range(len(y)):
        count += state.distrusted[i]
        if state.distrusted[i] and not state.absent[i]:
            eliminate(tableau, i)
    for i in range(len(y)):
        if not state.distrusted[i] or state.absent[i]:
            continue
        offset = tableau[i, MEAN] / tableau[i, i]
        jump = tableau[i, INNOVATION] / tableau[i, i]
        state.offsets[i] += FAULTS.residual_rate * (offset - state.offsets[i])
        lag = offset - state.offsets[i]  # On a ramp, a running mean lags by as much as its own running mean lags it.
        variance = FAULTS.offset_variance_factor / tableau[i, i] + square(lag)
        if abs(jump) > FAULTS.max_innovation * state.thresholds[i]:
            variance += square(jump)
        if abs(offset) < FAULTS.recovered_below * state.thresholds[i]:
            state.distrusted[i] = 0
        elif (
            variance > square(parity.exclusion_threshold[i]) or not is_settled
        ):  # It may have been repaired during a gap.
            y[i] = np.nan
            flags[i] = DISTRUSTED
        else:
            y[i] -= parity.residual_scale[i] * (offset + lag)
            flags[i] = DISTRUSTED
            state.offset_variance[i] = square(parity.residual_scale[i]) * variance
        state.absent[i] = 1
        its_trend = len(flags) + i
        if its_trend < len(tableau):
            eliminate(tableau, its_trend)
    return count


@compiled_in_place
def _test_statistic(state: ParityState, channel: int) -> float:
    """T: by how much an offset in this channel would lower the squared Mahalanobis length of the residuals."""
    return 0.0 if state.absent[channel] else square(state.tableau[channel, MEAN]) / state.tableau[channel, channel]


@compiled_in_place
def _upset_factor(state: ParityState, suspect: int, sensors: int, flags: Flags) -> float:
    """The factor on the threshold of T: the other sensors' mean T once the suspect is eliminated, and at least 1.

    If they disagree among themselves too, it is the plant that has changed.
    """
    tableau = state.tableau
    total = 0.0
    others = 0
    for i in range(len(flags)):
        if i == suspect or state.absent[i]:
            continue
        if flags[i] == OUTSIDE:  # The relations are not known to hold out there.
            return np.inf
        if i < sensors:
            slope = tableau[i, suspect] / tableau[suspect, suspect]
            remainder = tableau[i, MEAN] - slope * tableau[suspect, MEAN]
            total += square(remainder) / (tableau[i, i] - slope * tableau[i, suspect])
            others += 1
    return max(total / max(others, 1), 1.0)


@compiled_in_place
def _isolate(parity: Parity, state: ParityState, y: Array, may_distrust: bool, flags: Flags) -> None:
    """Test the suspect, the channel with the largest T. If it fails, flag all that explain nearly as much."""
    tableau = state.tableau
    offset_variance = state.offset_variance
    suspect = 0
    largest = 0.0
    for i in range(len(flags)):
        statistic = _test_statistic(state, i)
        if statistic > largest:
            suspect = i
            largest = statistic
    widening = 2 - tableau[suspect, suspect]  # With channels eliminated, a relation is less certain than C says.
    threshold = square(widening * state.thresholds[suspect]) * _upset_factor(state, suspect, len(y), flags)
    if largest <= threshold:
        if largest > square(FAULTS.upset_from * state.thresholds[suspect]) and suspect < len(y):
            flags[suspect] = OUTSIDE
        return

    candidates = 0
    for i in range(len(flags)):
        if _test_statistic(state, i) > largest - square(FAULTS.candidate_margin) * threshold:
            offset_variance[i] = square(parity.residual_scale[i] * tableau[i, MEAN] / tableau[i, i])
            flags[i] = DRIFT
            candidates += 1
    for i in range(len(flags)):
        if flags[i] == DRIFT:  # Each is equally likely to be the faulty one.
            offset_variance[i] /= candidates

    if candidates == 1 and may_distrust and parity.has_redundancy[suspect]:
        state.distrusted[suspect] = 1
        state.offsets[suspect] = tableau[suspect, MEAN] / tableau[suspect, suspect]
        offset_variance[len(flags) + suspect] = offset_variance[suspect]  # The estimates have seen it until now.
        offset_variance[suspect] = 0.0
        y[suspect] = np.nan
        flags[suspect] = DISTRUSTED


@compiled_in_place
def check_offsets(parity: Parity, state: ParityState, y: Array, u: Array, rows: int, flags: Flags) -> None:
    """Flag the channels that may have an offset, and correct the distrusted readings in y. `rows` is 1 at a start."""
    past_variance = state.offset_variance[len(flags) :]
    for i in range(len(flags)):
        state.offset_variance[i] = 0.0
        decayed = past_variance[i] * (1 - FAULTS.past_offset_decay)
        past_variance[i] = decayed if past_variance[i] > _FLUSH_BELOW else 0.0
    if update_means(parity, state, y, u, rows, flags):
        fill_tableau(parity, state, y, flags)
        distrusted = _correct_distrusted(parity, state, y, rows > FAULTS.settling_rows, flags)
        max_distrusted = max(len(y) // FAULTS.sensors_per_distrusted, 1)
        _isolate(parity, state, y, distrusted < max_distrusted, flags)


@compiled_in_place
def add_offset_variance(parity: Parity, state: ParityState, variance: Array) -> None:
    """Add to the estimates' variance what uncorrected offsets cause, present and past."""
    if not any_nonzero(state.offset_variance):
        return
    for i in range(len(state.offset_variance)):
        if state.offset_variance[i]:
            add_scaled(variance, state.offset_variance[i], parity.error_per_offset[i])
