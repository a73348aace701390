"""When the rows fall, for signals that have their own times.

A *scan* is a burst of readings, as when a logger polls one signal after another. While readings come in scans, a row
falls when its scan has brought every signal, or else at its last reading. Otherwise rows fall on the *clock*, at
multiples of the period. `fit` decides from the whole record which of the two holds. If scans later fall apart, the
rows go by the clock until they return, which is judged from the last few readings alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.records.periods import distance_to_whole
from kmhe.records.settings import RESAMPLING, TIMING
from kmhe.tables.schema import Grid

ROUNDING = 1e-6  # periods by which a reading may be later than its row through rounding


class RowTimes(NamedTuple):
    times: Array  # (rows,) of the rows in which something was read
    slack: float  # by which a reading may be later than its row
    may_hold: list[Mask]  # for each signal's readings, whether one may stand for later rows
    is_last_open: bool  # whether a reading that is still to come can change the row at the newest reading


class _Bursts(NamedTuple):
    """Readings with no pause of `scan_gap` between them. Each array has an entry for each burst."""

    starts: Array
    ends: Array
    complete_at: Array  # when every signal had been read, or inf

    def is_scan(self, period: float) -> Mask:
        return self.ends - self.starts <= RESAMPLING.max_scan_length * period

    def is_whole_scan(self, period: float) -> Mask:
        return self.is_scan(period) & np.isfinite(self.complete_at)


def judge_grid(signal_times: Sequence[Array], period: float) -> Grid:
    """The grid that suits all of these readings: scans, if they are short and regular."""
    all_times = np.unique(np.concatenate(signal_times))
    if not len(all_times):
        return Grid()
    bursts = _find_bursts(signal_times, all_times, period)
    whole_share = bursts.is_whole_scan(period).mean()
    steps = np.diff(bursts.ends) / period
    is_regular: Mask = steps > TIMING.min_separation
    if whole_share < RESAMPLING.regular_scan_share:
        is_regular &= distance_to_whole(steps) < TIMING.grid_tolerance
    are_short = bursts.is_scan(period).mean() >= RESAMPLING.short_scan_share
    are_in_step = not len(steps) or is_regular.mean() >= RESAMPLING.regular_scan_share
    # Signals that always come together are sampled, however unevenly.
    comes_apart = len(signal_times) == 1 or whole_share < RESAMPLING.sampled_share
    return Grid("scans" if are_short and are_in_step else "clock", comes_apart=bool(comes_apart))


def find_rows(signal_times: Sequence[Array], period: float, grid: Grid) -> RowTimes:
    """The rows by this grid. None depends on a later reading, but for the last while it is open."""
    all_times = np.unique(np.concatenate(signal_times))
    bursts = _find_bursts(signal_times, all_times, period)
    burst = np.searchsorted(bursts.starts, all_times, side="right") - 1  # for each time
    follows_whole_scan = np.append(True, bursts.is_whole_scan(period)[:-1])[burst]
    is_overdue = all_times - bursts.starts[burst] > RESAMPLING.max_scan_length * period

    by_clock = np.ones(len(all_times), dtype=bool)
    if grid.kind == "scans":
        is_start = all_times == bursts.starts[burst]
        is_stray = is_overdue | _comes_too_soon(signal_times, all_times, period)
        is_stray |= is_start & ~follows_whole_scan & _is_out_of_step(bursts, period)[burst]
        has_fallen_apart = _recent_share(is_stray) > 1 - RESAMPLING.regular_scan_share
        by_clock = is_overdue | has_fallen_apart[is_start][burst]

    # A scan's row is at its last reading, but waits for none once every signal has come.
    in_scan = ~by_clock & (all_times <= bursts.complete_at[burst])
    is_continued = np.append(in_scan[1:] & (np.diff(burst) == 0), False)
    scan_rows = all_times[in_scan & ~is_continued]
    clock_rows = np.unique(np.ceil(all_times[by_clock] / period - ROUNDING)) * period
    slack = ROUNDING * period

    comes_apart = _recent_share(~follows_whole_scan | is_overdue) > 1 - RESAMPLING.sampled_share
    comes_apart |= grid.comes_apart or len(signal_times) == 1
    may_hold = [
        comes_apart[np.searchsorted(all_times, times)] & (_recent_share(_is_off_period(times, period)) > 0)
        for times in signal_times
    ]
    if by_clock[-1]:
        is_last_open = _lacks_reading_at_newest(signal_times, all_times[-1] - slack)
    else:
        is_last_open = bool(np.isinf(bursts.complete_at[-1]))
    return RowTimes(_join_rows(scan_rows, clock_rows, slack), slack, may_hold, is_last_open)


def guess_rows(signal_times: Sequence[Array], period: float) -> RowTimes:
    """For a model with no schema: the rows by the grid that suits the readings at hand."""
    all_times = np.unique(np.concatenate(signal_times))
    grid = judge_grid(signal_times, period)
    may_hold = [np.full(len(times), grid.comes_apart and _is_off_period(times, period).any()) for times in signal_times]
    if grid.kind == "clock":
        return find_rows(signal_times, period, grid)._replace(may_hold=may_hold)
    bursts = _find_bursts(signal_times, all_times, period)
    return RowTimes(bursts.ends, 0.0, may_hold, bool(np.isinf(bursts.complete_at[-1])))


def _find_bursts(signal_times: Sequence[Array], all_times: Array, period: float) -> _Bursts:
    breaks = np.flatnonzero(np.diff(all_times) >= RESAMPLING.scan_gap * period)
    starts = all_times[np.append(0, breaks + 1)]
    ends = all_times[np.append(breaks, -1)]
    complete_at = starts
    for times in signal_times:
        first_reading = np.append(times, np.inf)[np.searchsorted(times, starts)]
        complete_at = np.maximum(complete_at, first_reading)
    return _Bursts(starts, ends, np.where(complete_at <= ends, complete_at, np.inf))


def _comes_too_soon(signal_times: Sequence[Array], all_times: Array, period: float) -> Mask:
    """The times at which a signal is read again within one period."""
    repeats = [times[1:][np.diff(times) <= TIMING.min_separation * period] for times in signal_times]
    is_repeat = np.zeros(len(all_times), dtype=bool)
    is_repeat[np.searchsorted(all_times, np.concatenate(repeats))] = True
    return is_repeat


def _is_out_of_step(bursts: _Bursts, period: float) -> Mask:
    """Whether a burst does not start a whole number of periods after the one before."""
    steps = np.diff(bursts.starts) / period
    return np.append(False, (steps <= TIMING.min_separation) | (distance_to_whole(steps) >= TIMING.grid_tolerance))


def _is_off_period(times: Array, period: float) -> Mask:
    return np.abs(np.diff(times, prepend=times[:1] - period) - period) > TIMING.jitter * period


def _recent_share(is_true: Mask) -> Array:
    """For each entry, the share among it and those before it. A resumed stream keeps that many readings."""
    window = RESAMPLING.remembered_intervals
    counts = np.cumsum(is_true, dtype=np.int32)
    counts[window:] -= counts[:-window].copy()
    shares = counts / window
    shares[:window] = counts[:window] / np.arange(1, min(window, len(counts)) + 1)
    return shares


def _lacks_reading_at_newest(signal_times: Sequence[Array], newest: float) -> bool:
    return any(not len(times) or times[-1] < newest for times in signal_times)


def _join_rows(scan_rows: Array, clock_rows: Array, slack: float) -> Array:
    rows = np.union1d(scan_rows, clock_rows)
    return rows[np.diff(rows, prepend=-np.inf) > slack]
