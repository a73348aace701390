"""A caller's lab tables, as results on the sensors' clock, each with the time from which it is known."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.online.fitted import Fitted
from kmhe.records.labs import composite_rows, lab_results
from kmhe.records.runs import reading_digests, run_numbers
from kmhe.records.timeline import past_repeated_hour
from kmhe.records.zoning import settled
from kmhe.tables.frames import Table, Tables, open_tables
from kmhe.tables.long_tables import TAG
from kmhe.tables.names import Wanted, places, unknown, words
from kmhe.tables.options import ReadingOptions, duration, listed_values
from kmhe.tables.reading import numeric
from kmhe.tables.shapes import TableReader
from kmhe.tables.sheets import Sheet, holding
from kmhe.tables.stamps import DAY, ParsedTimes, Stamps, as_dates, unix_scale

RUN_MARK = "kmhe run "  # before a run's number, where that stands for a batch's name
_RUN_COLUMN = "run of the row"


class Labs(NamedTuple):
    """What a caller says of the lab's results."""

    tables: Tables
    delay: Any = None  # from sampling until a result is known
    reported: Wanted | None = None  # or the column(s) of the time at which it was

    @property
    def paths(self) -> list[Path]:
        given = self.tables if isinstance(self.tables, list | tuple) else [self.tables]
        return [Path(table) for table in given if isinstance(table, str | os.PathLike)]


def labs_given(tables: Tables | None, delay: Any = None, reported: Wanted | None = None) -> Labs | None:
    if delay is not None and reported:
        raise KmheError("--lab-delay and --lab-reported both say when a result is known. Give one.")
    if tables is None and (delay is not None or reported):
        raise KmheError(
            f"--lab-{'reported' if reported else 'delay'} is for lab results. Name their table with --labs."
        )
    _length(delay)
    return None if tables is None else Labs(tables, delay, reported)


def _length(delay: Any) -> tuple[float, bool]:
    if delay is None or re.fullmatch(r"0+\.?0* ?[a-z]*|(0 days )?0?0:00:00", str(delay).strip()):
        return 0.0, False
    return duration(delay, "--lab-delay")


class PlantRows(NamedTuple):
    """The table whose rows are estimated."""

    stamps: Stamps | None
    length: int
    before: int  # with no time column, the rows of earlier calls that it no longer holds
    runs: np.ndarray  # for each row its run's number, or −1 for one that an earlier call has estimated


class LabSource:
    def __init__(self, model: Fitted, labs: Labs, asked: ReadingOptions, time: Wanted | None, growing: bool) -> None:
        columns = model.columns
        self._model, self._labs, self._measured = model, labs, (*columns.inputs, *columns.sensors)
        self.shapes = shapes = TableReader(
            (), columns.states, asked, time, usual=model.details.reading, usual_time=columns.time, growing=growing
        )
        shapes.never_time = (
            *columns.states,
            *(name.strip() for name in ",".join(listed_values(labs.reported or ())).split(",")),
        )
        tables = open_tables(labs.tables, shapes.options.missing, growing=growing)
        for table in tables if not isinstance(labs.tables, dict) else ():
            if not table.head.attrs.get("source") or table.source.startswith("Table "):
                table.head.attrs["source"] = "The lab " + table.source.removeprefix("The ").lower()
        self.source = " and ".join(table.source for table in tables[:3])
        tables = [table for table in tables if table.head.shape[1] or not growing]
        loaded = [shapes.load(self._watched(table)) for table in tables]
        # The plant's own table keeps the time column that its rows are estimated by.
        is_plant = [all(places(name, one.names) for name in self._measured) and not one.sheets for one in loaded]
        plants, others = ([one for one, its in zip(loaded, is_plant, strict=True) if its == kind] for kind in (1, 0))
        sheets = shapes.sheets(plants, self._measured, columns.states) + shapes.sheets(others, (), columns.states)
        self._sheets = holding(sheets, columns.states)
        if not self._sheets and not all(one.is_empty for one in loaded):
            error = unknown(columns.states, [name for one in loaded for name in one.names], self.source)
            if not growing or any(one.frame is not None for one in loaded) or not _may_be_long(tables):
                raise error
            shapes.note(f"{self.source}: has no result for any state so far.")

    def _watched(self, table: Table) -> Table:
        def chunks() -> Iterator[pd.DataFrame]:
            for chunk in table.chunks():
                if chunk.attrs.get("unfinished"):
                    self.shapes.note(f"{table.source}: its last line may be half-written, and waits for its line end.")
                yield chunk

        pieces = chunks()
        return Table(next(pieces), pieces)

    def results(self, rows: PlantRows, notes: list[str]) -> pd.DataFrame:
        """The fields of `LabResults`, with `span` in rows and `known` on the sensors' clock."""
        model, options, reported = self._model, self.shapes.options, self._labs.reported
        like, sheets = rows.stamps, self._sheets
        if like and model.period and model.period.in_seconds:
            like = as_dates(like)
        if like is None:
            like, sheets = Stamps(np.empty(0), "number"), [self._numbered(sheet, rows) for sheet in sheets]
        elif untimed := [sheet.source for sheet in sheets if sheet.times is None]:
            raise KmheError(f"{untimed[0]}: has no time column, so its results match no row. Name it with --lab-time.")
        elif len(sheets) == 1 and (marked := self._with_runs(sheets[0], rows, like)):
            sheets, options = [marked], replace(options, batch=_RUN_COLUMN)
        states = model.columns.states
        table = pd.DataFrame(lab_results(sheets, states, like, options, notes, reported=reported)._asdict())
        table["span"] = np.array(composite_rows(options, states, model.period) or [1] * len(states))[table["state"]]
        if reported:
            table = self._reported(table, like, notes)
        known = np.fmax(table["sampled"] + self._delay(rows.stamps, like), table["reported"]).to_numpy()
        return table.drop(columns="source").assign(known=past_repeated_hour(known) if like.kind == "local" else known)

    def _numbered(self, sheet: Sheet, rows: PlantRows) -> Sheet:
        if sheet.times is not None or len(sheet.frame) != rows.length:
            raise KmheError(
                f"{sheet.source}: its results cannot be matched to rows that have no time. Name a time column in both "
                "tables with --time, or give one row of results, with no time, for each row of readings."
            )
        return replace(sheet, times=ParsedTimes(rows.before + np.arange(1.0, rows.length + 1)[None], "number"))

    def _with_runs(self, sheet: Sheet, rows: PlantRows, like: Stamps) -> Sheet | None:
        """Where the clock restarts, a result in the plant's own table belongs to the run of its row."""
        if len(sheet.frame) != rows.length or (rows.runs < 0).all() or not all(map(sheet.holds, self._measured)):
            return None
        assert sheet.times is not None
        stamps, batches = (
            settled([sheet.times], [sheet.source], like.order)[0],
            sheet.batches(self.shapes.options.batch),
        )
        runs = run_numbers(stamps, reading_digests(numeric(sheet.frame, self._measured)), batches)
        first = int(np.argmax(rows.runs >= 0))
        runs = np.where(rows.runs >= 0, rows.runs, runs + rows.runs[first] - runs[first])
        if np.ptp(runs) < len(set([""] if batches is None else batches)) and (
            batches is not None or like.kind in ("local", "utc")
        ):
            return None
        marks = pd.Series(runs, sheet.frame.index).map(lambda run: f"{RUN_MARK}{run}")
        return replace(sheet, frame=sheet.frame.assign(**{_RUN_COLUMN: marks.array}))

    def _reported(self, table: pd.DataFrame, like: Stamps, notes: list[str]) -> pd.DataFrame:
        times = table["reported"]
        if missing := int(times.isna().sum()):
            notes.append(f"{self.source}: {missing} result(s) have no time of reporting, so they are not known yet.")
        if like.kind == "local" and times.count() and not (times.dropna() % DAY).any() and (like.values % DAY).any():
            notes.append(f"{self.source}: reports have no time of day, so results count as known from midnight.")
        elif early := int((times < table["sampled"]).sum()):
            notes.append(f"{self.source}: {early} result(s) were reported before their sampling time. Check the times.")
        return table[times.notna()]

    def _delay(self, stamps: Stamps | None, like: Stamps) -> float:
        (length, in_seconds), period = _length(self._labs.delay), self._model.period
        if not length or in_seconds == like.in_seconds:
            return length
        if stamps is None and period and period.in_seconds:
            return length / period.length
        if stamps and not in_seconds and not stamps.in_seconds:  # numbers that stand for dates
            return length * (unix_scale(stamps.values) or DAY)
        wanted = "a length such as 6h" if like.in_seconds else "a plain number"
        unit = "of rows" if stamps is None else "in the unit of the time column"
        raise KmheError(f"--lab-delay {self._labs.delay}: give {wanted}{f' {unit}' * (not like.in_seconds)}.")


def _may_be_long(tables: list[Table]) -> bool:
    """Whether a column could name the states in rows still to come."""
    return any(TAG.fullmatch(words(name)) for table in tables for name in table.head.columns)
