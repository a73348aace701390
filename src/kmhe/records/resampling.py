"""Bring signals that have their own times to common rows. A row holds no reading that is later than its time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.timeline import sampling_period, usual_step

MOST_ROWS = 20_000_000
REMEMBERED = 24  # the intervals of a signal that tell whether it is stored on change
_ROUND_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400)
_SCAN = 0.25  # periods within which the readings of one scan follow each other
_LONGEST_SILENCE = 1000  # periods without any reading, over which signals that hold still make rows
_LONGEST_GUESS = 8  # periods for which a sensor is held unannounced; after more the estimator would call it stuck


class Signal(NamedTuple):
    """Readings in time order, one for each time. NaN is a reading that was bad."""

    times: Array
    values: Array


class Holding(NamedTuple):
    """For each signal, what is known about values that hold until the next."""

    is_input: np.ndarray
    always: np.ndarray
    expected: np.ndarray  # the model is used to long holds of it


class Resampled(NamedTuple):
    times: Array
    readings: Array
    closed: int  # the first rows, which no later reading can change
    skipped: np.ndarray  # for each signal, the readings that a later one in the same period replaced
    held: np.ndarray  # and the rows in which it was held


def is_scattered(times: Array, present: np.ndarray, period: float | None) -> bool:
    """Whether the readings of one sample lie in several rows of a wide table."""
    used = present.any(axis=1) & ~np.isnan(times)
    if present.shape[1] < 2 or used.sum() < 2 or present[used].all():
        return False
    order = np.flatnonzero(used)[np.argsort(times[used], kind="stable")]
    times, present = times[order], present[order]
    lead = present[:, present.sum(axis=0).argmax()]
    if len(times) >= 20 and lead.mean() < 0.8 and np.mean(present.sum(axis=1) == 1) >= 0.8:
        return True
    step = min(filter(None, (period, usual_step(times[lead], False))), default=0.0)
    complete_each_other = ~(present[1:] & present[:-1]).any(axis=1) & (np.diff(times) <= _SCAN * step)
    return bool(complete_each_other.mean() >= 0.05)


def common_period(signals: Sequence[Signal], in_seconds: bool) -> float | None:
    """That of the fastest signal, unless it is over five times as fast as the middle one."""
    steps = [(step, signal) for signal in signals if (step := usual_step(signal.times, in_seconds))]
    if not steps:
        return None
    middle = float(np.quantile([step for step, _ in steps], 0.5, method="lower"))
    step, signal = min((item for item in steps if item[0] >= middle / 5), key=lambda item: item[0])
    if np.mean(np.abs(np.diff(signal.times) / step - 1) < _SCAN) >= 0.8:
        return step
    times = np.unique(np.concatenate([signal.times for signal in signals]))
    if len(times) <= 1.1 * min(len(signal.times) for signal in signals):
        return sampling_period(times, in_seconds)
    gaps = np.diff(times)
    if (least := float(f"{gaps.min():.10g}")) >= step / 5 and np.abs(
        gaps / least - np.round(gaps / least)
    ).max() < 0.01:
        return least
    unit = 10 ** np.floor(np.log10(step))
    rounds = [size for size in _ROUND_SECONDS if in_seconds and size <= step <= 2 * _ROUND_SECONDS[-1]]
    return float(max(rounds or [size * unit for size in (1, 2, 5) if size * unit <= step]))


def resampled(signals: Sequence[Signal], period: float, holding: Holding, source: str) -> Resampled:
    times = np.unique(np.concatenate([signal.times for signal in signals]))
    width = len(signals)
    if not len(times):
        return Resampled(times, np.empty((0, width)), 0, *np.zeros((2, width), dtype=int))
    scans, complete = _scans(signals, times, period)
    guess = width == 1 or complete < 0.9  # signals that always come together are sampled, however unevenly
    ends = [_held_until(signal, period, Holding(*(f[at] for f in holding)), guess) for at, signal in enumerate(signals)]
    base = np.unique(np.ceil(times / period - 1e-6)) * period if scans is None else scans
    slack = 1e-6 * period if scans is None else 0.0
    reach = np.full(len(base), -np.inf)
    for at, (signal, until) in enumerate(zip(signals, ends, strict=True)):
        if not holding.is_input[at] or holding.is_input.all():
            reach = np.fmax(reach, _as_of(base + slack, signal.times, until=until)["until"].to_numpy())
    rows = _with_rows_between(base, np.minimum(reach, base + _LONGEST_SILENCE * period), period, source)
    rows = rows[rows <= times[-1] + slack]
    readings, (skipped, held) = np.empty((len(rows), width)), np.zeros((2, width), dtype=int)
    is_last_complete = bool(len(rows))
    for at, (signal, until) in enumerate(zip(signals, ends, strict=True)):
        found = _as_of(rows + slack, signal.times, value=signal.values, until=until, number=np.arange(len(until)))
        number = found["number"].fillna(-1).to_numpy()
        fresh = np.diff(number, prepend=-1) > 0
        holds = ~fresh & (rows <= found["until"].to_numpy())
        readings[:, at] = np.where(fresh | holds, found["value"], np.nan)
        skipped[at], held[at] = number.max(initial=-1) + 1 - fresh.sum(), holds.sum()
        is_last_complete = (
            is_last_complete and fresh[-1] and (scans is not None or signal.times[-1] >= rows[-1] - slack)
        )
    is_open = len(rows) and not is_last_complete and rows[-1] >= times[-1] - slack
    return Resampled(rows, readings, len(rows) - bool(is_open), skipped, held)


def _as_of(rows: Array, times: Array, **columns: np.ndarray) -> pd.DataFrame:
    return pd.merge_asof(pd.DataFrame({"time": rows}), pd.DataFrame({"time": times, **columns}), on="time")


def _scans(signals: Sequence[Signal], times: Array, period: float) -> tuple[Array | None, float]:
    """When each scan ends, if readings come in scans a period or more apart. Also the share that is complete."""
    breaks = np.flatnonzero(np.diff(times) >= _SCAN * period)
    starts, ends = times[np.append(0, breaks + 1)], times[np.append(breaks, -1)]
    counts = sum(np.bincount(np.unique(np.searchsorted(ends, s.times)), minlength=len(ends)) for s in signals)
    is_short = ends - starts <= 2 * _SCAN * period
    complete = float(np.mean((counts == len(signals)) & is_short))
    steps = np.diff(ends) / period
    in_step = is_short.mean() >= 0.9 and (
        not len(steps)
        or np.mean((steps > 0.55) & ((np.abs(steps - np.round(steps)) < 0.15) | (complete >= 0.8))) >= 0.8
    )
    return ends if in_step else None, complete


def _held_until(signal: Signal, period: float, holding: Holding, guess: bool) -> Array:
    """For each reading, the time up to which it stands for the signal. It is judged from earlier intervals alone."""
    if holding.always:
        return np.where(np.isnan(signal.values), signal.times, np.inf)
    gaps = pd.Series(signal.times).diff()
    if not guess or not ((gaps - period).abs() > _SCAN * period).any():
        return signal.times
    uneven = (gaps.diff().abs() > _SCAN * np.minimum(gaps, gaps.shift())).where(gaps.shift().notna())
    holds = uneven.astype(float).rolling(REMEMBERED, min_periods=3 if holding.expected else 6).mean() >= 0.45
    if holding.is_input:
        holds |= gaps.rolling(REMEMBERED, min_periods=1).median() > 1.5 * period
    span = np.fmax(3 * gaps.rolling(REMEMBERED, min_periods=1).max().to_numpy(), 2 * period)
    if not (holding.is_input or holding.expected):
        span = np.minimum(span, _LONGEST_GUESS * period)
    return signal.times + np.where(holds & ~np.isnan(signal.values), span, 0)


def _with_rows_between(base: Array, reach: Array, period: float, source: str) -> Array:
    """Add a row for each period in which nothing was read, as far as a held sensor reaches."""
    more = np.fmin(np.round(np.diff(base) / period) - 1, np.floor((reach[:-1] - base[:-1]) / period + 1e-6))
    counts = 1 + np.append(np.maximum(more, 0), 0).astype(int)
    if counts.sum() > MOST_ROWS:
        raise KmheError(
            f"{source}: gives more than {MOST_ROWS:,} rows at this period. Split it, or choose a longer --period."
        )
    return np.repeat(base, counts) + period * (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts))
