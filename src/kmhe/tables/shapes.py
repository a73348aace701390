"""Tell the shape of each table, and read it as sheets: wide, long, a file for each tag, or a time for each tag."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables import long_tables
from kmhe.tables.frames import Table
from kmhe.tables.locations import source_of
from kmhe.tables.long_tables import TagRows, numbers_share
from kmhe.tables.names import Wanted, folded, labels, listed, matching, place_of, places, select, unknown, words
from kmhe.tables.options import ReadingOptions, listed_values
from kmhe.tables.own_times import own_columns
from kmhe.tables.quality import QualityMarks, quality_by_signal
from kmhe.tables.reading import concat_chunks
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import is_zone_name
from kmhe.tables.time_columns import Clock, choose_time, holds_times
from kmhe.tables.time_reading import read_times

_MOST_NAMED_TAGS = 200


class Loaded(NamedTuple):
    """A table in memory, before its columns have roles: one wide frame, or the sheets of a long table's tags."""

    source: str
    names: list[str]  # what can be asked for
    frame: pd.DataFrame | None = None
    sheets: tuple[Sheet, ...] = ()
    shape: str = "wide"
    is_empty: bool = False


class TableReader:
    """Reads the tables of one call. `asked` is what the caller set, and `usual` what a model remembers."""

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
    ) -> None:
        self.measured, self.states = listed_values(measured), listed_values(states)
        self.asked, self.options = asked, usual.updated(asked) if usual else asked
        self.time = None if time is None else tuple(name for name in listed_values(time) if name.strip())
        self.usual_time, self.growing = usual_time, growing
        self.never_time = self.states
        self.keeps_usual_time = False
        self.notes: list[str] = []
        self.units: dict[str, str] = {}
        self.codes: dict[str, dict[str, int]] = {}  # of quality, counted in earlier calls
        self.waiting: list[Sheet] = []  # from last lines that may be half-written
        self._marks: dict[tuple[str, str], QualityMarks] = {}
        self._columns: dict[str, list[str]] = {}

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def chunks(self, table: Table) -> Iterator[pd.DataFrame]:
        """The table's pieces, with the rows that `where` chooses."""
        names = self._columns[table.source] = list(table.head.columns)
        rules = {
            place_of(name, names, table.source): v for name, v in self.options.where.items() if places(name, names)
        }
        seen: dict[int, set[str]] = {at: set() for at in rules}
        rows = kept = 0
        for chunk in table.chunks():
            rows += len(chunk)
            for at, value in rules.items():
                cells = labels(chunk.iloc[:, at])
                distinct = cells.unique()
                seen[at].update(distinct[:_MOST_NAMED_TAGS])
                chunk = chunk[cells.isin([cell for cell in distinct if _is_same(cell, value)]).to_numpy()]
            kept += len(chunk)
            yield chunk
        if rows and not kept:
            has = "; ".join(f"'{names[at]}' holds {listed(sorted(seen[at]))}" for at in rules)
            wish = " and ".join(f"{names[at]}={value}" for at, value in rules.items())
            if not self.growing:
                raise KmheError(f"{table.source}: has no row with {wish}. Column {has}. Choose with --where.")
            self.note(f"{table.source}: has no row with {wish}.")

    def is_wide(self, head: pd.DataFrame) -> bool:
        """Whether a column, rather than a tag, answers to a name that is wanted."""
        if self._given_columns(head):
            return False
        wanted, names = (*self.measured, *self.states), list(head.columns)
        by_position = any(re.fullmatch(r"[-\d, ]+", item) for item in wanted)
        columns = [head.iloc[:, names.index(name)] for name in matching(wanted, names)]
        if not (by_position or any(column.name in wanted or not _is_text(column) for column in columns)):
            return False
        return not (long_tables.named_values(head) and self._tag_column(head, named_only=True))

    def load(self, table: Table) -> Loaded:
        chunks = self.chunks(table)
        if self.is_wide(table.head):
            return self.wide(table, chunks, {})
        if (tag := self._tag_in_file_name(table)) and not self._tag_column(table.head):
            head = table.head.loc[:, ~table.head.columns.duplicated()]
            values = long_tables.value_columns(head, choose_time(head, long_tables.named_values(head)).clock)
            if len(values) == 1:
                return self.wide(table, chunks, {values[0]: tag})._replace(shape="one tag")
        tags: dict[str, None] = {}
        if not table.head.shape[1]:
            raise KmheError(f"{table.source}: has no rows of data.")
        for chunk in chunks:  # a table sorted by tag may begin with many that are not wanted
            if column := self._tag_column(chunk):
                return self.long(column, chain([chunk], chunks), tags)
            for name, cells in chunk.items():
                if long_tables.TAG.fullmatch(words(name)) and len(tags) < _MOST_NAMED_TAGS:
                    tags |= dict.fromkeys(filter(None, labels(cells).unique()[:_MOST_NAMED_TAGS]))
        return Loaded(table.source, [*table.head.columns, *tags], shape="unused", is_empty=not len(table.head))

    def wide(self, table: Table, chunks: Iterator[pd.DataFrame], renamed: dict[str, str]) -> Loaded:
        def finished() -> Iterator[pd.DataFrame]:
            for chunk in chunks:
                chunk = chunk.rename(columns=renamed) if renamed else chunk
                if not chunk.attrs.get("unfinished"):
                    yield chunk
                    continue
                with suppress(KmheError):
                    self.waiting += self.wide_sheets(chunk, self.measured, ())

        pieces = list(finished()) if self.growing else finished()
        is_empty = self.growing and not sum(map(len, pieces))
        frame = table.head.rename(columns=renamed).iloc[:0] if is_empty else concat_chunks(pieces, table.source)
        return Loaded(table.source, list(frame.columns), frame)

    def long(self, column: str, chunks: Iterator[pd.DataFrame], passed: dict[str, None]) -> Loaded:
        wanted, batch = (*self.measured, *self.states), self.options.batch
        known: dict[str, str | None] = dict.fromkeys(passed)  # each spelling of a tag -> the first, if it is wanted
        firsts: dict[str, str] = {}
        gathered, source = None, ""
        for chunk in chunks:
            source, tags = source_of(chunk), labels(chunk[column])
            for tag in tags.unique():
                if tag not in known:
                    is_wanted = tag and matching(wanted, [tag])
                    key = tag if [folded(name) for name in wanted].count(folded(tag)) > 1 else folded(tag)
                    known[tag] = firsts.setdefault(key, tag) if is_wanted else None
            tags = tags.map(known)
            rows, tags = chunk[tags.notna().to_numpy()], tags.dropna()
            if not len(rows):
                continue
            states = [tag for tag in tags.unique() if matching(self.states, [tag])]
            keep = [name for name in rows if batch and places(batch, [name])]
            if gathered is None:
                is_lab = 2 * len(states) > tags.nunique()
                columns = long_tables.tag_columns(
                    rows,
                    column,
                    self._given_columns(rows),
                    [*keep, *matching(list(self.options.where), list(rows.columns))],
                    lambda taken, rows=rows, is_lab=is_lab: self.clock_of(rows, taken, is_lab),  # type: ignore[misc]
                )
                gathered = TagRows(columns, self._is_bad(source))
            if chunk.attrs.get("unfinished"):
                with suppress(KmheError):
                    last = TagRows(gathered.columns, self._is_bad(source))
                    last.add(rows, tags, states, keep)
                    self.waiting += last.sheets()
            else:
                gathered.add(rows, tags, states, keep)
        names = list(dict.fromkeys(first or tag for tag, first in known.items() if tag))
        if gathered is None:
            return Loaded(source, names, shape="unused")
        shape = f"long, with the tags in '{column}' and the values in {listed(gathered.columns.values)}"
        return Loaded(source, names, None, tuple(gathered.sheets()), shape)

    def _given_columns(self, head: pd.DataFrame) -> Sequence[str]:
        has_all = all(places(name, list(head.columns)) for name in self.options.long)
        return self.options.long if has_all else ()

    def tag_column_given(self, head: pd.DataFrame) -> str | None:
        given = self._given_columns(head)
        return str(head.columns[place_of(given[0], list(head.columns), source_of(head))]) if given else None

    def _tag_column(self, chunk: pd.DataFrame, named_only: bool = False) -> str | None:
        """The column that holds most of the names that are wanted."""
        if given := self.tag_column_given(chunk):
            return given
        hits = {}
        for name, column in chunk.items():
            is_named = bool(long_tables.TAG.fullmatch(words(name)))
            if is_named or (not named_only and _is_text(column) and not holds_times(column)):
                tags = list(filter(None, labels(column).unique()))
                if found := matching((*self.measured, *self.states), tags):
                    hits[str(name)] = (is_named and "*" in self.measured, len(found), is_named)
        return max(hits, key=hits.__getitem__, default=None)

    def _tag_in_file_name(self, table: Table) -> str | None:
        stem = re.sub(r"(?i)(\.(csv|tsv|txt|dat|xlsx|parquet|pq))?(\.(gz|bz2|xz))?$", "", PurePath(table.source).name)
        wanted = (*self.measured, *self.states)
        if table.source != "The table" and matching(wanted, [stem]):
            return stem
        names = [part.strip() for item in wanted for part in item.split(",")]
        inside = [name for name in names if words(name) and f" {words(name)} " in f" {words(stem)} "]
        return max(inside, key=len, default=None)

    def sheets(self, loaded: Sequence[Loaded], measured: Sequence[str], states: Sequence[str]) -> list[Sheet]:
        """The sheets that hold any of these signals."""
        sheets, unused = [], []
        for table in loaded:
            own = measured
            if twice := self._also_from_the_lab(table, loaded, measured):
                own = ()
                self.note(f"{table.source}: counts as a lab's table, so its {listed(twice)} went unused.")
            if table.frame is None:
                found = [sheet for sheet in table.sheets if any(map(sheet.holds, (*own, *states)))]
            else:
                found = self.wide_sheets(table.frame, own, states, alone=table.shape == "one tag")
            if table.sheets:
                self.note(f"{table.source}: was read as {table.shape}.")
            unused += [] if found else [table.source]
            sheets += found
        if unused and sheets:
            self.note(f"{listed(unused, 5)}: hold(s) none of the signals, and went unused.")
        for sheet in sheets:
            if len(sheet.signals) == 1 and (unit := long_tables.unit_of(sheet)):
                name = sheet.signals[0]
                before = self.units.setdefault(name, self.options.units.get(name, unit))
                if long_tables.plain_unit(before) != long_tables.plain_unit(unit):
                    self.note(
                        f"{sheet.source}: has '{name}' in {unit}, but other values were in {before}. Convert them."
                    )
        return sheets

    def _also_from_the_lab(self, table: Loaded, loaded: Sequence[Loaded], measured: Sequence[str]) -> list[str]:
        """The few sensors, such as pH, that a table of states holds although other tables hold them all."""
        own = [name for name in measured if places(name, table.names)]
        if not own or 2 * len(own) > len(measured) or not matching(self.never_time, table.names):
            return []
        others = [other for other in loaded if not matching(self.never_time, other.names) or other.names != table.names]
        names = [name for other in others if other is not table for name in other.names]
        return own if all(places(name, names) for name in measured) else []

    def wide_sheets(
        self, frame: pd.DataFrame, measured: Sequence[str], states: Sequence[str], *, alone: bool = False
    ) -> list[Sheet]:
        names = list(frame.columns)
        readings, values = ([name for name in role if places(name, names)] for role in (measured, states))
        signals = (*readings, *values)
        own = own_columns(frame, signals) if signals and self.time is None else {}
        if not own:
            return [self.sheet(frame, signals, is_lab=not readings, apart=alone)] if signals else []
        pairs = ", ".join(f"'{signal}' at '{names[clock[0]]}'" for signal, (clock, _) in list(own.items())[:12])
        self.note(f"{source_of(frame)}: has a time column for each signal: {pairs}.")
        batch = self.options.batch
        shared = [at for at, name in enumerate(names) if is_zone_name(name) or (batch and places(batch, [name]))]
        together = readings if len({own[name][0][0] for name in readings}) == 1 else []
        sheets = []
        for group in filter(None, [together, *([name] for name in signals if name not in together)]):
            part = frame.iloc[:, sorted({*shared, *(at for name in group for at in own[name][1])})]
            clock = tuple(names[at] for at in own[group[0]][0])
            part = part[frame.iloc[:, [own[group[0]][0][0], places(group[0], names)[0]]].notna().any(axis=1).to_numpy()]
            sheets.append(self.sheet(part, tuple(group), clock=clock, apart=group is not together))
        return sheets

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
        """Signals of a wide frame, with their bad values taken out."""
        names, source = list(frame.columns), source_of(frame)
        clock = self.clock_of(frame, signals, is_lab) if clock is None else clock
        verdicts: dict[str, np.ndarray] = {}
        marked = quality_by_signal(frame, signals, (*signals, *clock, *self.never_time))
        for signal in signals if apart else marked:
            at = place_of(signal, names, source)
            for name in long_tables.quality_columns(frame, (names[at], *clock)) if apart else [marked[signal]]:
                if name not in verdicts:
                    verdicts[name] = self._is_bad(source)(frame.iloc[:, names.index(name)])
                if verdicts[name].any():
                    frame = frame.copy(deep=False)
                    frame.isetitem(at, frame.iloc[:, at].mask(verdicts[name]).array)
        times = read_times(frame, clock) if timed and self.time != () else None
        return Sheet(frame, signals, clock, times, apart)

    def clock_of(self, frame: pd.DataFrame, signals: Sequence[str], is_lab: bool = False) -> Clock:
        """The columns that the user names, else those of the fit, else the obvious ones."""
        names, source = list(frame.columns), source_of(frame)
        if self.time == ():
            return ()
        for given in (self.options.lab_time if is_lab else (), self.time):
            with suppress(KmheError):
                if clock := select(given or (), names, source):
                    return clock
        taken = [*signals, *(name for name in self.never_time if places(name, names)), self.options.batch or ""]
        clock, others, settled = choose_time(frame, taken, lab=is_lab, ends=bool(self.options.composite))
        if not is_lab and self.usual_time and all(places(name, names) for name in self.usual_time):
            usual = select(self.usual_time, names, source)
            # The fit's 'time' may here be a time of day, beside a date.
            return clock if set(usual) < set(clock) and not self.keeps_usual_time else usual
        option, spelled = "--lab-time" if is_lab else "--time", [",".join(other) for other in others]
        if is_lab and not settled:
            raise KmheError(
                f"{source}: has several time columns, {listed([','.join(clock), *spelled])}, and their names do not "
                f"say which is the sampling time. Name it with {option}."
            )
        if others:
            self.note(
                f"{source}: took {','.join(clock)!r} for the {'sampling ' * is_lab}time, not {listed(spelled)}. "
                f"{option} chooses another."
            )
        return clock

    def _is_bad(self, source: str) -> Callable[[pd.Series], np.ndarray]:
        def is_bad(column: pd.Series) -> np.ndarray:
            name = str(column.name)
            if (source, name) not in self._marks:
                self._marks[source, name] = QualityMarks(self.options.good, self.codes.get(name))
            return self._marks[source, name].is_bad(column)

        return is_bad

    def share_options(self, other: "TableReader") -> None:
        """Count the tables that `other` has read with the same options, so that each option needs only one of them."""
        self._columns = other._columns | self._columns  # noqa: SLF001 - of its own class
        self._marks = other._marks | self._marks  # noqa: SLF001 - of its own class
        self.notes += other.notes

    def finish(self) -> None:
        """Refuse options that name a column which no table has, and note what the columns of quality said."""
        names = list(dict.fromkeys(name for columns in self._columns.values() for name in columns))
        source, asked = " and ".join(list(self._columns)[:5]), self.asked
        if names:
            select([*(self.time or ()), *asked.lab_time], names, source)
            for name in (*asked.where, *asked.long, *filter(None, [asked.batch])):
                if not places(name, names):
                    raise unknown([name], names, source)
        for (table, column), marks in self._marks.items():
            self.codes[column] = dict(marks.seen)
            for text in marks.notes(f"{table}, column '{column}'"):
                self.note(text)


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and bool(column.count()) and numbers_share(column) == 0


def _is_same(cell: str, value: str) -> bool:
    with suppress(ValueError):
        return float(cell) == float(value) or cell == value
    return folded(cell) == folded(value)
