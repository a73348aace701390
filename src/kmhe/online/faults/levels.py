"""Readings at a level that the plant cannot have, as after a change of unit. The rules are kmhe's own.

The plant may leave its training range too, so being outside that range is not enough. A reading is *implausible* if

    it is absurd    many widths of the range beyond it;
    it has slipped  it fell at once to a hundredth or a thousandth of a value in the range, and has stayed there for
                    longer than the channel ever did in training; or
    it has jumped   a sensor went far out of the range in one step, and no other channel is far out. An input may do
                    that, since it is set.

It is set to NaN before any other check sees it, so the estimate and its variance are those for a missing reading.
All values are in plant units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import any_nonzero, clear
from kmhe.online.faults.flags import IMPLAUSIBLE, SPIKE, Flags
from kmhe.online.faults.settings import FAULTS


@dataclass(frozen=True)
class Level:
    """One channel in the training record, in plant units."""

    low: float
    high: float
    largest_step: float  # from one reading to the next
    patience: tuple[int, ...]  # for each slip factor, the slipped readings running that are still believed

    def __post_init__(self) -> None:
        numbers = (self.low, self.high, self.largest_step, *self.patience)
        if len(self.patience) != len(FAULTS.slip_factors) or not all(abs(number) < 1e300 for number in numbers):
            raise ValueError("a channel has no usable level")


class LevelLimits(NamedTuple):
    """Each array is (channels,) unless noted. In a model without this check, they are empty."""

    low: Array  # of the range in training
    high: Array
    width: Array
    absurd: Array  # (2, channels) below the first and above the second, a reading is absurd
    max_jump: Array  # from one row to the next; infinite for an input
    patience: Array  # (slip factors, channels) the slipped readings running that are still believed


class LevelState(NamedTuple):
    last: Array  # (channels,) the latest reading that was believed; NaN before the first
    size: Array  # (channels,) the magnitude of the latest such reading other than zero
    blank_rows: Array  # (channels,) since the latest reading
    slipped_rows: Array  # (slip factors, channels) readings running that have slipped by each factor
    dropped_rows: Array  # (channels,) readings running that were implausible
    has_passed: Array  # (channels,) 1 if the latest reading was plausible, but dropped for want of a second
    is_dropped: Flags  # (channels,) in this row; it does not outlive a step


def level_limits(levels: Sequence[Level], std: Array, absurd: Array, sensors: int) -> LevelLimits:
    """`levels` and `std` are those of the channels in training."""
    low = np.array([level.low for level in levels], float)
    high = np.array([level.high for level in levels], float)
    width = np.maximum(high - low, std)
    largest_steps = np.array([level.largest_step for level in levels], float)
    max_jump = np.maximum(FAULTS.far_margin * width, FAULTS.jump_factor * largest_steps)
    max_jump[sensors:] = np.inf
    patience = np.array([level.patience for level in levels], float).reshape(len(levels), len(FAULTS.slip_factors))
    return LevelLimits(low, high, width, absurd, max_jump, np.ascontiguousarray(patience.T))


def no_level_limits() -> LevelLimits:
    return level_limits([], np.zeros(0), np.zeros((2, 0)), 0)


def level_state(limits: LevelLimits) -> LevelState:
    channels = len(limits.low)
    return LevelState(
        last=np.full(channels, np.nan),
        size=np.maximum(np.abs(limits.low), np.abs(limits.high)),
        blank_rows=np.zeros(channels),
        slipped_rows=np.zeros(limits.patience.shape),
        dropped_rows=np.zeros(channels),
        has_passed=np.zeros(channels),
        is_dropped=np.zeros(channels, np.uint8),
    )


@compiled_in_place
def _widths_beyond(limits: LevelLimits, channel: int, value: float) -> float:
    """How far a value is out of the range; negative inside it."""
    return max(limits.low[channel] - value, value - limits.high[channel]) / limits.width[channel]


@compiled_in_place
def _mark_doubtful(limits: LevelLimits, state: LevelState, values: Array, first: int) -> None:
    """In `is_dropped`, the few channels to which a rule may apply. With no branch, these loops vectorise."""
    low = limits.low[first:]
    high = limits.high[first:]
    size = state.size[first:]
    blank_rows = state.blank_rows[first:]
    dropped_rows = state.dropped_rows[first:]
    is_doubtful = state.is_dropped[first:]
    for i in range(len(values)):
        value = values[i]
        is_ordinary = (low[i] <= value) & (value <= high[i]) & (abs(value) * FAULTS.slip_fall > size[i])
        is_doubtful[i] = (not is_ordinary) | (blank_rows[i] + dropped_rows[i] > 0)
    for rows in state.slipped_rows:
        slipped_rows = rows[first:]
        for i in range(len(values)):
            is_doubtful[i] |= slipped_rows[i] > 0


@compiled_in_place
def _believe(state: LevelState, values: Array, first: int) -> None:
    """Remember the readings that are to be used."""
    last = state.last[first:]
    size = state.size[first:]
    for i in range(len(values)):
        value = values[i]
        is_read = np.isfinite(value)
        last[i] = value if is_read else last[i]
        # Zero is the same in every unit, so it says nothing of the size.
        size[i] = abs(value) if is_read & (value != 0) else size[i]


@compiled_in_place
def _has_slipped(limits: LevelLimits, state: LevelState, channel: int, value: float, is_input: bool) -> bool:
    """Count the reading towards each slip. A slipped sensor may be rounded to zero, but an input at zero is off."""
    has_slipped = False
    for j in range(len(FAULTS.slip_factors)):
        rows = state.slipped_rows[j]
        beyond = _widths_beyond(limits, channel, value * FAULTS.slip_factors[j])
        if rows[channel]:
            holds = beyond <= FAULTS.slip_margin and (value != 0 or not is_input)
        else:
            holds = beyond <= FAULTS.outside_margin and abs(value) * FAULTS.slip_fall <= state.size[channel]
        rows[channel] = rows[channel] + (value != 0) if holds else 0.0
        has_slipped |= rows[channel] > limits.patience[j, channel]
    return has_slipped


@compiled_in_place
def _has_jumped(limits: LevelLimits, state: LevelState, channel: int, value: float) -> bool:
    """The plant moves on while no reading comes, so the jump that is allowed grows with the blank rows."""
    beyond = _widths_beyond(limits, channel, value)
    if beyond <= FAULTS.far_margin or np.isinf(limits.max_jump[channel]):
        return False
    if state.dropped_rows[channel]:
        return True
    if np.isnan(state.last[channel]):
        return beyond > FAULTS.unseen_jump
    unseen = min(state.blank_rows[channel], FAULTS.unseen_jump) * limits.width[channel]
    return abs(value - state.last[channel]) > limits.max_jump[channel] + unseen


@compiled_in_place
def _needs_second_reading(limits: LevelLimits, state: LevelState, channel: int) -> bool:
    """A signal that passes zero does so in any unit. So after a lasting fault, one plausible reading may be chance."""
    is_lasting = state.dropped_rows[channel] > FAULTS.max_spike_rows
    return is_lasting and _widths_beyond(limits, channel, 0.0) <= FAULTS.outside_margin


@compiled_in_place
def _judge(limits: LevelLimits, state: LevelState, y: Array, u: Array) -> None:
    """Of the doubtful channels. Sensors that jump together, or while another is far out, show the plant moving."""
    jumped = 2  # in `is_dropped`, until the other channels have been seen
    newly_jumped = 0
    believed_far = 0
    for i in range(len(y) + len(u)):
        if not state.is_dropped[i]:
            continue
        state.is_dropped[i] = 0
        value = y[i] if i < len(y) else u[i - len(y)]
        if not np.isfinite(value):
            continue
        had_passed = state.has_passed[i]
        state.has_passed[i] = 0.0
        is_absurd = value < limits.absurd[0, i] or value > limits.absurd[1, i]
        if _has_slipped(limits, state, i, value, i >= len(y)) or is_absurd:
            state.is_dropped[i] = 1
        elif _has_jumped(limits, state, i, value):
            state.is_dropped[i] = jumped
            newly_jumped += state.dropped_rows[i] == 0
        elif _needs_second_reading(limits, state, i) and not had_passed:
            state.is_dropped[i] = 1
            state.has_passed[i] = 1.0
        else:
            believed_far += _widths_beyond(limits, i, value) > FAULTS.vouching_margin
    for i in range(len(y)):
        if state.is_dropped[i] == jumped:
            state.is_dropped[i] = not believed_far and newly_jumped < 2


@compiled_in_place
def _drop(state: LevelState, values: Array, first: int) -> None:
    for i in range(len(values)):
        channel = first + i
        if not np.isfinite(values[i]):
            state.blank_rows[channel] += 1
            continue
        state.blank_rows[channel] = 0.0
        state.dropped_rows[channel] = state.dropped_rows[channel] + 1 if state.is_dropped[channel] else 0.0
        if state.is_dropped[channel]:
            values[i] = np.nan


@compiled_in_place
def drop_implausible(limits: LevelLimits, state: LevelState, y: Array, u: Array) -> None:
    """Set the implausible readings to NaN. `u` is empty in a row that has no inputs."""
    clear(state.is_dropped)
    _mark_doubtful(limits, state, y, 0)
    _mark_doubtful(limits, state, u, len(y))
    if any_nonzero(state.is_dropped):
        _judge(limits, state, y, u)
        _drop(state, y, 0)
        _drop(state, u, len(y))
    _believe(state, y, 0)
    _believe(state, u, len(y))


@compiled_in_place
def flag_implausible(state: LevelState, sensors: int, flags: Flags) -> None:
    """Tell the dropped readings from missing ones. A sensor's first few are spikes, which need no attention."""
    for i in range(len(state.is_dropped)):
        if state.is_dropped[i]:
            is_brief = i < sensors and state.dropped_rows[i] <= FAULTS.max_spike_rows
            flags[i] = SPIKE if is_brief else IMPLAUSIBLE
