"""Bring signals that have their own times to common rows. A row holds no reading that is later than its time.

grid.py says when the rows fall. Each signal gives a row its latest reading if that is new since the row before, or if
it still holds (a zero-order hold).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.grid import ROUNDING, find_rows, guess_rows
from kmhe.records.periods import are_regular, distance_to_whole, sampling_period, usual_step
from kmhe.records.settings import RESAMPLING, TIMING
from kmhe.tables.schema import Grid

MAX_ROWS = 20_000_000
_ROUND_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400)


class Signal(NamedTuple):
    """Readings in time order, one for each time. NaN is a reading that was bad."""

    times: Array
    values: Array


class HoldRule(NamedTuple):
    """What is known beforehand about whether a signal's value holds until the next."""

    is_input: bool
    is_declared: bool  # the user says that it does
    is_expected: bool  # the model is used to long holds of it


class Resampled(NamedTuple):
    times: Array  # (rows,)
    readings: Array  # (rows, signals)
    final_rows: int  # how many of the first rows no later reading can change
    skipped: np.ndarray  # for each signal, the readings that a later one in the same period replaced
    held: np.ndarray  # for each signal, the rows in which it was held


def is_scattered(times: Array, present: np.ndarray, period: float | None) -> bool:
    """Whether the readings of one sample lie in several rows of a wide table. `present` is (rows, signals)."""
    usable = np.flatnonzero(present.any(axis=1) & ~np.isnan(times))
    if present.shape[1] < 2 or len(usable) < 2 or present[usable].all():
        return False
    order = usable[np.argsort(times[usable], kind="stable")]
    times = times[order]
    present = present[order]
    has_commonest_signal = present[:, present.sum(axis=0).argmax()]
    has_one_reading = present.sum(axis=1) == 1
    take_turns = has_commonest_signal.mean() < RESAMPLING.single_reading_share <= has_one_reading.mean()
    if take_turns and len(times) >= RESAMPLING.min_scattered_rows:
        return True
    known_steps = [step for step in (period, usual_step(times[has_commonest_signal], False)) if step]
    is_same_scan = np.diff(times) <= RESAMPLING.scan_gap * min(known_steps, default=0.0)
    shares_signal = (present[1:] & present[:-1]).any(axis=1)
    return bool(np.mean(is_same_scan & ~shares_signal) >= RESAMPLING.split_scan_share)


def common_period(signal_times: Sequence[Array], in_seconds: bool) -> float | None:
    """The period for signals with these sorted times: that of the fastest, unless it is far faster than most."""
    steps = [usual_step(times, in_seconds) for times in signal_times]
    known_steps = [step for step in steps if step]
    if not known_steps:
        return None
    median = float(np.quantile(known_steps, 0.5, method="lower"))
    fastest = min(step for step in known_steps if step >= median / RESAMPLING.max_speed_ratio)
    if are_regular(np.diff(signal_times[steps.index(fastest)]), fastest):
        return fastest

    all_times = np.unique(np.concatenate(signal_times))
    if len(all_times) <= RESAMPLING.shared_times_ratio * min(map(len, signal_times)):
        return sampling_period(all_times, in_seconds)

    # Signals that are stored on change may still be polled on one clock.
    intervals = np.diff(all_times)
    tick = float(f"{intervals.min():.10g}")
    is_coarse_enough = tick >= fastest / RESAMPLING.max_speed_ratio
    if is_coarse_enough and distance_to_whole(intervals / tick).max() < RESAMPLING.tick_tolerance:
        return tick
    return _round_down(fastest, in_seconds)


def _round_down(step: float, in_seconds: bool) -> float:
    """The longest round period that is no longer than `step`."""
    if in_seconds and _ROUND_SECONDS[0] <= step <= 2 * _ROUND_SECONDS[-1]:
        return float(max(size for size in _ROUND_SECONDS if size <= step))
    decade = 10 ** np.floor(np.log10(step))
    return float(max(size * decade for size in (1, 2, 5) if size * decade <= step))


def resample(
    signals: Sequence[Signal], period: float, grid: Grid | None, rules: Sequence[HoldRule], source: str
) -> Resampled:
    """The rows for one batch's signals, up to its newest reading. Without a grid, it is guessed from them."""
    skipped = np.zeros(len(signals), dtype=int)
    held = np.zeros(len(signals), dtype=int)
    signal_times = [signal.times for signal in signals]
    newest = max(times.max(initial=-np.inf) for times in signal_times)
    if newest == -np.inf:
        return Resampled(np.empty(0), np.empty((0, len(signals))), 0, skipped, held)

    found = find_rows(signal_times, period, grid) if grid else guess_rows(signal_times, period)
    read_rows, slack, may_hold, is_last_open = found
    expiries = [_expiry_times(*each, period) for each in zip(signals, rules, may_hold, strict=True)]
    reach = _sensor_reach(read_rows + slack, signals, expiries, rules)
    rows = _add_held_rows(read_rows, reach, period, source)
    rows = rows[rows <= newest + slack]
    readings = np.empty((len(rows), len(signals)))
    if not len(rows):
        return Resampled(rows, readings, 0, skipped, held)

    for column, (signal, expiry) in enumerate(zip(signals, expiries, strict=True)):
        latest = _latest_readings(signal, rows + slack)
        is_new = np.diff(latest, prepend=-1) > 0
        is_held = ~is_new & (rows <= _take(expiry, latest))
        readings[:, column] = np.where(is_new | is_held, _take(signal.values, latest), np.nan)
        skipped[column] = latest[-1] + 1 - is_new.sum()
        held[column] = is_held.sum()
    must_wait = is_last_open and rows[-1] >= newest - slack
    return Resampled(rows, readings, len(rows) - 1 if must_wait else len(rows), skipped, held)


def _latest_readings(signal: Signal, times: Array) -> np.ndarray:
    """For each time, the index of the signal's latest reading up to then, or −1 if there is none."""
    return np.searchsorted(signal.times, times, side="right") - 1


def _take(values: Array, indices: np.ndarray) -> Array:
    """`values[indices]`, with NaN for −1."""
    return np.append(values, np.nan)[indices]


def _expiry_times(signal: Signal, rule: HoldRule, may_hold: Mask, period: float) -> Array:
    """For each reading, the time up to which it stands for the signal. It is judged from earlier intervals alone."""
    is_bad = np.isnan(signal.values)
    if rule.is_declared:
        return np.where(is_bad, signal.times, np.inf)
    if not may_hold.any():
        return signal.times

    intervals = pd.Series(signal.times).diff()
    previous = intervals.shift()
    is_uneven = intervals.diff().abs() > TIMING.jitter * np.minimum(intervals, previous)
    is_uneven = is_uneven.where(previous.notna()).astype(float)
    min_intervals = RESAMPLING.min_expected_intervals if rule.is_expected else RESAMPLING.min_intervals
    uneven_share = is_uneven.rolling(RESAMPLING.remembered_intervals, min_periods=min_intervals).mean()
    holds = uneven_share >= RESAMPLING.uneven_share
    recent = intervals.rolling(RESAMPLING.remembered_intervals, min_periods=1)
    if rule.is_input:
        holds |= recent.median() > RESAMPLING.slow_input_interval * period

    span = np.fmax(RESAMPLING.hold_factor * recent.max().to_numpy(), RESAMPLING.min_hold * period)
    if not (rule.is_input or rule.is_expected):
        span = np.minimum(span, RESAMPLING.max_unexpected_hold * period)
    return signal.times + np.where(holds & may_hold & ~is_bad, span, 0)


def _sensor_reach(times: Array, signals: Sequence[Signal], expiries: list[Array], rules: Sequence[HoldRule]) -> Array:
    """For each time, until when some sensor's latest reading holds. With no sensors, the inputs count."""
    has_sensors = not all(rule.is_input for rule in rules)
    reach = np.full(len(times), -np.inf)
    for signal, expiry, rule in zip(signals, expiries, rules, strict=True):
        if not (rule.is_input and has_sensors):
            reach = np.fmax(reach, _take(expiry, _latest_readings(signal, times)))
    return reach


def _add_held_rows(rows: Array, reach: Array, period: float, source: str) -> Array:
    """Add a row for each period in which nothing was read, as far as a held sensor reaches."""
    reach = np.minimum(reach, rows + RESAMPLING.max_silence * period)
    empty_periods = np.round(np.diff(rows) / period) - 1
    reached_periods = np.floor((reach[:-1] - rows[:-1]) / period + ROUNDING)
    added = np.maximum(np.fmin(empty_periods, reached_periods), 0)
    counts = 1 + np.append(added, 0).astype(int)  # each row, and those added after it
    if counts.sum() > MAX_ROWS:
        raise KmheError(
            f"{source}: gives more than {MAX_ROWS:,} rows at this period. Split it, or choose a longer --period."
        )
    offsets = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(rows, counts) + period * offsets
