"""Bring signals that have their own times to common rows. A row holds no reading that is later than its time.

grid.py says when the rows fall. Each signal gives a row its latest reading if that is new since the row before, or if
it still holds (holding.py). A table is resampled at once, and a live stream in pieces, with the same result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.grid import ROUNDING, GridMemory, find_rows, judge_grid, scan_ends
from kmhe.records.holding import HISTORY, HoldRules, expiry_times, is_off_period, was_off_period
from kmhe.records.readings import Readings, Signal
from kmhe.records.settings import RESAMPLING
from kmhe.tables.schema import Grid

MAX_ROWS = 20_000_000
_BLOCK_CELLS = 1_000_000  # that are filled at a time


class Resampled(NamedTuple):
    times: Array  # (rows,)
    readings: Array  # (rows, signals)
    is_new: Mask  # (rows, signals) whether the signal was read since the row before
    is_held: Mask  # (rows, signals) whether that reading says of itself that it is held
    final_rows: int  # how many of the first rows no later reading can change
    skipped: np.ndarray  # for each signal, the readings that a later one in the same period replaced
    held: np.ndarray  # for each signal, the rows in which an earlier reading was held

    def cut(self, rows: slice) -> "Resampled":
        """Those rows, all taken as final. The counts stay as they are."""
        times = self.times[rows]
        cells = (self.readings[rows], self.is_new[rows], self.is_held[rows])
        return Resampled(times, *cells, len(times), self.skipped, self.held)


@dataclass(frozen=True)
class Resampler:
    """A stream's place: all that its later rows depend on. Its size does not grow with the readings.

    `add` gives a new one and leaves this as it is, so that readings can be tried.
    """

    period: float
    grid: Grid
    rules: HoldRules
    source: str  # for messages
    memory: GridMemory = GridMemory()
    kept: Readings = field(default_factory=Readings.empty)  # each signal's last readings, sorted
    may_hold: Mask = field(default_factory=lambda: np.empty(0, bool))  # for each of those
    read_rows: Array = field(default_factory=lambda: np.empty(0))  # the last that was given out, and later ones
    done: float = -np.inf  # the time of the last row that was given out

    @property
    def slack(self) -> float:
        """By how much a reading may be later than its row."""
        return ROUNDING * self.period

    def add(self, new: Readings, *, closes: bool = False) -> tuple[Resampled, "Resampler"]:
        """The new rows, and the place after the final ones. With `closes`, an open last row counts as final.

        `new` holds at least one reading. All are later than those added before, and no two share signal and time.
        """
        readings = self.kept.join(new)
        order = readings.order()
        readings = readings.select(order)
        is_added = order >= len(self.may_hold)
        previous = readings.previous_times()[is_added]
        signal_count = len(self.rules.is_input)
        found = find_rows(readings.times[is_added], previous, signal_count, self.period, self.grid, self.memory)
        may_hold = np.append(self.may_hold, np.empty(len(new.times), bool))[order]
        may_hold[is_added] = found.comes_apart & was_off_period(readings, self.period)[is_added]

        settled_rows = _join_rows(self.read_rows, found.times, self.slack)
        read_rows = _join_rows(settled_rows, found.open_scan, self.slack)
        filler = _RowFiller(readings, may_hold, self.rules, self.period, self.slack)
        rows = filler.fill(read_rows, found.is_last_open and not closes, self.source, self.done)
        done = float(rows.times[rows.final_rows - 1]) if rows.final_rows else self.done

        if not closes:  # the next call finds where an open scan ends
            read_rows = settled_rows
        given_out = int(np.searchsorted(read_rows, done, side="right"))
        last_given_out = read_rows[given_out - 1] if given_out else -np.inf
        is_kept = _is_recent(readings, np.inf) | _is_recent(readings, last_given_out + self.slack)
        place = replace(
            self,
            memory=found.memory,
            kept=readings.select(is_kept),
            may_hold=may_hold[is_kept],
            read_rows=read_rows[max(given_out - 1, 0) :],
            done=done,
        )
        return rows, place


def resample(signals: Sequence[Signal], period: float, grid: Grid | None, rules: HoldRules, source: str) -> Resampled:
    """The rows for one batch's signals, up to its newest reading. Without a grid, it is guessed from them."""
    readings = Readings.of_signals(signals)
    slack = ROUNDING * period
    if not len(readings.times):
        return _no_rows(len(signals))

    signal_times = [signal.times for signal in signals]
    previous = readings.previous_times()
    used_grid = grid or judge_grid(signal_times, period)
    found = find_rows(readings.times, previous, len(signals), period, used_grid, GridMemory())
    read_rows = _join_rows(found.times, found.open_scan, slack)
    is_last_open = found.is_last_open
    if grid:
        may_hold = found.comes_apart & was_off_period(readings, period)
    else:  # A model with no schema judges each signal by all of its readings.
        ever_off_period = readings.signals[is_off_period(readings.times - previous, period)]
        may_hold = used_grid.comes_apart & np.isin(readings.signals, ever_off_period)
        if used_grid.kind == "scans":
            read_rows, is_last_open = scan_ends(signal_times, period)
            slack = 0.0
    return _RowFiller(readings, may_hold, rules, period, slack).fill(read_rows, is_last_open, source)


class _RowFiller(NamedTuple):
    readings: Readings  # sorted
    may_hold: Mask  # for each reading, whether it may stand for later rows
    rules: HoldRules
    period: float
    slack: float

    def fill(self, read_rows: Array, is_last_open: bool, source: str, done: float = -np.inf) -> Resampled:
        """The rows after the time `done`, up to the newest reading. Something was read in each of `read_rows`."""
        readings = self.readings
        newest = readings.times.max()
        times = self._add_held_rows(read_rows, source)
        times = times[times <= newest + self.slack]
        first = int(np.searchsorted(times, done, side="right"))
        if first == len(times):
            return _no_rows(len(self.rules.is_input))

        latest = self._latest_readings(times)
        is_new = np.diff(latest, axis=0, prepend=-1)[first:] > 0
        latest = latest[first:]
        times = times[first:]
        is_standing = self._is_standing(times, latest, is_new)
        values = readings.values[latest]
        values[~(is_new | is_standing)] = np.nan

        first_readings = np.searchsorted(readings.signals, np.arange(latest.shape[1]))
        skipped = np.maximum(latest[-1] + 1 - first_readings, 0) - is_new.sum(axis=0)
        must_wait = is_last_open and times[-1] >= newest - self.slack
        final_rows = len(times) - 1 if must_wait else len(times)
        is_held = is_new & readings.is_held[latest]
        return Resampled(times, values, is_new, is_held, final_rows, skipped, is_standing.sum(axis=0))

    def _latest_readings(self, times: Array) -> np.ndarray:
        """(times, signals) the index of each signal's latest reading up to each time, or −1 if there is none."""
        readings = self.readings
        latest = np.full((len(times) + 1, len(self.rules.is_input)), -1, np.int32)
        rows = np.searchsorted(times + self.slack, readings.times)
        is_last_in_cell = (np.diff(rows, append=-1) != 0) | (np.diff(readings.signals, append=-1) != 0)
        indices = np.flatnonzero(is_last_in_cell)
        latest[rows[indices], readings.signals[indices]] = indices
        return np.maximum.accumulate(latest[:-1], axis=0)

    def _is_standing(self, times: Array, latest: np.ndarray, is_new: Mask) -> Mask:
        """(times, signals) whether an earlier reading still holds."""
        is_standing = np.zeros(latest.shape, bool)
        block_rows = max(1, _BLOCK_CELLS // latest.shape[1])
        for start in range(0, len(times), block_rows):
            rows, signals = np.nonzero(~is_new[start : start + block_rows])
            rows += start
            is_standing[rows, signals] = times[rows] <= self._expiry_times(latest[rows, signals])
        return is_standing

    def _expiry_times(self, indices: np.ndarray) -> Array:
        return expiry_times(self.readings, self.may_hold, indices, self.rules, self.period)

    def _sensor_reach(self, times: Array) -> Array:
        """For each time, until when some sensor's latest reading holds. With no sensors, the inputs count."""
        counts = ~self.rules.is_input | self.rules.is_input.all()
        expiries = self._expiry_times(self._latest_readings(times)[:, counts])
        return np.fmax.reduce(expiries, axis=1, initial=-np.inf)

    def _add_held_rows(self, rows: Array, source: str) -> Array:
        """Add a row for each period in which nothing was read, as far as a held sensor reaches."""
        period = self.period
        empty_periods = np.round(np.diff(rows) / period) - 1
        before_gap = np.flatnonzero(empty_periods > 0)
        if not len(before_gap):
            return rows
        starts = rows[before_gap]
        reach = np.minimum(self._sensor_reach(starts), starts + RESAMPLING.max_silence * period)
        reached_periods = np.floor((reach - starts) / period + ROUNDING)
        counts = np.ones(len(rows), int)  # each row, and those added after it
        counts[before_gap] += np.clip(reached_periods, 0, empty_periods[before_gap]).astype(int)
        if counts.sum() > MAX_ROWS:
            raise KmheError(
                f"{source}: gives more than {MAX_ROWS:,} rows at this period. Split it, or choose a longer --period."
            )
        offsets = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(rows, counts) + period * offsets


def _no_rows(signal_count: int) -> Resampled:
    no_cells = np.empty((0, signal_count), bool)
    zeros = np.zeros(signal_count, int)
    return Resampled(np.empty(0), np.empty((0, signal_count)), no_cells, no_cells, 0, zeros, zeros)


def _join_rows(earlier: Array, later: Array | list[float], slack: float) -> Array:
    rows = np.union1d(earlier, later)
    return rows[np.diff(rows, prepend=-np.inf) > slack]


def _is_recent(readings: Readings, time: float) -> Mask:
    """For sorted readings, whether each is in the history of its signal's latest reading up to that time."""
    indices = np.flatnonzero(readings.times <= time)
    signals = readings.signals[indices]
    later_count = np.searchsorted(signals, signals, side="right") - np.arange(len(indices))
    is_recent = np.zeros(len(readings.times), bool)
    is_recent[indices[later_count <= HISTORY]] = True
    return is_recent
