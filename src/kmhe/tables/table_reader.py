"""Read tables of any shape as sheets: wide, long, a file for each tag, or a time column for each tag.

    reader = TableReader(measured, states, options)
    loaded = [reader.load(table) for table in reader.open(paths)]
    sheets = reader.sheets(loaded, measured_names, state_names)    # once globs are resolved against `loaded`
    reader.finish()                                                # then report `reader.notes`

`TableReader` only keeps the state of one call and the order of the steps. The rules are in the modules that it calls.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables import shape_detection
from kmhe.tables.clock_rules import ClockRules
from kmhe.tables.frames import Table, Tables, finished_part, open_tables
from kmhe.tables.journal import is_journal, journal_sheets
from kmhe.tables.locations import source_of
from kmhe.tables.long_reading import LongTableReader
from kmhe.tables.names import Wanted, column_position, match_names, no_column_error, positions_of, quote_names, select
from kmhe.tables.numeric import to_floats
from kmhe.tables.options import ReadingOptions, as_strings
from kmhe.tables.own_times import describe_own_columns, find_own_columns, split_by_clock
from kmhe.tables.quality import QualityFilter, quality_by_signal, quality_columns
from kmhe.tables.reading import concat_chunks
from kmhe.tables.renaming import Renamer
from kmhe.tables.request import Request
from kmhe.tables.row_filter import filter_rows
from kmhe.tables.schema import Conventions
from kmhe.tables.settings import SETTINGS
from kmhe.tables.sheets import Sheet, sheets_with
from kmhe.tables.time_candidates import Clock
from kmhe.tables.time_reader import TimeReader
from kmhe.tables.units import UnitConverter
from kmhe.tables.unreadable import UnreadableCells

JOURNAL = "a journal of kmhe connect"


class LoadedTable(NamedTuple):
    """A table in memory, before its columns have roles: one wide frame, or the sheets of a long table's tags."""

    source: str
    names: list[str]  # the columns or tags that can be asked for
    frame: pd.DataFrame | None = None
    sheets: tuple[Sheet, ...] = ()
    shape: str = "wide"  # or "one tag", "unused", JOURNAL, or a description of a long table for messages
    is_empty: bool = False


class TableReader:
    """Reads the tables of one call.

    `asked` and `time` are what the caller set; `time` is None to detect it, and empty to do without. `usual` and
    `usual_time` are what a model remembers from its fit. A `growing` table may be empty, or end in half a line.
    """

    def __init__(
        self,
        measured: Wanted,
        states: Wanted,
        asked: ReadingOptions,
        time: Wanted | None = None,
        *,
        usual: ReadingOptions | None = None,
        usual_time: Clock = (),
        growing: bool = False,
        may_be_empty: bool = False,
    ) -> None:
        self.asked = asked
        self.options = usual.updated(asked) if usual else asked
        self.time = None if time is None else tuple(name for name in as_strings(time) if name.strip())
        self._request = Request(as_strings(measured), as_strings(states), self.options)
        self._usual_time = usual_time
        self._growing = growing
        self._may_be_empty = growing or may_be_empty
        self._is_fit = usual is None
        is_lab = not self._request.measured
        learned = Conventions()
        if schema := self.options.schema:
            learned = schema.for_labs if is_lab else schema.readings
        self.quality = QualityFilter(self.options.good, learned.quality if schema else None)
        self.times = TimeReader(self.options.dates, learned.dates, is_lab=is_lab)
        self.converter = UnitConverter(self.options, self.note)
        self._decimal_mark = learned.decimal_mark
        self._switches = schema.switches if schema else None
        self._renamer = Renamer(self.options.rename)
        self._unreadable = UnreadableCells("count as missing")
        self._columns_by_source: dict[str, list[str]] = {}
        # A caller may set these, and what `quality` remembers, before reading.
        self.never_time = self._request.states  # the states, and any other columns that must not be taken for the time
        self.keeps_usual_time = False  # see `ClockRules.keep_that_of_fit`
        # These fill as the tables are read.
        self.notes: list[str] = []
        self.waiting: list[Sheet] = []  # from last lines that may be half-written

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    # Step 1: load each table by its shape.

    def open(self, given: Tables) -> list[Table]:
        tables = open_tables(given, self.options.missing, growing=self._growing, decimal_mark=self._decimal_mark)
        return [self._renamer.apply(table) for table in tables]

    def open_growing(self, given: Tables) -> list[Table]:
        """The finished rows of tables that are still being written."""
        tables = open_tables(given, self.options.missing, growing=True, decimal_mark=self._decimal_mark)
        return [self._renamer.apply(table) for table in map(finished_part, tables) if table]

    def load(self, table: Table) -> LoadedTable:
        if is_journal(table.head):
            return self._load_journal(table)
        chunks = self.chunks(table)
        if self.is_wide(table.head):
            return self.wide(table, chunks, {})
        if renamed := shape_detection.find_single_tag(table, self._request, self._renamer.tag_of_file(table.source)):
            return self.wide(table, chunks, renamed)._replace(shape="one tag")
        if not table.head.shape[1]:
            raise KmheError(f"{table.source}: has no rows of data.")
        unwanted: dict[str, None] = {}
        for chunk in chunks:  # a table sorted by tag may begin with many that are not wanted
            if tag_column := shape_detection.find_tag_column(chunk, self._request):
                return self.long(tag_column, chain([chunk], chunks), unwanted)
            shape_detection.remember_tags(chunk, unwanted)
        return LoadedTable(table.source, [*table.head.columns, *unwanted], shape="unused", is_empty=not len(table.head))

    def _load_journal(self, table: Table) -> LoadedTable:
        sheets, names = journal_sheets(table.chunks(), table.source, self._request.signals)
        return LoadedTable(table.source, names, sheets=tuple(sheets), shape=JOURNAL, is_empty=not sheets)

    def chunks(self, table: Table) -> Iterator[pd.DataFrame]:
        """The table's chunks, with the rows that --where chooses."""
        self._columns_by_source[table.source] = list(table.head.columns)
        yield from filter_rows(table, self.options.where, self._may_be_empty, self.note)

    def is_wide(self, head: pd.DataFrame) -> bool:
        return shape_detection.is_wide(head, self._request)

    def tag_column_given(self, head: pd.DataFrame) -> str | None:
        return shape_detection.given_tag_column(head, self._request)

    def wide(self, table: Table, chunks: Iterator[pd.DataFrame], renamed: dict[str, str]) -> LoadedTable:
        """Load the chunks as one frame, with the columns in `renamed` under their new names."""
        if renamed:
            chunks = (chunk.rename(columns=renamed) for chunk in chunks)
        if not self._may_be_empty:
            frame = concat_chunks(chunks, table.source)
        else:
            finished = list(self._set_aside_unfinished(chunks))
            if any(map(len, finished)):
                frame = concat_chunks(finished, table.source)
            else:
                frame = table.head.rename(columns=renamed).iloc[:0]
        return LoadedTable(table.source, list(frame.columns), frame)

    def _set_aside_unfinished(self, chunks: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for chunk in chunks:
            if chunk.attrs.get("unfinished"):
                with suppress(KmheError):
                    self.waiting += self.wide_sheets(chunk, self._request.measured, ())
            else:
                yield chunk

    def long(self, tag_column: str, chunks: Iterator[pd.DataFrame], unwanted: Iterable[str]) -> LoadedTable:
        """Load the chunks as a sheet for each wanted tag. `unwanted` are the tags of earlier chunks."""
        reader = LongTableReader(tag_column, unwanted, self._request, self.clock_of, self.quality, self.times)
        for chunk in chunks:
            reader.add(chunk)
        self.waiting += reader.unfinished
        if reader.rows is None:
            return LoadedTable(reader.source, reader.tags.names, shape="unused")
        shape = f"long, with the tags in '{tag_column}' and the values in {quote_names(reader.rows.columns.values)}"
        return LoadedTable(reader.source, reader.tags.names, sheets=tuple(reader.rows.take_sheets()), shape=shape)

    # Step 2: make sheets of the signals, now that their names are known.

    def sheets(self, loaded: Sequence[LoadedTable], measured: Sequence[str], states: Sequence[str]) -> list[Sheet]:
        """The sheets that hold any of these signals."""
        sheets = []
        unused = []
        for table in loaded:
            is_journal_file = table.shape == JOURNAL
            repeated = [] if is_journal_file else _sensors_repeated_by_lab(table, loaded, measured, self.never_time)
            if repeated:
                self.note(f"{table.source}: counts as a lab's table, so its {quote_names(repeated)} went unused.")
            found = self._sheets_of(table, () if repeated else measured, states)
            if not found and not is_journal_file:
                unused.append(table.source)
            sheets += found
        if unused and sheets:
            sources = quote_names(unused, SETTINGS.max_listed_tables)
            self.note(f"{sources}: hold(s) none of the signals, and went unused.")
        self.waiting = [self._conform_quietly(sheet, measured) for sheet in self.waiting]
        return [self.conform(sheet, measured) for sheet in sheets]

    def conform(self, sheet: Sheet, measured: Sequence[str]) -> Sheet:
        """Convert the sheet's units. In service, a reading that is no number becomes a missing one."""
        if sheet.frame.attrs.get("unfinished"):
            return self._conform_quietly(sheet, measured)
        if not self._is_fit:
            sheet = _readings_as_numbers(sheet, measured, self._unreadable, self._switches)
        return self.converter.convert(sheet, self.never_time)

    def _conform_quietly(self, sheet: Sheet, measured: Sequence[str]) -> Sheet:
        """For a line that may be half-written, and will be read again."""
        converter = UnitConverter(replace(self.options, units=self.converter.units), lambda _: None)
        sheet = _readings_as_numbers(sheet, measured, UnreadableCells(""), self._switches)
        return converter.convert(sheet, self.never_time)

    def _sheets_of(self, table: LoadedTable, measured: Sequence[str], states: Sequence[str]) -> list[Sheet]:
        if table.frame is not None:
            return self.wide_sheets(table.frame, measured, states, alone=table.shape == "one tag")
        if table.sheets and table.shape != JOURNAL:
            self.note(f"{table.source}: was read as {table.shape}.")
        return sheets_with(table.sheets, (*measured, *states))

    def wide_sheets(
        self, frame: pd.DataFrame, measured: Sequence[str], states: Sequence[str], *, alone: bool = False
    ) -> list[Sheet]:
        """One sheet, or several if the signals have time columns of their own. `alone`: it is one signal's file."""
        names = list(frame.columns)
        measured = [name for name in measured if positions_of(name, names)]
        states = [name for name in states if positions_of(name, names)]
        signals = (*measured, *states)
        if not signals:
            return []
        own = find_own_columns(frame, signals) if self.time is None else {}
        if not own:
            return [self.sheet(frame, signals, is_lab=not measured, apart=alone)]
        self.note(f"{source_of(frame)}: has a time column for each signal: {describe_own_columns(frame, own)}.")
        parts = split_by_clock(frame, own, measured, states, self.options.batch)
        return [self.sheet(part.frame, part.signals, clock=part.clock, apart=part.apart) for part in parts]

    def sheet(
        self,
        frame: pd.DataFrame,
        signals: tuple[str, ...],
        *,
        clock: Clock | None = None,
        is_lab: bool = False,
        apart: bool = False,
        timed: bool = True,
    ) -> Sheet:
        """Make a sheet of a wide frame: find its clock, take out bad values and, if `timed`, read its times."""
        if clock is None:
            clock = self.clock_of(frame, signals, is_lab)
        if apart:
            known = self.quality.known_columns(frame)
            quality = {signal: quality_columns(frame, (_column_of(signal, frame), *clock), known) for signal in signals}
        else:
            quality = quality_by_signal(
                frame, signals, (*signals, *clock, *self.never_time), self.quality.schemes or ()
            )
        frame = self.quality.mask_bad_values(frame, quality)
        times = self.times.read(frame, clock) if timed and self.time != () else None
        return Sheet(frame, signals, clock, times, apart)

    def clock_of(self, frame: pd.DataFrame, signals: Sequence[str], is_lab: bool = False) -> Clock:
        rules = ClockRules(self.time, self._usual_time, self.keeps_usual_time, self.never_time, self.options)
        return rules.choose(frame, signals, is_lab, self.note)

    # Step 3: what can only be said of all the tables together.

    def share_options(self, other: "TableReader") -> None:
        """Count the tables that `other` has read as this reader's, so that an option may refer to any of them."""
        self._columns_by_source = other._columns_by_source | self._columns_by_source  # noqa: SLF001 - its own class
        self.quality.columns = other.quality.columns | self.quality.columns
        other._note_tallies()  # noqa: SLF001 - its own class
        self.notes += other.notes

    def finish(self) -> None:
        """Refuse options that name a column which no table has, and note what was set aside."""
        _check_named_columns(self.asked, self.time or (), self._columns_by_source)
        if self._is_fit:  # in service, the old name has usually gone
            self._renamer.check(" and ".join(list(self._columns_by_source)[: SETTINGS.max_listed_tables]))
        for text in self.quality.finish():
            self.note(text)
        self._note_tallies()

    def _note_tallies(self) -> None:
        self.converter.finish()
        for text in (*self.times.unreadable.finish(), *self._unreadable.finish()):
            self.note(text)


def _readings_as_numbers(
    sheet: Sheet, measured: Sequence[str], unreadable: UnreadableCells, switches: Sequence[str] | None
) -> Sheet:
    frame = sheet.frame.copy(deep=False)
    for name in filter(sheet.holds, measured):
        if sheet.column(name).dtype.kind in "fiub":
            unreadable.count(sheet.source, name, len(frame))
        else:
            numbers = to_floats(sheet.frame, [name], unreadable, switches)
            frame.isetitem(column_position(frame, name), numbers[:, 0])
    return replace(sheet, frame=frame)


def _column_of(signal: str, frame: pd.DataFrame) -> str:
    return frame.columns[column_position(frame, signal)]


def _sensors_repeated_by_lab(
    table: LoadedTable, loaded: Sequence[LoadedTable], measured: Sequence[str], states: Sequence[str]
) -> list[str]:
    """The few sensors, such as pH, that a table of states holds although the other tables hold them all."""
    repeated = [name for name in measured if positions_of(name, table.names)]
    if not repeated or 2 * len(repeated) > len(measured) or not match_names(states, table.names):
        return []
    elsewhere = []
    for other in loaded:
        if other.names != table.names:  # a table with the same names is the lab's too
            elsewhere += other.names
    return repeated if all(positions_of(name, elsewhere) for name in measured) else []


def _check_named_columns(asked: ReadingOptions, time: Clock, columns_by_source: dict[str, list[str]]) -> None:
    names = list(dict.fromkeys(chain.from_iterable(columns_by_source.values())))
    if not names:
        return
    source = " and ".join(list(columns_by_source)[: SETTINGS.max_listed_tables])
    select([*time, *asked.lab_time], names, source)
    batch = [asked.batch] if asked.batch else []
    for name in (*asked.where, *asked.long, *batch):
        if not positions_of(name, names):
            raise no_column_error([name], names, source)
