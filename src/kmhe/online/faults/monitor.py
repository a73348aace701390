"""Checks of each channel on its own: missing, stuck or out of range, and a large leave-one-out residual."""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import clamp
from kmhe.online.faults.flags import DISTRUSTED, DRIFT, MISSING, OK, OUTSIDE, SPIKE, STUCK, Flags
from kmhe.online.faults.settings import FAULTS


class Limits(NamedTuple):
    """What was normal in the training record, in standardised units. An infinite limit switches its check off."""

    low: Array  # (channels,)
    high: Array  # (channels,)
    spike: Array  # (sensors,) of the leave-one-out residual
    drift: Array  # (sensors,) of its running mean; infinite in a model that has a `Parity`
    stuck: Array  # (sensors,) of the number of repeated readings
    rests: Array = np.zeros((0, 0))  # (n, sensors) values at which a sensor may stay for any time; inf is none


class MonitorState(NamedTuple):
    last_values: Array  # (channels,)
    repeats: Array  # (sensors,) rows since the reading changed
    spike_rows: Array  # (sensors,) rows running in which it was rejected as a spike
    mean_loo_residual: Array  # (sensors,)
    loo_residual: Array  # (sensors,) of the newest reading, in standard deviations


def no_limits(sensors: int, inputs: int) -> Limits:
    return Limits(
        low=np.full(sensors + inputs, -np.inf),
        high=np.full(sensors + inputs, np.inf),
        spike=np.full(sensors, np.inf),
        drift=np.full(sensors, np.inf),
        stuck=np.full(sensors, np.inf),
    )


def monitor_state(sensors: int, inputs: int) -> MonitorState:
    return MonitorState(
        last_values=np.zeros(sensors + inputs),
        repeats=np.zeros(sensors),
        spike_rows=np.zeros(sensors),
        mean_loo_residual=np.zeros(sensors),
        loo_residual=np.zeros(sensors),
    )


@compiled_in_place
def _is_beyond(value: float, low: float, high: float, widths: float) -> bool:
    margin = widths * max(high - low, 1.0)
    return (value < low - margin) | (value > high + margin)


@compiled_in_place
def is_outside(limits: Limits, channel: int, value: float) -> bool:
    return _is_beyond(value, limits.low[channel], limits.high[channel], FAULTS.outside_margin)


@compiled_in_place
def _all_in_range(values: Array, low: Array, high: Array) -> bool:
    in_range = True
    for i in range(len(values)):
        in_range &= np.isfinite(values[i]) & (not _is_beyond(values[i], low[i], high[i], FAULTS.outside_margin))
    return in_range


@compiled_in_place
def _all_differ(values: Array, before: Array) -> bool:
    differ = True
    for i in range(len(values)):
        differ &= values[i] != before[i]
    return differ


@compiled_in_place
def _is_at_rest(limits: Limits, sensor: int, value: float) -> bool:
    is_at_rest = False
    for rests in limits.rests:
        is_at_rest |= abs(value - rests[sensor]) < FAULTS.rest_tolerance
    return is_at_rest


@compiled_in_place
def screen_sensors(limits: Limits, cycles: Indices, state: MonitorState, raw: Array, y: Array, flags: Flags) -> None:
    """Flag the readings y, and set to NaN those that cannot be true or are not new. `raw` has them uncorrected.

    A slow sensor reads once in a cycle of several rows. It is not flagged for being blank or held in between.
    """
    low = limits.low
    high = limits.high
    last_values = state.last_values
    repeats = state.repeats
    if _all_in_range(y, low, high) and _all_differ(raw, last_values):  # As in most rows. These loops vectorise.
        for i in range(len(y)):
            last_values[i] = raw[i]
            repeats[i] = 0
            flags[i] = OK
        return
    stuck_count = 0
    for i in range(len(y)):
        is_slow = cycles[i] > 1
        if not np.isfinite(y[i]):
            if is_slow:
                repeats[i] += 1
            y[i] = np.nan
            flags[i] = OK if is_slow and repeats[i] < cycles[i] else MISSING
            continue
        repeats[i] = repeats[i] + 1 if raw[i] == last_values[i] else 0
        last_values[i] = raw[i]
        if is_slow and int(repeats[i]) % cycles[i] and repeats[i] <= limits.stuck[i]:  # held within its cycle
            y[i] = np.nan
            flags[i] = OK
        elif _is_beyond(y[i], low[i], high[i], FAULTS.absurd_margin):
            y[i] = np.nan
            flags[i] = SPIKE
        elif repeats[i] > limits.stuck[i] and not _is_at_rest(limits, i, raw[i]):
            flags[i] = STUCK
            stuck_count += 1
        else:
            flags[i] = OUTSIDE if _is_beyond(y[i], low[i], high[i], FAULTS.outside_margin) else OK
    if 0 < 2 * stuck_count <= len(y):  # If most sensors stand still, so may the plant, and they are used.
        for i in range(len(y)):
            if flags[i] == STUCK:
                y[i] = np.nan


@compiled_in_place
def screen_inputs(limits: Limits, state: MonitorState, u: Array, flags: Flags) -> None:
    """Flag the inputs. One that is missing or absurd is replaced by its last value, at first the training mean."""
    sensors = len(flags) - len(u)
    low = limits.low[sensors:]
    high = limits.high[sensors:]
    last_values = state.last_values[sensors:]
    input_flags = flags[sensors:]
    for i in range(len(u)):
        if np.isfinite(u[i]):
            input_flags[i] = OUTSIDE if _is_beyond(u[i], low[i], high[i], FAULTS.outside_margin) else OK
            if not _is_beyond(u[i], low[i], high[i], FAULTS.absurd_margin):
                last_values[i] = u[i]
        else:
            input_flags[i] = MISSING
        u[i] = last_values[i]


@compiled_in_place
def find_spike(limits: Limits, state: MonitorState, widening: float, flags: Flags) -> int:
    """The sensor with the largest leave-one-out residual, if that is over `widening` times its limit; else −1.

    A sensor that is flagged as drifting is never a spike. The candidates for a drift would be rejected in turn, and
    the estimate would jump between them.
    """
    residuals = state.loo_residual
    any_over_limit = False
    for i in range(len(residuals)):
        any_over_limit |= abs(residuals[i]) > widening * limits.spike[i]
    if not any_over_limit:
        return -1
    worst = -1
    largest = 0.0
    for i in range(len(residuals)):
        if abs(residuals[i]) > largest and state.spike_rows[i] < FAULTS.max_spike_rows:
            worst = i
            largest = abs(residuals[i])
    is_spike = worst >= 0 and flags[worst] != DRIFT and largest > widening * limits.spike[worst]
    return worst if is_spike else -1


@compiled_in_place
def restore_spikes(limits: Limits, readings: Array, y: Array, flags: Flags) -> None:
    """Put the readings that were rejected as spikes back, except for absurd ones, and flag them as `outside`."""
    for i in range(len(y)):
        reading = readings[i]
        if flags[i] == SPIKE and not _is_beyond(reading, limits.low[i], limits.high[i], FAULTS.absurd_margin):
            y[i] = reading
            flags[i] = OUTSIDE


@compiled_in_place
def _is_used(reading: float, flag: int) -> bool:
    return (not np.isnan(reading)) & (flag != SPIKE) & (flag != STUCK)


@compiled_in_place
def _is_lasting(mean_residual: float, limit: float, spike_rows: float) -> bool:
    return (abs(mean_residual) > limit) | (spike_rows >= FAULTS.max_spike_rows)


@compiled_in_place
def flag_lasting_residuals(limits: Limits, state: MonitorState, y: Array, flags: Flags) -> None:
    """Flag as drifting a sensor whose leave-one-out residual stays large. It is still used, as it may be right."""
    means = state.mean_loo_residual
    spike_rows = state.spike_rows
    any_lasting = False
    for i in range(len(means)):  # With no branch, it vectorises.
        residual = state.loo_residual[i]
        limit = limits.spike[i]
        is_used = _is_used(y[i], flags[i])
        means[i] += FAULTS.drift_rate * (clamp(residual, -limit, limit) - means[i]) if is_used else 0.0
        is_normal = is_used & (abs(residual) <= limit)
        spike_rows[i] = 0.0 if is_normal else spike_rows[i] + (flags[i] == SPIKE)
        any_lasting |= _is_lasting(means[i], limits.drift[i], spike_rows[i])
    if not any_lasting:
        return
    for i in range(len(means)):
        is_trusted = _is_used(y[i], flags[i]) and flags[i] != DISTRUSTED
        if is_trusted and _is_lasting(means[i], limits.drift[i], spike_rows[i]):
            flags[i] = DRIFT
