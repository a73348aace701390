"""When a row is closed. The rows themselves come from the code that resamples a long table.

Readings up to the watermark are *tried*. Only those up to the last closed row are *committed*, so that a reading which
is out of order still counts while its row is open. `closed` is the time up to which a reading could change a closed
row. Such a reading is late, and stays out of the journal. That is why a replay gives the same rows.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from kmhe.connect.models import Served
from kmhe.connect.pending import Pending
from kmhe.connect.settings import CONNECT
from kmhe.connect.standing import Confirmation, Standing
from kmhe.records.gathering import hold_rules, usual_grid
from kmhe.records.readings import Readings
from kmhe.records.resampling import Resampled, Resampler
from kmhe.records.settings import RESAMPLING

SAME_ROW = 1e-3  # periods within which two rows are one
_MAX_CONFIRMING_ROUNDS = 4


class Rows:
    """
    Args:
        record: Writes a confirmation to the journal.

    Attributes:
        place: The resampler after the committed readings.
        done: The time of the last row that was given out.
    """

    def __init__(self, served: Served, standing: Standing, record: Callable[[Confirmation], None]) -> None:
        model = served.model
        options = model.details.reading
        rules = hold_rules(model.signals.measured, len(model.signals.inputs), options)
        self.place = Resampler(served.period, usual_grid(options), rules, "The journal")
        self.pending = Pending()
        self.done = -math.inf
        self.closed = -math.inf
        self._served = served
        self._standing = standing
        self._record = record
        self._is_standing = np.array([name in standing.names for name in served.tags])
        self._scan_gap = RESAMPLING.scan_gap * served.period
        self._bursts: deque[list[float]] = deque(maxlen=RESAMPLING.remembered_intervals)  # first and last time

    def note_time(self, time: float) -> None:
        """Learn how long a scan takes, from late readings too."""
        if not self._bursts or time - self._bursts[-1][1] >= self._scan_gap:
            self._bursts.append([time, time])
        elif time > self._bursts[-1][1]:
            self._bursts[-1][1] = time

    def close(self, watermark: float, quiet: float, silent_until: float = -math.inf) -> Resampled | None:
        """The rows that are now closed.

        Args:
            quiet: As in `Watermark`.
            silent_until: A time up to which the tags that report changes are known to have had none.
        """
        self._confirm_silence(silent_until)
        watermark = max(watermark, self.closed)
        ready = self.pending.up_to(watermark) if self._may_close(watermark) else Readings.empty()
        if not len(ready.times):
            return None
        closes = self._has_scan_ended(watermark, quiet)
        if self._is_standing.any():
            ready = self._confirm(ready, closes)
        rows, tried = self._try(self.place, ready, closes)
        if len(rows.times):
            self._commit(ready, float(rows.times[-1]), tried)
        if len(self.pending) > CONNECT.max_pending_readings // 2:
            self._commit_open_row(watermark)
        return rows if len(rows.times) else None

    def replay(self, readings: Readings) -> Iterator[Resampled]:
        """Commit readings in time order that end with a closed row, and yield their rows."""
        starts = np.unique(np.searchsorted(readings.times, readings.times[:: CONNECT.replay_block]))
        for start, stop in zip(starts, [*starts[1:], None], strict=False):
            rows, self.place = self.place.add(readings.select(slice(start, stop)), closes=stop is None)
            rows = self._new_final(rows)
            if len(rows.times):
                self.done = float(rows.times[-1])
                yield rows
        self._move_closed()

    def _may_close(self, watermark: float) -> bool:
        """It saves trying the readings of a long period again and again."""
        oldest = self.pending.first_after(-math.inf)
        if self.place.grid.kind != "clock" or math.isinf(oldest):
            return True
        period = self.place.period
        next_row = min(math.ceil(oldest / period - SAME_ROW) * period, self.done + period)
        return watermark >= next_row - SAME_ROW * period or len(self.pending) > CONNECT.max_pending_readings // 2

    def _has_scan_ended(self, watermark: float, quiet: float) -> bool:
        """Whether a scan that lacks a signal has had as long as recent ones took."""
        newest = self.pending.last_up_to(watermark)
        if self.pending.first_after(newest) - newest < self._scan_gap:
            return False
        longest = max((last - first for first, last in self._bursts), default=0.0)
        longest = min(longest, RESAMPLING.max_scan_length * self.place.period)
        start = max((first for first, _ in self._bursts if first <= newest), default=newest)
        per_second = self._served.timescale.per_second
        return per_second is None or newest - start + quiet * per_second >= longest

    def _try(self, place: Resampler, ready: Readings, closes_scan: bool) -> tuple[Resampled, Resampler]:
        rows, tried = place.add(ready, closes=True)
        if tried.memory.is_open_scan and not closes_scan:
            rows = rows._replace(final_rows=int(np.searchsorted(rows.times, tried.memory.time - place.slack)))
        return self._new_final(rows), tried

    def _new_final(self, rows: Resampled) -> Resampled:
        first = int(np.searchsorted(rows.times, self.done + SAME_ROW * self.place.period))
        return rows.cut(slice(first, rows.final_rows))

    @property
    def _holding_place(self) -> Resampler:
        """As if the values of the standing tags held for ever."""
        rules = self.place.rules
        return replace(self.place, rules=rules._replace(is_declared=rules.is_declared | self._is_standing))

    def _confirm(self, ready: Readings, closes_scan: bool, until: float = math.inf) -> Readings:
        """Add a reading for each standing tag to each row that closes, up to that time."""
        for _ in range(_MAX_CONFIRMING_ROUNDS):
            rows, _ = self._try(self._holding_place, ready, closes_scan)
            rows = rows.cut(slice(0, int(np.searchsorted(rows.times, until, "right"))))
            exist_anyway = np.asarray(rows.is_new.any(axis=1))
            if self._standing.overrides and not exist_anyway.all():
                exist_anyway |= np.isin(rows.times, self._try(self.place, ready, closes_scan)[0].times)
            added = self._add_confirmations(self._standing.confirm(rows, self._served.tags, exist_anyway))
            if not len(added.times):
                break
            ready = ready.join(added)
        return ready

    def _confirm_silence(self, until: float) -> None:
        """Give a row to each period in which no tag changed. A made-up later reading shows where those fall."""
        period = self.place.period
        if self.place.grid.kind == "scans":
            until -= self._scan_gap  # the next scan may be a little late
        if not (self._is_standing.any() and -math.inf < self.done + period <= until):
            return
        ready = self.pending.up_to(until)
        made_up = Readings(np.zeros(1, np.int32), np.array([until + period]), np.array([np.nan]), np.zeros(1, bool))
        confirmed = self._confirm(ready.join(made_up), True, min(until, self.pending.first_after(until) - period / 2))
        self.closed = max(self.closed, confirmed.times[len(ready.times) + 1 :].max(initial=-math.inf))

    def _add_confirmations(self, confirmations: list[Confirmation]) -> Readings:
        added = Pending()
        for signal, row_time, value in confirmations:
            time = self._served.timescale.rounded_down(row_time)
            if time > self.place.memory.time and not self.pending.holds(signal, time):
                is_known = not math.isnan(value)
                self._record(Confirmation(signal, time, value))
                self.pending.add(signal, time, value, is_known)
                added.add(signal, time, value, is_known)
        return added.up_to(math.inf)

    def _commit(self, ready: Readings, done: float, tried: Resampler) -> None:
        limit = done + self.place.slack
        belongs = ready.times <= limit
        if belongs.all():
            self.place = tried
        elif belongs.any():
            _, self.place = self.place.add(ready.select(belongs), closes=True)
        self.pending.drop_up_to(limit)
        self.done = done
        self._standing.release(done)
        self._move_closed()
        if self.place.done < done - SAME_ROW * self.place.period:  # only the next reading has brought that row
            self.closed = max(self.closed, math.nextafter(self.pending.first_after(limit), -math.inf))

    def _commit_open_row(self, watermark: float) -> None:
        """Too many readings wait for one row. All but the newest are taken as they are."""
        limit = math.nextafter(self.pending.last_up_to(watermark), -math.inf)
        readings = self.pending.up_to(limit)
        if len(readings.times):
            _, self.place = self.place.add(readings)
            self.pending.drop_up_to(limit)
            self._move_closed()

    def _move_closed(self) -> None:
        memory = self.place.memory
        is_cut_short = memory.is_open_scan and memory.time <= self.done + self.place.slack
        end_of_scan = math.nextafter(memory.time + self._scan_gap, -math.inf) if is_cut_short else memory.time
        self.closed = max(self.closed, self.done + self.place.slack, end_of_scan)
