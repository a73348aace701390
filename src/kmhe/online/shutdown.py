"""Whether the plant stands still, from this row, the earlier ones and the training record. The rules are kmhe's own.

A step sees the sensors y_k and the inputs u_(k−1), in plant units. The plant is

    off      if a sensor is near a zero that it usually avoids, and so are half of all channels, or all read exactly 0.
             The readings are then not used, and the window starts again once the plant runs.
    frozen   if no reading has changed for far longer than ever in training. The readings are still used.

`records/shutdowns.py` finds the shutdowns of a whole training record, with hindsight.
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled, compiled_in_place
from kmhe.online.faults.error_codes import blank_error_codes
from kmhe.online.faults.flags import Flags
from kmhe.online.status import FROZEN, OFF, STARTING
from kmhe.records.record import Scale
from kmhe.records.settings import SHUTDOWNS

STILL_ROWS, WAS_OFF = range(2)  # the entries of `ShutdownState.counts`, as state files hold them


class ShutdownLimits(NamedTuple):
    near_zero: Array  # (channels,) the largest size of a reading that is near zero; −1 if the channel passes zero
    frozen_rows: float  # without a change, from which the plant is frozen


class ShutdownState(NamedTuple):
    last: Array  # (channels,) each one's latest reading
    counts: Indices  # the rows since a reading changed, and 1 if the plant was off in the row before


def shutdown_limits(usual: Scale, longest_still: int | None) -> ShutdownLimits:
    """From the channels' scale in training, and the most rows without a change there, if that is known."""
    size = np.abs(usual.mean)
    avoids_zero = size > SHUTDOWNS.min_mean_over_std * usual.std
    frozen_rows = np.inf
    if longest_still is not None:
        frozen_rows = max(SHUTDOWNS.min_frozen_rows, SHUTDOWNS.frozen_factor * longest_still)
    return ShutdownLimits(np.where(avoids_zero, SHUTDOWNS.near_zero * size, -1.0), float(frozen_rows))


def no_shutdown_limits(channels: int) -> ShutdownLimits:
    return ShutdownLimits(near_zero=np.full(channels, -1.0), frozen_rows=np.inf)


def shutdown_state(channels: int) -> ShutdownState:
    return ShutdownState(last=np.full(channels, np.nan), counts=np.zeros(2, np.int64))


@compiled_in_place
def _count_near_zero(values: Array, limits: Array) -> int:
    count = 0
    for i in range(len(values)):
        count += abs(values[i]) <= limits[i]
    return count


@compiled_in_place
def is_off(limits: ShutdownLimits, y: Array, u_prev: Array) -> bool:
    """It takes two channels, so that one dead sensor is no shutdown."""
    near_zero = _count_near_zero(y, limits.near_zero)
    if not near_zero:
        return False
    near_zero += _count_near_zero(u_prev, limits.near_zero[len(y) :])
    zeros = 0
    readings = 0
    for values in (y, u_prev):
        for value in values:
            zeros += value == 0
            readings += not np.isnan(value)
    return 2 * near_zero >= max(len(limits.near_zero), 4) or zeros >= max(readings, 2)


@compiled_in_place
def _take_readings(values: Array, last: Array) -> int:
    """Update `last`. Returns 1 if a reading has changed, 0 if none has, and −1 if there is none."""
    is_read = False
    has_changed = False
    for i in range(len(values)):  # With no branch, it vectorises.
        value = values[i]
        is_missing = np.isnan(value)
        is_read |= not is_missing
        has_changed |= (not is_missing) & (value != last[i])
        last[i] = last[i] if is_missing else value
    return int(has_changed) if is_read else -1


@compiled_in_place
def watch_plant(limits: ShutdownLimits, state: ShutdownState, y: Array, u_prev: Array) -> int:
    """Take a row, and return its bits OFF and FROZEN. The readings of a plant that is off are set to NaN.

    For the first row after the plant was off, it returns STARTING instead. That row is then to be given again.
    """
    counts = state.counts
    is_now_off = is_off(limits, y, u_prev)
    if counts[WAS_OFF] and not is_now_off:
        counts[WAS_OFF] = 0
        return STARTING

    if _take_readings(u_prev, state.last[len(y) :]) > 0:  # That change belongs to the row before.
        counts[STILL_ROWS] = 0
    counts[STILL_ROWS] = 0 if _take_readings(y, state.last) else counts[STILL_ROWS] + 1
    outcome = FROZEN if counts[STILL_ROWS] >= limits.frozen_rows else 0
    if not is_now_off:
        return outcome

    for i in range(len(y)):
        y[i] = np.nan
    if counts[WAS_OFF]:
        for i in range(len(u_prev)):
            u_prev[i] = np.nan
    counts[WAS_OFF] = 1
    return outcome | OFF


@compiled
def watch_rows(
    limits: ShutdownLimits, state: ShutdownState, error_codes: Array, y: Array, u_prev: Array, outcomes: Flags
) -> None:
    """`watch_plant` for many rows as a step sees them, with no estimate."""
    k = 0
    while k < len(outcomes):
        blank_error_codes(error_codes, y[k], u_prev[k])
        outcomes[k] = watch_plant(limits, state, y[k], u_prev[k])
        k += outcomes[k] != STARTING
