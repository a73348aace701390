"""From the parity's residuals to a verdict: which channel is off, and what to do about it. See docs/faults.md."""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, any_nonzero, square
from kmhe.online.faults.monitor import DISTRUSTED, DRIFT, OUTSIDE, Flags
from kmhe.online.faults.parity import (
    CHANGE,
    LARGEST_CHANGE,
    MEAN,
    MEAN_RATE,
    SETTLING_ROWS,
    Parity,
    ParityState,
    eliminate,
    fill_table,
    track,
)

_RIVAL = 0.75  # limits; what a channel may leave unexplained and still be a candidate
_MENDED = 0.5  # limits
_UPSET = 2.0  # limits; worth a flag even where no one channel explains it
_OFFSET_VARIANCE = 4.0  # of an estimated offset, since relations hold less well later than in training
_SENSORS_PER_DISTRUSTED = 4
_FORGETTING = 1 / 128  # of what an offset has left in the estimates


@compiled_in_place
def _follow_distrusted(parity: Parity, state: ParityState, y: Array, is_settled: bool, flags: Flags) -> int:
    """Take each one's offset off its reading, or leave the reading out if that costs less. Returns how many they are.

    Eliminating them leaves their offsets in the table, and the other residuals free of them.
    """
    table, distrusted, absent, count = state.table, state.distrusted, state.absent, 0
    for i in range(len(y)):
        count += distrusted[i]
        if distrusted[i] and not absent[i]:
            eliminate(table, i)
    for i in range(len(y)):
        if distrusted[i] and not absent[i]:
            offset, jump = table[i, MEAN] / table[i, i], table[i, CHANGE] / table[i, i]
            state.offsets[i] += MEAN_RATE * (offset - state.offsets[i])
            lag = offset - state.offsets[i]  # A mean is as far behind a drift as a mean of it is behind the mean.
            doubt = _OFFSET_VARIANCE / table[i, i] + square(lag)
            doubt += square(jump) if abs(jump) > LARGEST_CHANGE * parity.named_at[i] else 0.0
            if abs(offset) < _MENDED * parity.named_at[i]:
                distrusted[i] = 0
            elif doubt > square(parity.left_out_at[i]) or not is_settled:  # It may have been mended during a gap.
                y[i], flags[i] = np.nan, DISTRUSTED
            else:
                y[i], flags[i] = y[i] - parity.unit[i] * (offset + lag), DISTRUSTED
                state.doubt[i] = square(parity.unit[i]) * doubt
            absent[i] = 1
            if len(flags) + i < len(table):
                eliminate(table, len(flags) + i)
    return count


@compiled_in_place
def _explained(state: ParityState, channel: int) -> float:
    """By how much an offset in this channel would lower the squared size of all residuals."""
    return 0.0 if state.absent[channel] else square(state.table[channel, MEAN]) / state.table[channel, channel]


@compiled_in_place
def _leniency(state: ParityState, suspect: int, sensors: int, flags: Flags) -> float:
    """The factor on the squared limit. If the other sensors disagree among themselves too, the plant has changed."""
    table, unrest, others = state.table, 0.0, 0
    for i in range(len(flags)):
        if i != suspect and not state.absent[i]:
            if flags[i] == OUTSIDE:  # The relations are not known to hold out there.
                return np.inf
            if i < sensors:
                share = table[i, suspect] / table[suspect, suspect]
                left = table[i, MEAN] - share * table[suspect, MEAN]
                unrest += square(left) / (table[i, i] - share * table[i, suspect])
                others += 1
    return max(unrest / max(others, 1), 1.0)


@compiled_in_place
def _name_candidates(parity: Parity, state: ParityState, y: Array, has_room: bool, flags: Flags) -> None:
    """The suspect is the channel whose offset explains most. Any that explains nearly as much is named too."""
    table, suspect, most, candidates = state.table, 0, 0.0, 0
    for i in range(len(flags)):
        explained = _explained(state, i)
        if explained > most:
            suspect, most = i, explained
    widening = 2 - table[suspect, suspect]  # Without its best witnesses a relation is less known than it seems.
    limit = square(widening * parity.named_at[suspect]) * _leniency(state, suspect, len(y), flags)
    if most <= limit:
        if most > square(_UPSET * parity.named_at[suspect]) and suspect < len(y):
            flags[suspect] = OUTSIDE
        return
    for i in range(len(flags)):
        if _explained(state, i) > most - square(_RIVAL) * limit:
            state.doubt[i], flags[i] = square(parity.unit[i] * table[i, MEAN] / table[i, i]), DRIFT
            candidates += 1
    for i in range(len(flags)):
        state.doubt[i] /= candidates if flags[i] == DRIFT else 1
    if candidates == 1 and has_room and parity.vouched[suspect]:
        state.distrusted[suspect], state.offsets[suspect] = 1, table[suspect, MEAN] / table[suspect, suspect]
        state.doubt[len(flags) + suspect] = state.doubt[suspect]
        y[suspect], flags[suspect], state.doubt[suspect] = np.nan, DISTRUSTED, 0.0


@compiled_in_place
def check(parity: Parity, state: ParityState, y: Array, u: Array, rows: int, flags: Flags) -> None:
    """Flag the channels that may be off, and mend the readings that are distrusted. `rows` is 1 at a start."""
    now, lately = state.doubt, state.doubt[len(flags) :]
    for i in range(len(flags)):
        now[i], lately[i] = 0.0, lately[i] * (1 - _FORGETTING) * (lately[i] > 1e-6)
    if track(parity, state, y, u, rows, flags):
        fill_table(parity, state, y, flags)
        distrusted = _follow_distrusted(parity, state, y, rows > SETTLING_ROWS, flags)
        _name_candidates(parity, state, y, distrusted < max(len(y) // _SENSORS_PER_DISTRUSTED, 1), flags)


@compiled_in_place
def add_doubt(parity: Parity, state: ParityState, variance: Array) -> None:
    for i in range(len(state.doubt) if any_nonzero(state.doubt) else 0):
        if state.doubt[i]:
            add_scaled(variance, state.doubt[i], parity.effect[i])
