"""Checks on each row before it is used: missing values, faulty sensors, and inputs that training never saw."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import clamp

Flags = NDArray[np.uint8]

_FLAG_TEXTS = ("", "missing:{0}", "spike:{0}", "stuck:{0}", "drift:{0}", "outside:{0}", "drift:{0};distrusted:{0}")
OK, MISSING, SPIKE, STUCK, DRIFT, OUTSIDE, DISTRUSTED = range(7)

RANGE_MARGIN = 0.1  # widths of the training range beyond which a value is flagged
ABSURD_MARGIN = 10.0  # and beyond which a reading is never used
DRIFT_MEMORY = 1 / 24
_MOST_REFUSALS = 4


class Limits(NamedTuple):
    """What was normal in the training record, in standardised units. Channels are the sensors, then the inputs."""

    low: Array  # (channels,)
    high: Array
    spike: Array  # (sensors,) a disagreement that is too large
    drift: Array  # a running mean of it that is too large; inf in a model that has a `Parity` to tell
    stuck: Array  # a run of equal readings that is too long


class CheckState(NamedTuple):
    """What the checks remember."""

    held: Array  # (channels,) the last value of each
    repeats: Array  # (sensors,)
    refusals: Array  # spikes in a row
    drift: Array
    disagreement: Array  # of the latest reading with all else in the window, in standard deviations


def no_limits(sensors: int, inputs: int) -> Limits:
    return Limits(np.full(sensors + inputs, -np.inf), np.full(sensors + inputs, np.inf), *np.full((3, sensors), np.inf))


def fresh_checks(sensors: int, inputs: int) -> CheckState:
    return CheckState(np.zeros(sensors + inputs), *np.zeros((4, sensors)))


def status_text(flags: Flags, channels: tuple[str, ...]) -> str:
    return ";".join(_FLAG_TEXTS[flags[i]].format(channels[i]) for i in flags.nonzero()[0].tolist()) or "ok"


@compiled_in_place
def beyond(value: float, low: float, high: float, widths: float) -> bool:
    margin = widths * max(high - low, 1.0)
    return (value < low - margin) | (value > high + margin)


@compiled_in_place
def _all_ordinary(values: Array, low: Array, high: Array) -> bool:
    """As in most rows. This loop vectorises, and spares those that tell each kind of fault."""
    ordinary = True
    for i in range(len(values)):
        ordinary &= np.isfinite(values[i]) & (not beyond(values[i], low[i], high[i], RANGE_MARGIN))
    return ordinary


@compiled_in_place
def _all_differ(values: Array, before: Array) -> bool:
    differ = True
    for i in range(len(values)):
        differ &= values[i] != before[i]
    return differ


@compiled_in_place
def screen_sensors(limits: Limits, cycles: Indices, checks: CheckState, y: Array, flags: Flags) -> None:
    """Flag the readings, and set to NaN those that cannot be true.

    A sensor that reads once in a cycle of several rows is not flagged for being blank or held in between.
    """
    low, high, stuck, held, repeats = limits.low, limits.high, limits.stuck, checks.held, checks.repeats
    if _all_ordinary(y, low, high) and _all_differ(y, held):
        for i in range(len(y)):
            held[i], repeats[i], flags[i] = y[i], 0, OK
        return
    frozen = 0
    for i in range(len(y)):
        if not np.isfinite(y[i]):
            repeats[i] += cycles[i] > 1
            y[i], flags[i] = np.nan, OK if cycles[i] > 1 and repeats[i] < cycles[i] else MISSING
            continue
        repeats[i] = repeats[i] + 1 if y[i] == held[i] else 0
        held[i] = y[i]
        if cycles[i] > 1 and int(repeats[i]) % cycles[i] and repeats[i] <= stuck[i]:
            y[i], flags[i] = np.nan, OK
        elif beyond(y[i], low[i], high[i], ABSURD_MARGIN):
            y[i], flags[i] = np.nan, SPIKE
        elif repeats[i] > stuck[i]:
            flags[i] = STUCK
            frozen += 1
        else:
            flags[i] = OUTSIDE if beyond(y[i], low[i], high[i], RANGE_MARGIN) else OK
    if 0 < 2 * frozen <= len(y):  # When most stand still, so may the plant.
        for i in range(len(y)):
            if flags[i] == STUCK:
                y[i] = np.nan


@compiled_in_place
def screen_inputs(limits: Limits, checks: CheckState, u: Array, flags: Flags) -> None:
    """Flag the inputs. One that is missing or absurd holds its last value, at first the training mean."""
    first = len(flags) - len(u)
    low, high, held, own_flags = limits.low[first:], limits.high[first:], checks.held[first:], flags[first:]
    for i in range(len(u)):
        is_known = np.isfinite(u[i])
        own_flags[i] = (OUTSIDE if beyond(u[i], low[i], high[i], RANGE_MARGIN) else OK) if is_known else MISSING
        if is_known and not beyond(u[i], low[i], high[i], ABSURD_MARGIN):
            held[i] = u[i]
        u[i] = held[i]


@compiled_in_place
def worst_sensor(limits: Limits, checks: CheckState, leniency: float, flags: Flags) -> int:
    """The newest reading that the rest of the window explains worst, if it is a spike; else −1.

    A candidate for a drift is none: the candidates would be refused in turn, and the estimate would jump between them.
    """
    disagreement, spike, refusals = checks.disagreement, limits.spike, checks.refusals
    has_spike = False
    for i in range(len(disagreement)):
        has_spike |= abs(disagreement[i]) > leniency * spike[i]
    worst, largest = -1, 0.0
    for i in range(len(disagreement) if has_spike else 0):
        if abs(disagreement[i]) > largest and refusals[i] < _MOST_REFUSALS:
            worst, largest = i, abs(disagreement[i])
    return worst if worst >= 0 and flags[worst] != DRIFT and largest > leniency * spike[worst] else -1


@compiled_in_place
def _is_used(reading: float, flag: int) -> bool:
    return (not np.isnan(reading)) & (flag != SPIKE) & (flag != STUCK)


@compiled_in_place
def _lasts(mean_disagreement: float, limit: float, refusals: float) -> bool:
    return (abs(mean_disagreement) > limit) | (refusals >= _MOST_REFUSALS)


@compiled_in_place
def track_drift(limits: Limits, checks: CheckState, y: Array, flags: Flags) -> None:
    """A lasting disagreement with the window may be the plant's doing, so it is flagged but the sensor is used."""
    drift, refusals, any_lasts = checks.drift, checks.refusals, False
    for i in range(len(drift)):  # With no branch, it vectorises.
        disagreement, spike, is_used = checks.disagreement[i], limits.spike[i], _is_used(y[i], flags[i])
        drift[i] += DRIFT_MEMORY * (clamp(disagreement, -spike, spike) - drift[i]) if is_used else 0.0
        refusals[i] = 0.0 if is_used & (abs(disagreement) <= spike) else refusals[i] + (flags[i] == SPIKE)
        any_lasts |= _lasts(drift[i], limits.drift[i], refusals[i])
    for i in range(len(drift) if any_lasts else 0):
        if _is_used(y[i], flags[i]) and flags[i] != DISTRUSTED and _lasts(drift[i], limits.drift[i], refusals[i]):
            flags[i] = DRIFT


@compiled_in_place
def take_back_spikes(limits: Limits, checks: CheckState, y: Array, flags: Flags) -> None:
    """All but the absurd ones."""
    for i in range(len(y)):
        if flags[i] == SPIKE and not beyond(checks.held[i], limits.low[i], limits.high[i], ABSURD_MARGIN):
            y[i], flags[i] = checks.held[i], OUTSIDE


@compiled_in_place
def all_within(values: Array, limits: Array) -> bool:
    """Not so for NaN."""
    within = True
    for i in range(len(values)):
        within &= (limits[0, i] <= values[i]) & (values[i] <= limits[1, i])
    return within
