"""One table's rows as samples: run by run, in time order, a period apart."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.attaching import NEAR, attach, nearest
from kmhe.records.labs import LabResults, state_values
from kmhe.records.record import Columns, Period
from kmhe.records.runs import check_runs, conflicts, moments, reading_digests, rows_by_run, run_numbers
from kmhe.records.sampling import MOST_BRIDGED, Sampler
from kmhe.records.timeline import arrange, sampling_period, spoken
from kmhe.tables.options import ReadingOptions
from kmhe.tables.reading import numeric
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import Stamps


class Samples(NamedTuple):
    times: Array  # with no time column, the rows' numbers from 1
    readings: Array  # inputs, then sensors
    states: Array
    sides: Array
    starts: np.ndarray  # whether an episode begins here
    batches: np.ndarray
    sources: np.ndarray

    def cut(self, rows: np.ndarray) -> Self:
        return type(self)(*(column[rows] for column in self))


class PlantTable:
    """A sheet that holds every input and sensor, and perhaps states."""

    def __init__(
        self, sheet: Sheet, stamps: Stamps | None, columns: Columns, options: ReadingOptions, notes: list[str]
    ) -> None:
        self.source, self.stamps = sheet.source, stamps
        self.readings = numeric(sheet.frame, (*columns.inputs, *columns.sensors))
        self.blank = np.asarray(np.isnan(self.readings).all(axis=1))
        self.times = stamps.values if stamps else np.arange(1.0, len(self.blank) + 1)
        if (undated := int(np.isnan(self.times).sum())) > len(self.times) / 2:
            raise KmheError(f"{self.source}: {undated} of {len(self.times)} rows have no time. Fill them in.")
        digests, batches = reading_digests(self.readings), sheet.batches(options.batch)
        self.batches = np.full(len(digests), "", dtype=object) if batches is None else batches
        self.runs = run_numbers(stamps, digests, batches)
        own = [self.times[rows[~self.blank[rows]]] for rows in rows_by_run(self.runs)]
        length = sampling_period(own, stamps.in_seconds) if stamps else None
        self.period = Period(length, stamps.in_seconds) if stamps and length else None
        order, moment = moments(stamps, self.runs, length)
        clashes = conflicts(order, moment, digests)
        notes += check_runs(sheet, stamps, self.runs, clashes, options.batch)
        if undated:
            notes.append(f"{self.source}: left out {undated} row(s) with no time.")
        agreeing = ~np.isin(order, clashes[1])
        self.states, self.sides = state_values(
            sheet,
            columns.states,
            np.nan_to_num(self.times),
            order[agreeing],
            moment[agreeing],
            options,
            notes,
            self.readings,
        )

    def samples(self, period: Period | None, on_change: np.ndarray, notes: list[str]) -> list[Samples]:
        """Those of each run."""
        tally = pd.Series(0, ["sorted", "changes", "merged", "bridged", "split", "astray", "rows"])
        found = []
        leftover: list[str] = []
        for rows in rows_by_run(self.runs):
            if part := self._run(rows, period, on_change, tally, leftover):
                found.append(part)
        every = spoken(period) if period else ""
        if period and tally["split"] > 0.8 * (tally["rows"] - tally["merged"]) > 4:
            raise KmheError(
                f"{self.source}: its rows are too far apart for a period of {every}. Choose a longer --period."
            )
        stray = tally["astray"] / max(tally["rows"], 1)
        for count, text in (
            (tally["sorted"], "the rows were sorted by time"),
            (tally["changes"], f"took {tally['changes']} jump(s) of one hour for daylight-saving changes"),
            (
                tally["merged"],
                f"merged {tally['merged']} row(s) that repeat a time or come sooner than the period of {every}",
            ),
            (
                tally["bridged"],
                f"crossed {tally['bridged']} short gap(s) in time as missing readings, at a period of {every}",
            ),
            (tally["split"], f"split at {tally['split']} gap(s) in time, with a period of {every}"),
            (stray > 0.02, f"{stray:.0%} of the rows stray from the period of {every}"),
        ):
            if count:
                notes.append(f"{self.source}: {text}.")
        notes += leftover[:3]
        return found

    def _run(
        self, rows: np.ndarray, period: Period | None, on_change: np.ndarray, tally: pd.Series, notes: list[str]
    ) -> Samples | None:
        times, blank = self.times[rows], self.blank[rows]
        if self.stamps is None or period is None:
            order, steps, length = rows, np.append(np.inf, np.ones(len(rows) - 1)), 1.0
        else:
            # A row with no reading that lies near a row with one is a lab value for it, not a sample.
            aside = blank & (nearest(times[~blank & ~np.isnan(times)], times)[1] < NEAR * period.length)
            line = arrange(self.stamps._replace(values=np.where(aside, np.nan, times)), period.length)
            order, steps, length = rows[line.order], line.steps / period.length, period.length
            tally[["sorted", "changes"]] += [(np.diff(order) < 0).sum(), line.changes.sum()]
        if not len(order):
            return None
        readings = self.readings[order]
        if (steps == 0).any():  # a repeat fills the empty cells of the first row at its time
            readings = pd.DataFrame(readings).groupby(np.cumsum(steps != 0)).transform("first").to_numpy()
        moved, astray, grid, slots = Sampler(on_change).take(readings, steps)
        due, jumps = order[moved > 0], moved[moved > 0][1:]
        merged = (~self.blank[order[moved == 0]]).sum()
        gaps = [((jumps > 1) & (jumps <= MOST_BRIDGED)).sum(), (jumps > MOST_BRIDGED).sum()]
        tally[["merged", "bridged", "split", "astray", "rows"]] += [merged, *gaps, astray.sum(), len(order)]
        count, width = len(grid), self.states.shape[1]
        before = np.searchsorted(slots, np.arange(count), side="right") - 1
        part = Samples(
            self.times[due][before] + length * (np.arange(count) - slots[before]),
            grid,
            np.full((count, width), np.nan),
            np.zeros((count, width)),
            np.isin(np.arange(count), slots[moved[moved > 0] > MOST_BRIDGED]),
            np.full(count, self.batches[rows[0]], dtype=object),
            np.full(count, self.source, dtype=object),
        )
        part.states[slots], part.sides[slots] = self.states[due], self.sides[due]
        others = np.setdiff1d(rows, due)
        row, state = np.nonzero(~np.isnan(self.states[others]))
        if len(row) and period:
            row = others[row]
            values = self.states[row, state], self.sides[row, state]
            results = LabResults(
                self.times[row],
                state,
                *values,
                np.full(len(row), np.nan),
                self.batches[row],
                np.full(len(row), self.source),
            )
            notes += attach(results, part.times, np.zeros(count), part.batches, period, part.states, part.sides)
        return part
