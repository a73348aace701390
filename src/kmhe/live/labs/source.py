"""A caller's lab tables, as results on the sensors' clock, each with the time from which it is known."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.argument_types import Duration
from kmhe.live.columns import signal_names
from kmhe.live.labs.delay import delay_on_clock, parse_delay
from kmhe.live.planning import as_model_times
from kmhe.online.fitted import Fitted
from kmhe.records.column_reader import ColumnReader, Purpose, option_by_state
from kmhe.records.daylight_saving import move_past_repeated_hour
from kmhe.records.filled_values import FillRule, fill_rule
from kmhe.records.lab_shift import shift_on_clock
from kmhe.records.labs import composite_rows, read_lab_sheets
from kmhe.records.row_kinds import KindTest
from kmhe.records.runs import reading_digests, run_numbers
from kmhe.records.zoning import settle_sheet_times
from kmhe.tables.frames import Table, Tables
from kmhe.tables.journal import REPORTED
from kmhe.tables.long_tables import TAG
from kmhe.tables.names import Wanted, no_column_error, positions_of, quote_names, select, words
from kmhe.tables.numeric import to_floats
from kmhe.tables.options import ReadingOptions, split_at_commas
from kmhe.tables.sheets import Sheet, sheets_with
from kmhe.tables.stamps import DAY, ParsedTimes, Stamps
from kmhe.tables.table_reader import LoadedTable, TableReader

RUN_MARK = "kmhe run "  # before a run's number, where that stands for a batch's name
_RUN_COLUMN = "run of the row"


class Labs(NamedTuple):
    """The lab's tables, and when their results become known."""

    tables: Tables
    delay: Duration | None = None  # from sampling until a result is known
    reported: Wanted | None = None  # or the column(s) of the time at which it was

    @property
    def paths(self) -> list[Path]:
        given = self.tables if isinstance(self.tables, list | tuple) else [self.tables]
        return [Path(table) for table in given if isinstance(table, str | os.PathLike)]


def make_labs(tables: Tables | None, delay: Duration | None = None, reported: Wanted | None = None) -> Labs | None:
    """Check that a caller's lab options agree. Return None if no lab table is given."""
    if delay is not None and reported:
        raise KmheError("--lab-delay and --lab-reported both say when a result is known. Give one.")
    if tables is None:
        if delay is None and not reported:
            return None
        flag = "--lab-reported" if reported else "--lab-delay"
        raise KmheError(f"{flag} is for lab results. Name their table with --labs.")
    parse_delay(delay)  # refuses a bad one before any table is read
    return Labs(tables, delay, reported)


class PlantRows(NamedTuple):
    """The table whose rows are estimated, as far as lab results have to be matched to it."""

    stamps: Stamps | None
    row_count: int
    rows_before: int  # with no time column, the rows of earlier calls that it no longer holds
    runs: np.ndarray  # for each row its run's number, or −1 for one that an earlier call has estimated
    period: float  # in the unit of their times


class LabSource:
    """Reads the lab's tables when it is made, and puts their results on the sensors' clock once that is known."""

    def __init__(self, model: Fitted, labs: Labs, asked: ReadingOptions, time: Wanted | None, growing: bool) -> None:
        states = model.columns.states
        self._model = model
        self._labs = labs
        self._signals = signal_names(model)
        select([name for name in asked.not_detected if name != "*"], states, "The model's states")  # refuses others
        usual = model.details.reading
        may_be_empty = usual.schema is not None and not asked.where  # as the lab's table of a day may be
        self.reader = TableReader(
            (),
            states,
            asked,
            time,
            usual=usual,
            usual_time=model.columns.time,
            growing=growing,
            may_be_empty=may_be_empty,
        )
        self._options = self.reader.options
        if self._options.schema and self._options.schema.labs.kinds:  # it holds what the fit was told
            self._options = replace(self._options, lab_values=asked.lab_values, not_detected=asked.not_detected)
        self._kind_tests: dict[str, KindTest] = {}  # by state
        self.inner_repeats: Counter[str] = Counter()  # by state, the held values that `results` has passed over
        self.reader.never_time = (*states, *split_at_commas(labs.reported or ()))

        tables = self.reader.open(labs.tables)
        if not isinstance(labs.tables, dict):
            _name_as_lab_tables(tables)
        self.source = " and ".join(table.source for table in tables[:3])
        if growing:
            tables = [table for table in tables if len(table.head.columns)]  # the others have no header yet
        loaded = [self._load(table) for table in tables]
        self._sheets = self._find_sheets(loaded)
        if labs.delay is None and not labs.reported and self._sheets and all(map(_has_reports, self._sheets)):
            self._labs = labs._replace(reported=REPORTED)
        self._plant_sources = [table.source for table in loaded if self._holds_readings(table)]

        if not growing and not any(len(table.head) for table in tables):
            self.reader.note(f"{self.source}: has no result so far.")
        if not self._sheets and not all(table.is_empty for table in loaded):
            names = list(dict.fromkeys(name for table in loaded for name in table.names))
            is_long = all(table.frame is None for table in loaded) and _has_tag_column(tables)
            if not (is_long and (growing or self._options.schema)):
                raise no_column_error(states, names, self.source)
            columns = [name for table in tables for name in table.head.columns]
            tags = quote_names([name for name in names if name not in columns])
            others = f", only rows named {tags}" if tags else ""
            self.reader.note(f"{self.source}: has no result for any state so far{others}.")

    def results(self, rows: PlantRows, notes: list[str]) -> pd.DataFrame:
        """One row for each value, with the columns that `FilledLog` takes. Notes are added to `notes`."""
        model = self._model
        states = model.columns.states
        clock = as_model_times(rows.stamps, model.period) if rows.stamps else Stamps(np.empty(0), "number")
        sheets, options = self._match_sheets(rows, clock)

        reader = ColumnReader(states, options, notes, Purpose.CORRECT, rows.period)
        table = pd.DataFrame(read_lab_sheets(reader, sheets, clock, self._labs.reported)._asdict())
        self.inner_repeats = reader.inner_repeats
        tests = {name: KindTest(columns, options) for name, columns in reader.kept.items()}
        self._kind_tests = {name: test for name, test in tests.items() if test.has_groups}
        span_by_state = composite_rows(options, states, model.period) or [1] * len(states)
        table["span"] = np.array(span_by_state)[table["state"]]
        if self._labs.reported:
            self._note_reporting_times(table, clock, notes)
            table = table[table["reported"].notna()]

        # A value beside the readings is not known before its row, however early it was sampled.
        sampled = table["sampled"].to_numpy()
        shift = shift_on_clock(options.lab_shift, clock._replace(values=sampled)) if len(table) else 0.0
        is_beside = table["source"].isin(self._plant_sources).to_numpy()
        written = np.where(is_beside, sampled - shift, sampled)
        delay = delay_on_clock(self._labs.delay, rows.stamps, clock, model.period)
        known = np.fmax(np.maximum(sampled + delay, written), table["reported"].to_numpy())
        was_beside = np.isin(states, options.schema.labs.beside_readings if options.schema else ())[table["state"]]
        return table.drop(columns="source").assign(
            known=move_past_repeated_hour(known) if clock.kind == "local" else known,
            opens=np.where(is_beside | ~was_beside, written, np.inf),
        )

    def fill_rules(self) -> list[FillRule] | None:
        """One for each state. None for a model with no schema, for which `results` has left the filled values out."""
        schema = self._options.schema
        if schema is None:
            return None
        declared = option_by_state(self._options.lab_values, self._model.columns.states)
        return [fill_rule(schema.labs, name, kind) for name, kind in declared.items()]

    def check_kinds(self, used: pd.DataFrame) -> list[str]:
        """Notes on the columns whose groups disagree, by the estimates' errors at the results that were `used`."""
        notes = []
        for name, test in self._kind_tests.items():
            own = used[used["state"] == self._model.columns.states.index(name)]
            estimates = own.groupby("sampled")["uncorrected"].mean()
            if split := test.find_later_split(estimates.reindex(test.times).to_numpy()):
                notes.append(test.note(split))
        return notes

    def _holds_readings(self, table: LoadedTable) -> bool:
        return all(positions_of(name, table.names) for name in self._signals)

    def _load(self, table: Table) -> LoadedTable:
        """Load a table, with a note if its last line has no line end."""

        def read_chunks() -> Iterator[pd.DataFrame]:
            for chunk in table.chunks():
                if chunk.attrs.get("unfinished"):
                    self.reader.note(f"{table.source}: its last line may be half-written, and waits for its line end.")
                yield chunk

        chunks = read_chunks()
        return self.reader.load(Table(next(chunks), chunks))

    def _find_sheets(self, loaded: list[LoadedTable]) -> list[Sheet]:
        """The sheets that hold a state. The plant's own table keeps the time column that its rows are estimated by."""
        states = self._model.columns.states
        plant_tables = []
        lab_tables = []
        for table in loaded:
            if self._holds_readings(table) and not table.sheets:
                plant_tables.append(table)
            else:
                lab_tables.append(table)
        sheets = self.reader.sheets(plant_tables, self._signals, states) + self.reader.sheets(lab_tables, (), states)
        return sheets_with(sheets, states)

    def _match_sheets(self, rows: PlantRows, clock: Stamps) -> tuple[list[Sheet], ReadingOptions]:
        """The sheets, with the times and runs that tie their results to the rows, and the options to read them with."""
        options = self._options
        if rows.stamps is None:
            shift = shift_on_clock(options.lab_shift, None, self._model.period)
            return [_number_rows(sheet, rows) for sheet in self._sheets], replace(options, lab_shift=str(shift))
        for sheet in self._sheets:
            if sheet.times is None:
                raise KmheError(
                    f"{sheet.source}: has no time column, so its results match no row. Name it with --lab-time."
                )
        if len(self._sheets) == 1:
            marked = self._mark_runs(self._sheets[0], rows, clock)
            if marked:
                return [marked], replace(options, batch=_RUN_COLUMN)
        return self._sheets, options

    def _mark_runs(self, sheet: Sheet, rows: PlantRows, clock: Stamps) -> Sheet | None:
        """Add a column of runs to the plant's own table, so that a result belongs to the run of its row.

        Return None for any other table, and where dates or batches tell the runs apart already.
        """
        is_new = rows.runs >= 0
        is_plant_table = len(sheet.frame) == rows.row_count and all(map(sheet.holds, self._signals))
        if not is_plant_table or not is_new.any():
            return None
        assert sheet.times is not None
        (stamps,) = settle_sheet_times([sheet.times], [sheet.source], clock.order)
        batches = sheet.batches(self.reader.options.batch)
        runs = run_numbers(stamps, reading_digests(to_floats(sheet.frame, self._signals)), batches)
        # The rows of earlier calls get their numbers by counting back from the first new row.
        first_new = int(np.argmax(is_new))
        runs = np.where(is_new, rows.runs, runs + rows.runs[first_new] - runs[first_new])

        run_count = np.ptp(runs) + 1
        if batches is not None and run_count <= len(set(batches)):
            return None
        if batches is None and run_count == 1 and clock.kind in ("local", "utc"):
            return None
        marks = pd.Series(runs).map(lambda run: f"{RUN_MARK}{run}")
        return replace(sheet, frame=sheet.frame.assign(**{_RUN_COLUMN: marks.array}))

    def _note_reporting_times(self, table: pd.DataFrame, clock: Stamps, notes: list[str]) -> None:
        reported = table["reported"].dropna()
        missing = len(table) - len(reported)
        early = int((table["reported"] < table["sampled"]).sum())
        are_whole_days = clock.kind == "local" and len(reported) > 0 and not (reported % DAY).any()
        if missing:
            notes.append(f"{self.source}: {missing} result(s) have no time of reporting, so they are not known yet.")
        if are_whole_days and (clock.values % DAY).any():
            notes.append(f"{self.source}: reports have no time of day, so results count as known from midnight.")
        elif early:
            notes.append(f"{self.source}: {early} result(s) were reported before their sampling time. Check the times.")


def _name_as_lab_tables(tables: list[Table]) -> None:
    """Call frames "The lab table" or "The lab table 2" in messages, to tell them from those of the readings."""
    for table in tables:
        if not table.head.attrs.get("source") or table.source.startswith("Table "):
            table.head.attrs["source"] = "The lab " + table.source.removeprefix("The ").lower()


def _has_reports(sheet: Sheet) -> bool:
    """A journal says when each result came."""
    return sheet.is_journal and REPORTED in sheet.frame


def _has_tag_column(tables: list[Table]) -> bool:
    """Whether a column could name the states in rows still to come."""
    return any(TAG.fullmatch(words(name)) for table in tables for name in table.head.columns)


def _number_rows(sheet: Sheet, rows: PlantRows) -> Sheet:
    """With no time column, results are matched row for row, and a row's number in the stream serves as its time."""
    if sheet.times is not None or len(sheet.frame) != rows.row_count:
        raise KmheError(
            f"{sheet.source}: its results cannot be matched to rows that have no time. Name a time column in both "
            "tables with --time, or give one row of results, with no time, for each row of readings."
        )
    numbers = rows.rows_before + np.arange(1.0, rows.row_count + 1)
    return replace(sheet, times=ParsedTimes(numbers[None], "number"))
