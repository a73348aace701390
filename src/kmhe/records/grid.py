"""When the rows fall, for signals that have their own times.

A *burst* is readings with no pause between them, and a *scan* is a short burst, as when a logger polls one signal after
another. While readings come in scans, a row falls when its scan has brought every signal, or else at its last reading.
Otherwise rows fall on the *clock*, at multiples of the period. `fit` decides from the whole record which of the two
holds. If scans later fall apart, the rows go by the clock until they return, which is judged from the last few readings
alone. So a stream can be taken in pieces, with a `GridMemory` between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.records.periods import distance_to_whole
from kmhe.records.settings import RESAMPLING, TIMING
from kmhe.tables.schema import Grid

ROUNDING = 1e-6  # periods by which a reading may be later than its row through rounding


class GridMemory(NamedTuple):
    """What the rows of later readings depend on. All but the last two fields describe the newest reading's time."""

    time: float = -np.inf
    burst_start: float = -np.inf
    brought: int = 0  # the signals that its burst has brought
    is_whole_scan: bool = True  # whether that burst is short and has brought them all
    follows_whole_scan: bool = True
    has_fallen_apart: bool = False  # whether the scans had, when that burst began
    is_open_scan: bool = False  # whether it is the row of a scan that may go on
    strays: tuple[bool, ...] = ()  # for the last few times, whether they fit no scan
    apart: tuple[bool, ...] = ()  # and whether signals came without the others


class RowTimes(NamedTuple):
    times: Array  # (rows,) of the rows in which something was read, but for that of an open scan
    comes_apart: Mask  # for each reading, whether signals have lately come without the others
    is_last_open: bool  # whether a reading that is still to come can change the row at the newest reading
    memory: GridMemory

    @property
    def open_scan(self) -> list[float]:
        """The row of a last scan that may go on, if there is one."""
        return [self.memory.time] if self.memory.is_open_scan else []


class _Bursts(NamedTuple):
    """Each array has an entry for each distinct time."""

    times: Array
    is_start: Mask
    starts: Array  # of its burst
    brought: np.ndarray  # the signals that its burst has brought up to then
    is_overdue: Mask  # whether the burst has become too long for a scan
    is_complete: Mask  # whether the burst has brought every signal

    @property
    def is_end(self) -> Mask:
        return np.append(self.is_start[1:], True)

    @property
    def is_whole_scan(self) -> Mask:
        return self.is_complete & ~self.is_overdue


def judge_grid(signal_times: Sequence[Array], period: float) -> Grid:
    """The grid that suits all of these readings: scans, if they are short and regular."""
    if not any(map(len, signal_times)):
        return Grid()
    bursts = _bursts_of_signals(signal_times, period)
    is_end = bursts.is_end
    whole_share = bursts.is_whole_scan[is_end].mean()
    steps = np.diff(bursts.times[is_end]) / period
    is_regular: Mask = steps > TIMING.min_separation
    if whole_share < RESAMPLING.regular_scan_share:
        is_regular &= distance_to_whole(steps) < TIMING.grid_tolerance
    are_short = (~bursts.is_overdue[is_end]).mean() >= RESAMPLING.short_scan_share
    are_in_step = not len(steps) or is_regular.mean() >= RESAMPLING.regular_scan_share
    # Signals that always come together are sampled, however unevenly.
    comes_apart = len(signal_times) == 1 or whole_share < RESAMPLING.sampled_share
    return Grid("scans" if are_short and are_in_step else "clock", comes_apart=bool(comes_apart))


def find_rows(
    times: Array, previous: Array, signal_count: int, period: float, grid: Grid, memory: GridMemory
) -> RowTimes:
    """The rows by this grid. None depends on a later reading, but for the last while it is open.

    Args:
        times: Of the readings, in any order. All are later than `memory.time`.
        previous: For each, the time of the same signal's reading before, or −inf.
        memory: From the call for the earlier readings.
    """
    bursts, place = _find_bursts(times, previous, signal_count, period, memory)
    all_times = bursts.times
    is_start = bursts.is_start
    follows_whole_scan = _as_at_start(
        _one_earlier(bursts.is_whole_scan, memory.is_whole_scan), is_start, memory.follows_whole_scan
    )
    is_stray = bursts.is_overdue | (is_start & ~follows_whole_scan & _is_out_of_step(bursts, memory, period))
    is_stray[place[times - previous <= TIMING.min_separation * period]] = True  # read again within one period
    stray_share, strays = _recent_share(is_stray, memory.strays)
    has_fallen_apart = _as_at_start(stray_share > 1 - RESAMPLING.regular_scan_share, is_start, memory.has_fallen_apart)
    by_clock = bursts.is_overdue | has_fallen_apart | (grid.kind == "clock")

    # A scan's row is at its last reading, but waits for none once every signal has come.
    was_complete = _one_earlier(bursts.is_complete, memory.brought == signal_count) & ~is_start
    in_scan = np.append(memory.is_open_scan, ~by_clock & ~was_complete)
    is_open_scan = bool(in_scan[-1] and not bursts.is_complete[-1])
    is_continued = np.append(in_scan[1:] & ~is_start, is_open_scan)
    scan_rows = np.append(memory.time, all_times)[in_scan & ~is_continued]
    clock_rows = np.unique(np.ceil(all_times[by_clock] / period - ROUNDING)) * period

    apart_share, apart = _recent_share(~follows_whole_scan | bursts.is_overdue, memory.apart)
    comes_apart = (apart_share > 1 - RESAMPLING.sampled_share) | grid.comes_apart | (signal_count == 1)
    is_last_open = not bursts.is_complete[-1]
    if by_clock[-1]:
        earliest = all_times[-1] - ROUNDING * period
        is_last_open = int(((times >= earliest) & (previous < earliest)).sum()) < signal_count
    next_memory = GridMemory(
        time=float(all_times[-1]),
        burst_start=float(bursts.starts[-1]),
        brought=int(bursts.brought[-1]),
        is_whole_scan=bool(bursts.is_whole_scan[-1]),
        follows_whole_scan=bool(follows_whole_scan[-1]),
        has_fallen_apart=bool(has_fallen_apart[-1]),
        is_open_scan=is_open_scan,
        strays=strays,
        apart=apart,
    )
    return RowTimes(np.union1d(scan_rows, clock_rows), comes_apart[place], is_last_open, next_memory)


def scan_ends(signal_times: Sequence[Array], period: float) -> tuple[Array, bool]:
    """For a model with no schema: a row at the end of each burst, and whether the last still lacks a signal."""
    bursts = _bursts_of_signals(signal_times, period)
    return bursts.times[bursts.is_end], not bursts.is_complete[-1]


def _bursts_of_signals(signal_times: Sequence[Array], period: float) -> _Bursts:
    previous = np.concatenate([_one_earlier(times, -np.inf) for times in signal_times])
    return _find_bursts(np.concatenate(signal_times), previous, len(signal_times), period, GridMemory())[0]


def _find_bursts(
    times: Array, previous: Array, signal_count: int, period: float, memory: GridMemory
) -> tuple[_Bursts, np.ndarray]:
    """Also returns each reading's place among the distinct times."""
    all_times = np.unique(times)
    place = np.searchsorted(all_times, times)
    is_start = np.diff(all_times, prepend=memory.time) >= RESAMPLING.scan_gap * period
    starts = _as_at_start(all_times, is_start, memory.burst_start)
    newly_brought = np.bincount(place[previous < starts[place]], minlength=len(all_times))
    total = np.cumsum(newly_brought)
    brought = total - _as_at_start(total - newly_brought, is_start, -memory.brought)
    is_overdue = all_times - starts > RESAMPLING.max_scan_length * period
    return _Bursts(all_times, is_start, starts, brought, is_overdue, brought == signal_count), place


def _is_out_of_step(bursts: _Bursts, memory: GridMemory, period: float) -> Mask:
    """At a burst's start, whether that is not a whole number of periods after the start of the one before."""
    first_before = memory.burst_start if np.isfinite(memory.burst_start) else bursts.starts[0] - period
    steps = np.diff(bursts.starts, prepend=first_before) / period
    return (steps <= TIMING.min_separation) | (distance_to_whole(steps) >= TIMING.grid_tolerance)


def _one_earlier(values: np.ndarray, first: float) -> np.ndarray:
    return np.append(first, values)[:-1]


def _as_at_start(values: np.ndarray, is_start: Mask, earlier: float) -> np.ndarray:
    """For each time, the value at the start of its burst. `earlier` is that of a burst which was under way."""
    return np.append(earlier, values[is_start])[np.cumsum(is_start)]


def _recent_share(is_true: Mask, earlier: tuple[bool, ...]) -> tuple[Array, tuple[bool, ...]]:
    """For each entry, the share among it and those before it. And the last entries, for the next call."""
    window = RESAMPLING.remembered_intervals
    entries = np.append(np.array(earlier, bool), is_true)
    counts = np.cumsum(entries, dtype=np.int32)
    counts[window:] -= counts[:-window].copy()
    shares = counts / window
    shares[:window] = counts[:window] / np.arange(1, min(window, len(counts)) + 1)
    return shares[len(earlier) :], tuple(entries[-window:].tolist())
