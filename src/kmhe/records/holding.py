"""For how long a reading stands for its signal (a zero-order hold). It is judged from earlier intervals alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.records.readings import Readings
from kmhe.records.settings import RESAMPLING, TIMING

# Whether a reading holds depends on the remembered intervals before it, each compared with its predecessor.
HISTORY = RESAMPLING.remembered_intervals + 2  # readings, with itself
_BLOCK = 50_000  # readings whose histories are in memory at a time


class HoldRules(NamedTuple):
    """What is known beforehand about whether a value holds until the next. Each array is (signals,)."""

    is_input: Mask
    is_declared: Mask  # the user says that it does
    is_expected: Mask  # the model is used to long holds of it

    @classmethod
    def of(cls, names: Sequence[str], inputs: int, declared: Sequence[str], expected: Sequence[str]) -> "HoldRules":
        return cls(np.arange(len(names)) < inputs, np.isin(names, declared), np.isin(names, expected))


def is_off_period(intervals: Array, period: float) -> Mask:
    """The interval before a signal's first reading is infinite, and does not count."""
    return np.isfinite(intervals) & (np.abs(intervals - period) > TIMING.jitter * period)


def was_off_period(readings: Readings, period: float) -> Mask:
    """For sorted readings, whether any of the remembered intervals up to each is not one period long."""
    intervals = readings.times - readings.previous_times()
    positions = np.arange(len(intervals))
    last_off = np.maximum.accumulate(np.where(is_off_period(intervals, period), positions, -1))
    first_of_signal = np.maximum.accumulate(np.where(np.isinf(intervals), positions, 0))
    return last_off > np.maximum(first_of_signal, positions - RESAMPLING.remembered_intervals)


def expiry_times(readings: Readings, may_hold: Mask, which: np.ndarray, rules: HoldRules, period: float) -> Array:
    """For the sorted readings at the indices `which`, the time up to which each stands. NaN for the index −1."""
    asked, places = np.unique(which, return_inverse=True)
    exists = asked >= 0
    indices = asked[exists]
    is_good = ~np.isnan(readings.values[indices])
    is_declared = rules.is_declared[readings.signals[indices]]
    spans = np.where(is_good & is_declared, np.inf, 0.0)
    in_doubt = np.flatnonzero(is_good & ~is_declared & may_hold[indices])
    for start in range(0, len(in_doubt), _BLOCK):
        block = in_doubt[start : start + _BLOCK]
        spans[block] = _judge_spans(readings, indices[block], rules, period)
    expiries = np.full(len(asked), np.nan)
    expiries[exists] = readings.times[indices] + spans
    return expiries[places].reshape(which.shape)


def _judge_spans(readings: Readings, indices: np.ndarray, rules: HoldRules, period: float) -> Array:
    """A value holds if its signal comes at uneven times, or is an input that is read less often than the period."""
    signals = readings.signals[indices]
    is_input = rules.is_input[signals]
    is_expected = rules.is_expected[signals]
    history = indices[:, None] + np.arange(1 - HISTORY, 1)
    is_own = history >= np.searchsorted(readings.signals, signals)[:, None]
    all_intervals = np.diff(np.where(is_own, readings.times[np.maximum(history, 0)], np.nan))
    intervals = all_intervals[:, 1:]
    previous = all_intervals[:, :-1]

    uneven_count = (np.abs(intervals - previous) > TIMING.jitter * np.minimum(intervals, previous)).sum(axis=1)
    pair_count = (~np.isnan(previous)).sum(axis=1)
    min_pairs = np.where(is_expected, RESAMPLING.min_expected_intervals, RESAMPLING.min_intervals)
    holds = (pair_count >= min_pairs) & (uneven_count >= RESAMPLING.uneven_share * pair_count)
    is_timed_input = is_input & ~np.isnan(intervals[:, -1])
    holds[is_timed_input] |= np.nanmedian(intervals[is_timed_input], axis=1) > RESAMPLING.slow_input_interval * period

    spans = np.fmax(RESAMPLING.hold_factor * np.fmax.reduce(intervals, axis=1), RESAMPLING.min_hold * period)
    spans = np.where(is_input | is_expected, spans, np.minimum(spans, RESAMPLING.max_unexpected_hold * period))
    return np.where(holds, spans, 0.0)
