"""Faults: errors beyond the usual range of their kind.

A fault's shape is not known, so it is not taken off. The sensor is left out if others can stand in for it and no other
channel could be the cause, and otherwise it is only named. While it is left out, its offset from the value that stands
in for it tells when it has been mended.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import clamp, square
from kmhe.online.faults.flags import DISTRUSTED, DRIFT, OK, Flags, is_read
from kmhe.online.faults.settings import FAULTS
from kmhe.online.instruments.blurring import cavity_variance, given_other
from kmhe.online.instruments.correction import usual_range
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.state import FILLED, READ, ROWS, USED, InstrumentScratch, InstrumentState


@compiled_in_place
def _measure_offset(constants: InstrumentConstants, state: InstrumentState, channel: int) -> None:
    rows = state.unused[ROWS, channel]
    state.offsets[channel] = 0.0
    if rows > INSTRUMENTS.max_absent_share * state.counts[FILLED] and constants.levels[channel]:
        offset = (state.unused[READ, channel] - state.unused[USED, channel]) / rows
        state.offsets[channel] = state.applied[channel] + offset / constants.levels[channel]


@compiled_in_place
def _is_mended(constants: InstrumentConstants, state: InstrumentState, channel: int) -> bool:
    offset = state.offsets[channel]
    if offset and constants.is_gain[channel]:  # A wrong gain shows less while the signal is low.
        level = state.unused[USED, channel] / state.unused[ROWS, channel] - constants.zeros[channel]
        offset /= clamp(level / constants.levels[channel], INSTRUMENTS.min_level, 1.0)
    has_shrunk = offset / state.named_errors[channel] < INSTRUMENTS.mended_below
    return bool(has_shrunk or abs(offset) < usual_range(constants, state, channel))


@compiled_in_place
def _name_rivals(
    constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch, channel: int
) -> int:
    """Flag the other channels that could be the faulty one instead, and return their number."""
    rivals = 0
    for i in range(len(state.errors)):
        is_candidate = i != channel and constants.levels[i] != 0 and state.offsets[i] == 0
        information, score = given_other(scratch.tableau, channel, i)
        variance = 1 / information - state.prior[channel]
        if is_candidate and square(score / information) < square(INSTRUMENTS.rival_score) * variance:
            state.faults[i] = DRIFT
            rivals += 1
    return rivals


@compiled_in_place
def name_faults(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> None:
    """Set the flags for the next block, and the offsets of distrusted sensors. The tableau must be the filter's."""
    room = max(len(scratch.raw) // FAULTS.sensors_per_distrusted, 1)
    for i in range(len(state.errors)):
        _measure_offset(constants, state, i)
        if state.faults[i] == DISTRUSTED and not _is_mended(constants, state, i):
            room -= 1
        else:
            state.faults[i] = OK
    for i in range(len(state.errors)):
        error = state.errors[i]
        is_large = abs(error) > max(usual_range(constants, state, i), INSTRUMENTS.min_fault)
        is_certain = square(error) > square(INSTRUMENTS.fault_score) * cavity_variance(scratch.tableau, state.prior, i)
        if is_large and is_certain and not state.offsets[i]:
            state.faults[i] = DRIFT
            rivals = _name_rivals(constants, state, scratch, i)
            if i < len(scratch.raw) and constants.may_leave_out[i] and room > 0 and not rivals:
                state.faults[i] = DISTRUSTED
                state.named_errors[i] = error
                state.offsets[i] = error
                room -= 1


@compiled_in_place
def set_faults_aside(state: InstrumentState, y: Array, flags: Flags) -> None:
    """Flag the faulty channels, and leave out those that are distrusted. An earlier check's flag goes first."""
    for i in range(len(flags)):
        if state.faults[i] and is_read(flags[i]):
            flags[i] = state.faults[i]
            if flags[i] == DISTRUSTED:
                y[i] = np.nan
