"""A table's rows, parked on disk, and which of them an earlier call has not estimated yet."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.intake import Intake
from kmhe.live.planning import LATE, NO_TIME, Plan, check_plan, make_plan
from kmhe.live.resume.checkpoint import Progress
from kmhe.records.resampling import MOST_ROWS
from kmhe.records.runs import MOST_BATCHES, reading_digests, row_digests, run_numbers
from kmhe.tables.reading import numeric
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import ParsedTimes, Stamps, settle, stacked
from kmhe.tables.time_reading import read_times

_OPENING_ROWS = 8
_UNKNOWN_SPAN = 1e15

log = logging.getLogger(__name__)


class DiskMatrix:
    """A matrix of floats in a scratch file, so that its size costs no memory."""

    def __init__(self, file: IO[bytes], width: int) -> None:
        self.file, self.width = file, width

    def _runs(self, rows: np.ndarray) -> Iterable[slice]:
        """Seek to each stretch of consecutive rows in turn."""
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False):
            self.file.seek(8 * self.width * int(rows[start]))
            yield slice(start, stop)

    def put(self, rows: np.ndarray, values: Array) -> None:
        for run in self._runs(rows):
            self.file.write(values[run].tobytes())

    def get(self, rows: np.ndarray) -> Array:
        values = np.empty((len(rows), self.width))
        for run in self._runs(rows):
            values[run] = np.frombuffer(self.file.read(values[run].nbytes)).reshape(-1, self.width)
        return values


def _timed_digests(times: ParsedTimes | None, readings: Array) -> np.ndarray:
    return row_digests(readings if times is None else np.column_stack([times.values[0], readings]))


def _digest(rows: np.ndarray, start: int = 0, before: int = 0) -> int:
    """A digest of rows and their places that can be extended without the earlier rows."""
    mixed = pd.util.hash_array(rows + np.arange(start, start + len(rows), dtype=np.uint64))
    return (before + int(mixed.sum())) % 2**64


class Backlog:
    """One pass over a table checks all of it before any row is estimated. Only the times stay in memory."""

    def __init__(self, intake: Intake, seen: Progress, scratch: IO[bytes]) -> None:
        self.model, self.seen, self.intake = intake.model, seen, intake
        self.names, self.source, self.count = list(intake.names), intake.source, 0
        self.matrix = DiskMatrix(scratch, len(self.names))
        self.clock: Sequence[str] = self.model.columns.time
        self.shown = list(self.clock)
        self.unfinished: dict[str, Any] | None = None
        self._head: Sheet | None = None
        self._cells: list[pd.DataFrame] = []
        self._times: list[ParsedTimes] = []
        self._batches: list[np.ndarray] = []
        self._digests = [np.zeros(0, dtype=np.uint64)]
        self._readings = [np.zeros(0, dtype=np.uint64)]  # digests without the time
        self._known_as = [np.zeros(0, dtype=np.uint64)]  # digests over the columns of the model used before
        for sheet in intake.rows():
            if self._head is None:
                self._head, self.clock = sheet, sheet.clock
                self.shown = list(sheet.shown(intake.options.batch).columns)
            if sheet.frame.attrs.get("unfinished"):
                self.unfinished = {str(name): cells.tolist()[0] for name, cells in sheet.frame.items()}
            elif len(sheet.frame):
                self._add(sheet)
        self.length = self.count  # without a row that the last table left behind
        self.stamps: Stamps | None = None  # of the planned rows

    def _add(self, sheet: Sheet) -> None:
        readings, times, batch = numeric(sheet.frame, self.names), sheet.times, self.intake.options.batch
        self.matrix.put(np.arange(self.count, self.count + len(readings)), readings)
        self.count += len(readings)
        if self.count > MOST_ROWS:
            raise KmheError(
                f"{self.source}: has more than {MOST_ROWS:,} rows. Split it, and use --resume on the parts."
            )
        if (cells := sheet.shown(batch)).shape[1] != len(self.shown):
            raise KmheError(
                f"{sheet.source}: has no column '{batch}', unlike the other tables. Estimate them one by one."
            )
        self._cells.append(cells.set_axis(self.shown, axis=1))
        self._times += [] if times is None else [times]
        if (batches := sheet.batches(batch)) is not None:
            batches[batches == ""] = self._batches[-1][-1] if self._batches else "".join(self.seen.batches[-1:])
            self._batches.append(batches)
        self._digests.append(_timed_digests(times, readings))
        self._readings.append(reading_digests(readings))
        if self.seen.columns not in ([], self.names) and self.intake.tail is None:
            self._known_as.append(_timed_digests(times, numeric(sheet.frame, self.seen.columns)))

    def _sheet_of(self, cells: dict[str, Any] | None) -> Sheet:
        row = pd.DataFrame([cells])
        return Sheet(
            row, tuple(self.names), tuple(self.clock), read_times(row, self.clock, zone_column=not self.seen.unzoned)
        )

    def time_cells(self) -> pd.DataFrame:
        """The columns of time and batch, as the table has them."""
        return pd.concat(self._cells, ignore_index=True) if self._cells else pd.DataFrame(columns=self.shown)

    def batches(self) -> np.ndarray | None:
        return np.concatenate(self._batches) if self._batches else None

    def plan(self, path: str) -> tuple[Plan, np.ndarray, Progress]:
        """Return the plan for the new rows, those rows in the order of output, and what will have been seen then."""
        seen = replace(self.seen, tail=self.intake.tail, codes=self.intake.shapes.codes)
        digests = np.concatenate(self._digests)
        known_as = np.concatenate(self._known_as) if len(self._known_as) > 1 else digests
        rows, is_prefix = self._unseen(known_as)
        table = [len(digests), _digest(digests)]
        overlaps = len(rows) < len(digests)
        if not overlaps and self._left_behind(path):
            self._add(self._sheet_of(seen.unfinished))
            rows, digests = np.append(self.count - 1, rows), np.concatenate(self._digests)
        elif not self.count and self.unfinished is None:
            return make_plan(None, None, rows, self.source), rows, seen
        times = stacked(self._times, self.source) if self._times else None
        self._times, self._digests, self._known_as = [], [], []
        stamps = self.stamps = None if times is None else self._stamps(times, rows)
        readings = np.concatenate(self._readings)[rows]
        batches = None if (labels := self.batches()) is None else labels[rows]
        continues = seen.time is not None if stamps else bool(seen.batches) and batches is not None
        runs = self._runs(stamps, readings, batches, continues)
        plan = make_plan(self.model.period, stamps, runs, self.source, continues)
        runs = runs[int(continues) :]
        if not is_prefix and runs.any():
            is_replay = len(digests) >= _OPENING_ROWS and _digest(digests[:_OPENING_ROWS]) == seen.opening
            over = (
                np.isin(batches, seen.batches[:-1])
                if batches is not None
                else np.full(len(rows), is_replay and not overlaps)
            )
            plan.marks[over[plan.rows]] = LATE
        if self._head and len(rows):
            head = replace(self._head, frame=self._head.frame.iloc[rows[rows < len(self._head.frame)]])
            check_plan(self.model, head, plan, stamps, runs, readings, self.intake.options.batch)
        if len(usable := plan.rows[plan.marks < NO_TIME]):
            seen = self._with_run(seen, stamps, usable, runs, readings, batches, continues)
        plan = plan._replace(rows=rows[plan.rows])
        if not is_prefix and (plan.marks == LATE).any():
            # An older or edited table: its rows up to the newest one have been estimated.
            old = (plan.marks == LATE) | (
                (plan.steps == 0) & (np.cumsum((plan.steps != 0) & (plan.marks != LATE)) == 0)
            )
            log.warning("%s: skipped %d row(s) no later than the last one estimated.", self.source, old.sum())
            plan, rows = plan.cut(~old), rows[~np.isin(rows, plan.rows[old])]
        if self.count and not len(rows) and not is_prefix:  # a stale copy must not become the table to grow from
            return plan, rows, self.seen
        history = [seen.history[0] + len(rows), _digest(digests[rows], *seen.history)]
        after = replace(seen, columns=self.names, history=history, table=table, path=path, unfinished=self.unfinished)
        after.opening = _digest(digests[:_OPENING_ROWS]) if table[0] >= _OPENING_ROWS else None
        if times is not None and len(timed := plan.rows[plan.marks < NO_TIME]):
            after.newest, after.time = int(digests[timed[-1]]), times.values[:, timed[-1]].tolist()
            after.time_kind = times.kind
        if stamps is not None and stamps.order is not None:
            after.time_order = stamps.order
        return plan, rows, after

    def _runs(
        self, stamps: Stamps | None, readings: np.ndarray, batches: np.ndarray | None, continues: bool
    ) -> np.ndarray:
        """Each row's run. With `continues`, after that of the newest row estimated before."""
        if not continues:
            return run_numbers(stamps, readings, batches)
        seen = self.seen
        if stamps:
            span = _UNKNOWN_SPAN if seen.run_span is None else seen.run_span
            stamps = stamps._replace(values=np.append(stamps.values[0] - span, stamps.values))
        if batches is not None:
            batches = np.append(
                np.array((seen.batches or batches[:1].tolist() or [""])[-1:] * 2, dtype=object), batches
            )
        return run_numbers(stamps, np.append(np.array(seen.run_ends, dtype=np.uint64), readings), batches, known=2)[1:]

    @staticmethod
    def _with_run(
        seen: Progress,
        stamps: Stamps | None,
        order: np.ndarray,
        runs: np.ndarray,
        readings: np.ndarray,
        batches: np.ndarray | None,
        continues: bool,
    ) -> Progress:
        """What the next call has to know of the last run among the rows in `order`."""
        first, last = order[runs[order] == runs[order[-1]]][[0, -1]]
        goes_on = continues and runs[last] == 0
        seen = replace(
            seen, run_ends=[seen.run_ends[0] if goes_on else int(readings[first]) or 1, int(readings[last]) or 1]
        )
        if stamps and not (goes_on and seen.run_span is None):
            start = stamps.values[0] - (seen.run_span or 0) if goes_on else stamps.values[first + continues]
            seen.run_span = float(stamps.values[last + continues] - start)
        if batches is not None:
            met = [*seen.batches, *pd.unique(batches[order]), batches[last]]
            seen.batches = list(dict.fromkeys(met[::-1]))[:MOST_BATCHES][::-1]
        return seen

    def _unseen(self, digests: np.ndarray) -> tuple[np.ndarray, bool]:
        """The rows that may be new, and whether the table simply grew."""
        seen, rows = self.seen, np.arange(len(digests))
        if self.intake.tail is not None:  # gathering gives out no row twice
            return rows, seen.tail is not None
        for count, digest in (seen.history, seen.table):
            if 0 < count <= len(digests) and _digest(digests[:count]) == digest:
                return rows[count:], True
        if self._times and seen.newest is not None and len(found := np.flatnonzero(digests == np.uint64(seen.newest))):
            times = settle(self._times, self.source, seen.time_order).values
            return (rows[: found[0]] if np.mean(np.diff(times, prepend=0) < 0) >= 0.5 else rows[found[-1] + 1 :]), False
        if not self._times and len(digests) >= _OPENING_ROWS and _digest(digests[:_OPENING_ROWS]) == seen.opening:
            raise KmheError(
                f"{self.source}: begins like the last table, but rows already estimated have changed, and with no "
                "time column the new ones cannot be told. Restore the rows, or start again with a new state file."
            )
        return rows, False

    def _left_behind(self, path: str) -> bool:
        """Whether the last table ended in a whole row with no line end, and this table follows on from it."""
        seen = self.seen
        if seen.unfinished is None or self.intake.tail or not (self.count or self.unfinished):
            return False
        try:
            row = self._sheet_of(seen.unfinished)
            numeric(row.frame, self.names)
            if (time := row.times) is None:
                return bool(seen.table[0] and self.count) or path != seen.path
            following = self._times or [self._sheet_of(self.unfinished).times or time]
            times = settle([time, *following], self.source, seen.time_order).values
        except KmheError:  # it was half-written after all
            return False
        return bool(times[0] < np.fmin.reduce(times[1:]))

    def _stamps(self, times: ParsedTimes, rows: np.ndarray) -> Stamps:
        """The times of `rows`, after that of the newest row estimated before."""
        seen, pieces = self.seen, [times._replace(values=times.values[:, rows])]
        if seen.time is not None:
            faults = tuple("the last row estimated" if np.isinf(time) else "" for time in (seen.time * 3)[:3])
            pieces.insert(0, ParsedTimes(np.array(seen.time)[:, None], seen.time_kind, faults))
        return settle(pieces, self.source, seen.time_order)
