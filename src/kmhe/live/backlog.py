"""A table's rows, parked on disk, and which of them an earlier call has not estimated yet."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.checkpoint import Progress
from kmhe.live.stream import LATE, NO_TIME, Plan, make_plan, measured, time_columns
from kmhe.online.fitted import Fitted
from kmhe.tables.names import Wanted, places
from kmhe.tables.reading import numeric, source_of
from kmhe.tables.stamps import Readings, Stamps, read_times, settle, stacked

MAX_ROWS = 20_000_000
_OPENING_ROWS = 8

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


def _row_digests(times: Readings | None, readings: Array) -> np.ndarray:
    digests = np.zeros(len(readings), dtype=np.uint64)
    for column in [*([] if times is None else times.values[:1]), *readings.T]:
        digests = pd.util.hash_array(digests ^ np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64))
    return digests


def _digest(rows: np.ndarray, start: int = 0, before: int = 0) -> int:
    """A digest of rows and their places that can be extended without the earlier rows."""
    mixed = pd.util.hash_array(rows + np.arange(start, start + len(rows), dtype=np.uint64))
    return (before + int(mixed.sum())) % 2**64


class Backlog:
    """One pass over a table checks all of it before any row is estimated. Only the times stay in memory."""

    def __init__(
        self, model: Fitted, chunks: Iterable[pd.DataFrame], time: Wanted | None, seen: Progress, scratch: IO[bytes]
    ) -> None:
        self.model, self.seen = model, seen
        self.names = list(measured(model))
        self.matrix = DiskMatrix(scratch, len(self.names))
        self.source, self.count = "", 0
        self.clock: Sequence[str] = model.columns.time
        self.unfinished: dict[str, Any] | None = None
        self._cells: list[pd.DataFrame] = []
        self._times: list[Readings] = []
        self._digests = [np.zeros(0, dtype=np.uint64)]
        self._known_as = [np.zeros(0, dtype=np.uint64)]  # digests over the columns of the model used before
        for chunk in chunks:
            if not self.source:
                self.source, self.clock = source_of(chunk), time_columns(model, chunk, time)
            if chunk.attrs.get("unfinished"):
                used = [at for name in (*self.clock, *self.names) for at in places(name, list(chunk.columns))]
                self.unfinished = {str(name): cells.tolist()[0] for name, cells in chunk.iloc[:, used].items()}
            elif len(chunk):
                self._add(chunk)

    def _add(self, chunk: pd.DataFrame) -> None:
        readings = numeric(chunk, self.names)
        times = read_times(chunk, self.clock)
        self.matrix.put(np.arange(self.count, self.count + len(chunk)), readings)
        self.count += len(chunk)
        if self.count > MAX_ROWS:
            raise KmheError(f"{self.source}: has more than {MAX_ROWS:,} rows. Split it, and use --resume on the parts.")
        self._cells.append(chunk[list(self.clock)].copy())
        self._cells[-1].attrs = {}
        self._times += [] if times is None else [times]
        self._digests.append(_row_digests(times, readings))
        if self.seen.columns not in ([], self.names):
            self._known_as.append(_row_digests(times, numeric(chunk, self.seen.columns)))

    def time_cells(self) -> pd.DataFrame:
        """The time columns as the table has them."""
        return pd.concat(self._cells, ignore_index=True) if self._cells else pd.DataFrame(columns=list(self.clock))

    def plan(self, path: str) -> tuple[Plan, np.ndarray, Progress]:
        """Return the plan for the new rows, those rows in the order of output, and what will have been seen then."""
        seen, digests = self.seen, np.concatenate(self._digests)
        known_as = np.concatenate(self._known_as) if len(self._known_as) > 1 else digests
        rows, is_prefix = self._unseen(known_as)
        table = [len(digests), _digest(digests)]
        overlaps = len(rows) < len(digests)
        if not overlaps and self._left_behind(path):
            self._add(pd.DataFrame([seen.unfinished]))
            rows, digests = np.append(self.count - 1, rows), np.concatenate(self._digests)
        elif not self.count and self.unfinished is None:
            return make_plan(None, None, 0, self.source), rows, seen
        times = stacked(self._times, self.source) if self._times else None
        self._times, self._digests, self._known_as = [], [], []
        stamps = None if times is None else self._stamps(times, rows)
        continues = stamps is not None and seen.time is not None
        plan = make_plan(self.model.period, stamps, len(rows), self.source, continues)
        plan = plan._replace(rows=rows[plan.rows])
        if not is_prefix and (plan.marks == LATE).any():
            # An older or edited table: its rows up to the newest one have been estimated.
            old = (plan.marks == LATE) | (
                (plan.steps == 0) & (np.cumsum((plan.steps != 0) & (plan.marks != LATE)) == 0)
            )
            log.warning("%s: skipped %d row(s) no later than the last one estimated.", self.source, old.sum())
            plan, rows = plan.cut(~old), rows[~np.isin(rows, plan.rows[old])]
        if self.count and not len(rows) and not is_prefix:  # a stale copy must not become the table to grow from
            return plan, rows, seen
        history = [seen.history[0] + len(rows), _digest(digests[rows], *seen.history)]
        after = replace(seen, columns=self.names, history=history, table=table, path=path, unfinished=self.unfinished)
        after.opening = _digest(digests[:_OPENING_ROWS]) if table[0] >= _OPENING_ROWS else None
        if times is not None and len(timed := plan.rows[plan.marks < NO_TIME]):
            after.newest, after.time = int(digests[timed[-1]]), times.values[:, timed[-1]].tolist()
            after.time_kind = times.kind
        if stamps is not None and stamps.order is not None:
            after.time_order = stamps.order
        return plan, rows, after

    def _unseen(self, digests: np.ndarray) -> tuple[np.ndarray, bool]:
        """The rows that may be new, and whether the table simply grew."""
        seen, rows = self.seen, np.arange(len(digests))
        for count, digest in (seen.history, seen.table):
            if 0 < count <= len(digests) and _digest(digests[:count]) == digest:
                return rows[count:], True
        if self._times and seen.newest is not None and len(found := np.flatnonzero(digests == np.uint64(seen.newest))):
            times = settle(self._times, self.source, seen.time_order).values
            return (rows[: found[0]] if times[0] > times[-1] else rows[found[-1] + 1 :]), False
        if not self._times and len(digests) >= _OPENING_ROWS and _digest(digests[:_OPENING_ROWS]) == seen.opening:
            raise KmheError(
                f"{self.source}: begins like the last table, but rows already estimated have changed, and with no "
                "time column the new ones cannot be told. Restore the rows, or start again with a new state file."
            )
        return rows, False

    def _left_behind(self, path: str) -> bool:
        """Whether the last table ended in a whole row with no line end, and this table follows on from it."""
        seen = self.seen
        if seen.unfinished is None or not (self.count or self.unfinished):
            return False
        try:
            row = pd.DataFrame([seen.unfinished])
            numeric(row, self.names)
            if (time := read_times(row, self.clock)) is None:
                return bool(seen.table[0] and self.count) or path != seen.path
            following = self._times or [read_times(pd.DataFrame([self.unfinished]), self.clock) or time]
            times = settle([time, *following], self.source, seen.time_order).values
        except KmheError:  # it was half-written after all
            return False
        return bool(times[0] < np.fmin.reduce(times[1:]))

    def _stamps(self, times: Readings, rows: np.ndarray) -> Stamps:
        """The times of `rows`, after that of the newest row estimated before."""
        seen, pieces = self.seen, [times._replace(values=times.values[:, rows])]
        if seen.time is not None:
            faults = tuple("the last row estimated" if np.isinf(time) else "" for time in (seen.time * 3)[:3])
            pieces.insert(0, Readings(np.array(seen.time)[:, None], seen.time_kind, faults))
        return settle(pieces, self.source, seen.time_order)
