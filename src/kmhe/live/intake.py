"""A caller's tables, of any shape, as rows that hold all of a model's inputs and sensors.

One wide table with a row for each sample is streamed in chunks. Anything else is loaded whole, and if its signals have
their own times, as in a long table, they are resampled to one row for each period.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kmhe.arrays import Mask
from kmhe.errors import KmheError
from kmhe.live.columns import signal_names
from kmhe.live.labs.source import Labs, LabSource
from kmhe.live.progress import Progress
from kmhe.online.fitted import Fitted
from kmhe.records.gathering import gather_signals, needs_gathering
from kmhe.records.periods import format_period
from kmhe.records.tail import Tail
from kmhe.tables.frames import Table, Tables
from kmhe.tables.names import Wanted, match_names, no_column_error, positions_of, quote_names, select
from kmhe.tables.numeric import to_floats
from kmhe.tables.options import ReadingOptions
from kmhe.tables.own_times import find_own_columns
from kmhe.tables.sheets import Sheet, sheets_with
from kmhe.tables.table_reader import LoadedTable, TableReader
from kmhe.tables.time_reading import read_times
from kmhe.tables.unreadable import UnreadableCells

log = logging.getLogger(__name__)


class Intake:
    """The tables of one call.

    Args:
        model: It names the signals, and remembers how the tables of its fit were read.
        given: The tables of readings.
        asked: The reading options that the caller set.
        time: The time column(s), if the caller named them.
        progress: Given for a call with a state file, whose tables may still be growing.
        states: The states to read as well, for scoring. No others are read from `given`.
        labs: The lab's tables.

    Attributes:
        names: The signals.
        options: The model's reading options, updated with `asked`.
        sheets: All that was loaded, before resampling. Empty if the table was streamed.
        tail: What the next call needs to go on resampling. None unless the rows were resampled.
        is_held: (rows, signals) the readings that a journal marks as held. None if there are none.
        date_order: The order of day and month in the tables that were resampled, if they showed it.
    """

    def __init__(
        self,
        model: Fitted,
        given: Tables,
        asked: ReadingOptions | None = None,
        time: Wanted | None = None,
        *,
        progress: Progress | None = None,
        states: Sequence[str] = (),
        labs: Labs | None = None,
    ) -> None:
        self.model = model
        self.names = signal_names(model)
        self.sheets: list[Sheet] = []
        self.tail: Tail | None = None
        self.is_held: Mask | None = None
        self.date_order: int | None = None
        self._states = states
        self._is_growing = progress is not None
        self._progress = progress or Progress()

        self.reader = self._make_reader(asked or ReadingOptions(), time)
        self.options = self.reader.options
        select(self.reader.asked.on_change, self.names, "The model's inputs and sensors")  # refuses an unknown name
        self._check_units()
        self._tables = self.reader.open(given)
        self.source = " and ".join(table.source for table in self._tables[:3])
        self.labs = LabSource(model, labs, self.reader.asked, self.reader.time, self._is_growing) if labs else None

    @property
    def on_change(self) -> np.ndarray:
        """For each signal, whether the stream has to hold its value across empty cells."""
        if self.tail is not None:  # resampling has done that
            return np.zeros(len(self.names), dtype=bool)
        return np.isin(self.names, match_names(self.options.on_change, self.names))

    def held_in(self, rows: np.ndarray) -> Mask | None:
        """For `Stream.feed`, those rows of `is_held`."""
        return None if self.is_held is None else self.is_held[rows]

    def rows(self) -> Iterator[Sheet]:
        """Yield the rows sheet by sheet, then log the notes on the tables. It can be gone through once."""
        tables = self._tables
        if self._is_growing:
            tables = [table for table in tables if len(table.head.columns)]  # the others have no header yet
        if len(tables) == 1 and self._can_stream(tables[0]):
            yield from self._stream_chunks(tables[0])
        elif tables:
            yield from self._load_whole(tables)
        if self.labs:
            self.reader.share_options(self.labs.reader)
        self.reader.finish()
        for note in dict.fromkeys(self.reader.notes):
            log.warning("%s", note)

    def _make_reader(self, asked: ReadingOptions, time: Wanted | None) -> TableReader:
        progress = self._progress
        reader = TableReader(
            self.names,
            self._states,
            asked,
            () if progress.ignores_time else time,
            usual=self.model.details.reading,
            usual_time=self.model.columns.time,
            growing=self._is_growing,
        )
        reader.never_time = self.model.columns.states
        reader.keeps_usual_time = bool(progress.newest_time) and progress.time_kind == "clock"
        reader.times.follow(progress.date_order)
        reader.quality.code_counts = dict(progress.quality_counts)
        if reader.quality.schemes is not None:
            reader.quality.schemes |= progress.quality_schemes
        return reader

    def _check_units(self) -> None:
        """--unit converts to the model's unit, so it must have one."""
        known = list(self.model.details.reading.units)
        if unknown := [name for name in self.reader.asked.unit if not positions_of(name, known)]:
            raise KmheError(
                f"--unit: the model knows no unit of {quote_names(unknown)} to convert to. Give it to `kmhe fit` first."
            )

    def _can_stream(self, table: Table) -> bool:
        """Whether, by its first chunk, the table is wide and has a row for each sample."""
        head = table.head
        reader = self.reader
        has_all_signals = all(positions_of(name, list(head.columns)) for name in self.names)
        if not has_all_signals or not reader.is_wide(head):
            return False
        if self._states and len(head):
            return False  # scoring needs the whole table
        if self._progress.tail:
            return False  # an earlier call resampled
        if reader.time is None and find_own_columns(head, self.names):
            return False  # each signal has a time column of its own
        if len(self.names) > 1:
            has_reading = ~np.isnan(to_floats(head, self.names, UnreadableCells(""))).all(axis=0)
            if np.count_nonzero(has_reading) == 1:
                return False  # the other signals may follow, each in rows of its own
        time_columns = reader.clock_of(head, self.names)
        times = None if reader.time == () else read_times(head, time_columns, unreadable=UnreadableCells(""))
        return not self._needs_gathering([Sheet(head, self.names, time_columns, times)])

    def _needs_gathering(self, sheets: list[Sheet]) -> bool:
        return needs_gathering(sheets, self.names, self.model.period, self.options.schema)

    def _stream_chunks(self, table: Table) -> Iterator[Sheet]:
        time_columns = None  # the first chunk decides
        for chunk in self.reader.chunks(table):
            sheet = self.reader.sheet(chunk, self.names, clock=time_columns, timed=not chunk.attrs.get("unfinished"))
            time_columns = sheet.clock
            if self._progress.ignores_zones and sheet.times:
                sheet = replace(sheet, times=self.reader.times.read(chunk, time_columns, zone_column=False))
            yield self.reader.conform(sheet, self.names)

    def _load_whole(self, tables: list[Table]) -> Iterator[Sheet]:
        loaded = [self.reader.load(table) for table in tables]
        self.sheets = self.reader.sheets(loaded, self.names, self._states)
        sheets = sheets_with(self.sheets, self.names)
        self._check_signals(loaded, sheets)
        if self._progress.tail or self._needs_gathering(sheets):
            yield from self._resample(sheets)
            return
        time_formats = {(len(sheet.clock), sheet.times.kind if sheet.times else None) for sheet in sheets}
        if len(time_formats) > 1:
            raise KmheError(f"{self.source}: write their times in different ways. Estimate them one by one.")
        yield from sheets
        if self.reader.waiting:  # a last line that may be half-written
            yield replace(self.reader.waiting[-1], times=None)

    def _check_signals(self, loaded: list[LoadedTable], sheets: list[Sheet]) -> None:
        """Refuse tables that lack a signal, unless they are growing and it may still come, as a long table's tag."""
        absent = [name for name in self.names if not sheets_with(sheets, [name])]
        if not absent:
            return
        is_long_or_empty = any(table.sheets or table.is_empty for table in loaded)
        may_come = is_long_or_empty or self.reader.waiting or self._progress.tail
        if not (self._is_growing and may_come):
            present = dict.fromkeys(name for table in loaded for name in table.names)
            raise no_column_error(absent, list(present), self.source)
        if sheets and not self._progress.tail:
            self.reader.note(f"{self.source}: has no reading of {quote_names(absent)} so far.")

    def _resample(self, sheets: list[Sheet]) -> Iterator[Sheet]:
        tail = self._progress.tail
        if tail is None and self._is_growing:
            tail = Tail()
        resampled = gather_signals(
            sheets,
            self.names,
            len(self.model.signals.inputs),
            self.model.period,
            self.options,
            self.reader.notes,
            tail=tail,
            waiting=self.reader.waiting,
        )
        self.tail = resampled.tail
        self.is_held = resampled.is_held if resampled.is_held.any() else None
        self.date_order = resampled.date_order
        if not self._progress.tail:
            self.reader.note(f"{self.source}: the estimates have one row for every {format_period(resampled.period)}.")
        if sheets or len(resampled.sheet.frame):
            yield resampled.sheet
