"""A caller's tables, of any shape, as rows that hold all of a model's inputs and sensors."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kmhe.errors import KmheError
from kmhe.live.labs.source import Labs, LabSource
from kmhe.live.progress import Progress
from kmhe.online.fitted import Fitted
from kmhe.records.gathering import Tail, gathered, needs_gathering
from kmhe.records.timeline import spoken
from kmhe.tables.frames import Table, Tables, open_tables
from kmhe.tables.names import Wanted, listed, matching, places, select, unknown
from kmhe.tables.options import ReadingOptions
from kmhe.tables.own_times import own_columns
from kmhe.tables.reading import numeric
from kmhe.tables.shapes import TableReader
from kmhe.tables.sheets import Sheet, holding
from kmhe.tables.time_reading import read_times

log = logging.getLogger(__name__)


class Intake:
    """With `seen`, the tables may be growing. No state is read unless it is among `states`."""

    def __init__(
        self,
        model: Fitted,
        given: Tables,
        asked: ReadingOptions | None = None,
        time: Wanted | None = None,
        *,
        seen: Progress | None = None,
        states: Sequence[str] = (),
        labs: Labs | None = None,
    ) -> None:
        columns, self._seen = model.columns, seen
        self.model, self.names, self._states = model, (*columns.inputs, *columns.sensors), states
        self.shapes = TableReader(
            self.names,
            states,
            asked or ReadingOptions(),
            () if seen and seen.untimed else time,
            usual=model.details.reading,
            usual_time=columns.time,
            growing=seen is not None,
        )
        self.shapes.never_time = columns.states
        self.shapes.keeps_usual_time = bool(seen and seen.time and seen.time_kind == "clock")
        self.shapes.codes = dict(seen.codes) if seen else {}
        self.options = self.shapes.options
        select(self.shapes.asked.on_change, self.names, "The model's inputs and sensors")
        self._tables = open_tables(given, self.options.missing, growing=seen is not None)
        self.source = " and ".join(table.source for table in self._tables[:3])
        self.labs = labs and LabSource(model, labs, self.shapes.asked, self.shapes.time, seen is not None)
        self.sheets: list[Sheet] = []  # as they were read, unless the table was streamed
        self.tail: Tail | None = None  # set once the rows have been gathered from signals with their own times

    @property
    def on_change(self) -> np.ndarray:
        """The signals that are still to be held across empty cells."""
        return np.isin(self.names, matching(self.options.on_change, self.names)) & (self.tail is None)

    def rows(self) -> Iterator[Sheet]:
        """One plain table comes piece by piece, so that its size costs no memory."""
        tables = [table for table in self._tables if table.head.shape[1] or self._seen is None]
        if len(tables) == 1 and self._is_plain(tables[0]):
            clock = None
            for chunk in self.shapes.chunks(tables[0]):
                sheet = self.shapes.sheet(chunk, self.names, clock=clock, timed=not chunk.attrs.get("unfinished"))
                clock = sheet.clock
                if self._seen and self._seen.unzoned and sheet.times:
                    sheet = replace(sheet, times=read_times(chunk, clock, zone_column=False))
                yield sheet
        elif tables:
            yield from self._from_sheets(tables)
        if self.labs:
            self.shapes.share_options(self.labs.shapes)
        self.shapes.finish()
        for note in dict.fromkeys(self.shapes.notes):
            log.warning("%s", note)

    def _is_plain(self, table: Table) -> bool:
        head, shapes = table.head, self.shapes
        if not all(places(name, list(head.columns)) for name in self.names) or not shapes.is_wide(head):
            return False
        if (self._states and len(head)) or (self._seen and self._seen.tail):
            return False
        if shapes.time is None and own_columns(head, self.names):
            return False
        if len(self.names) > 1 and (~np.isnan(numeric(head, self.names))).any(axis=0).sum() == 1:
            return False  # the other signals may follow, each in rows of its own
        sheet = Sheet(head, self.names, clock := shapes.clock_of(head, self.names), None)
        sheet = replace(sheet, times=read_times(head, clock) if shapes.time != () else None)
        return not needs_gathering([sheet], self.names, self.model.period)

    def _from_sheets(self, tables: list[Table]) -> Iterator[Sheet]:
        shapes, seen, period = self.shapes, self._seen, self.model.period
        loaded = [shapes.load(table) for table in tables]
        self.sheets = shapes.sheets(loaded, self.names, self._states)
        plants = holding(self.sheets, self.names)
        if absent := [name for name in self.names if not holding(plants, [name])]:
            # A growing long table need not have brought every tag yet.
            is_coming = (
                any(table.sheets or table.is_empty for table in loaded) or shapes.waiting or (seen and seen.tail)
            )
            if seen is None or not is_coming:
                raise unknown(
                    absent, list(dict.fromkeys(name for table in loaded for name in table.names)), self.source
                )
            if not seen.tail and plants:
                shapes.note(f"{self.source}: has no reading of {listed(absent)} so far.")
        if not (seen and seen.tail) and not needs_gathering(plants, self.names, period):
            if len({(len(sheet.clock), sheet.times and sheet.times.kind) for sheet in plants}) > 1:
                raise KmheError(f"{self.source}: write their times in different ways. Estimate them one by one.")
            yield from plants
            yield from (replace(sheet, times=None) for sheet in shapes.waiting[-1:])
            return
        tail = None if seen is None else seen.tail or Tail()
        inputs = len(self.model.columns.inputs)
        found = gathered(
            plants, self.names, inputs, period, self.options, shapes.notes, tail=tail, waiting=shapes.waiting
        )
        self.tail = found.tail
        if not seen or not seen.tail:
            shapes.note(f"{self.source}: the estimates have one row for every {spoken(found.period)}.")
        if plants or len(found.sheet.frame):
            yield found.sheet
