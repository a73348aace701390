"""One table's rows as samples: run by run, in time order, a period apart."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.attaching import (
    MAX_LAB_DISTANCE,
    NO_ROW,
    LabResults,
    LeftOut,
    count_left_out,
    left_out_notes,
    nearest,
    place_results,
)
from kmhe.records.column_reader import ColumnReader, Finding, Purpose, TimedSheet
from kmhe.records.lab_column import LabColumn
from kmhe.records.lab_regression import running_means
from kmhe.records.labs import read_own_values
from kmhe.records.periods import format_period, sampling_period
from kmhe.records.record import Columns, Period
from kmhe.records.runs import check_runs, find_conflicts, group_by_time, reading_digests, rows_by_run, run_numbers
from kmhe.records.sampling import MAX_BRIDGED_PERIODS, Sampler
from kmhe.records.settings import TIMING
from kmhe.records.timeline import build_timeline
from kmhe.tables.numeric import to_floats
from kmhe.tables.options import ReadingOptions
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import Stamps


@dataclass(frozen=True, eq=False)
class Findings:
    """Those of one table's lab values. Each of its samples refers to them."""

    by_state: list[Finding]


class Samples(NamedTuple):
    """Rows on the period's grid."""

    times: Array  # with no time column, the rows' numbers from 1
    readings: Array  # (rows, signals): inputs, then sensors
    states: Array  # (rows, states)
    sides: Array  # (rows, states), as in LabResults
    starts: np.ndarray  # whether an episode begins here
    batches: np.ndarray
    sources: np.ndarray
    # The rest is for lab_joining.py.
    lab_findings: np.ndarray  # of `Findings`
    has_result: np.ndarray  # (rows, states): whether a result was joined to the row, even if it is left out later
    lacks_limit: np.ndarray  # (rows, states): whether that result is a bare ND or TNTC

    def drop(self, is_dropped: Mask) -> Self:
        """Without these rows. An episode begins after each stretch of them."""
        if not is_dropped.any():
            return self
        marked = self._replace(starts=self.starts | np.append(True, is_dropped[:-1]))
        return type(self)(*(column[~is_dropped] for column in marked))


@dataclass
class _Tally:
    """What sampling did to a table's rows, over all of its runs."""

    rows: int = 0
    out_of_order: int = 0
    clock_changes: int = 0
    merged: int = 0
    short_gaps: int = 0
    long_gaps: int = 0
    off_period: int = 0
    left_out_results: LeftOut = field(default_factory=Counter)

    def check(self, source: str, period: Period) -> None:
        samples = self.rows - self.merged
        if samples >= TIMING.min_samples_for_refusal and self.long_gaps > TIMING.max_split_share * samples:
            raise KmheError(
                f"{source}: its rows are too far apart for a period of {format_period(period)}. "
                "Choose a longer --period."
            )

    def notes(self, source: str, period: Period) -> list[str]:
        every = format_period(period)
        texts = []
        if self.out_of_order:
            texts.append("the rows were sorted by time")
        if self.clock_changes:
            texts.append(f"took {self.clock_changes} jump(s) of one hour for daylight-saving changes")
        if self.merged:
            texts.append(f"merged {self.merged} row(s) that repeat a time or come sooner than the period of {every}")
        if self.short_gaps:
            texts.append(f"crossed {self.short_gaps} short gap(s) in time as missing readings, at a period of {every}")
        if self.long_gaps:
            texts.append(f"split at {self.long_gaps} gap(s) in time, with a period of {every}")
        off_period_share = self.off_period / max(self.rows, 1)
        if off_period_share > TIMING.noted_off_period_share:
            texts.append(f"{off_period_share:.0%} of the rows are off the period of {every}")
        return [f"{source}: {text}." for text in texts] + left_out_notes(self.left_out_results)


class PlantTable:
    """A sheet that holds every input and sensor, and perhaps states. Its arrays follow the sheet's rows."""

    def __init__(
        self, sheet: Sheet, stamps: Stamps | None, columns: Columns, options: ReadingOptions, notes: list[str]
    ) -> None:
        self.source = sheet.source
        self.stamps = stamps
        self.readings = to_floats(sheet.frame, columns.measured)
        self.is_blank = np.asarray(np.isnan(self.readings).all(axis=1))
        row_count = len(self.readings)
        self.times = stamps.values if stamps else np.arange(1.0, row_count + 1)
        undated = int(np.isnan(self.times).sum())
        if undated > row_count / 2:
            raise KmheError(f"{self.source}: {undated} of {row_count} rows have no time. Fill them in.")

        digests = reading_digests(self.readings)
        batches = sheet.batches(options.batch)
        self.batches = np.full(row_count, "", dtype=object) if batches is None else batches
        self.runs = run_numbers(stamps, digests, batches)
        self.period = self._own_period()
        order, time_ids = group_by_time(stamps, self.runs, self.period.length if self.period else None)
        first_rows, conflicting_rows = find_conflicts(order, time_ids, digests)
        notes += check_runs(sheet, stamps, self.runs, (first_rows, conflicting_rows), options.batch)
        if undated:
            notes.append(f"{self.source}: left out {undated} row(s) with no time.")

        agrees = ~np.isin(order, conflicting_rows)
        timed = TimedSheet(sheet, self.times, order[agrees], time_ids[agrees], readings=self.readings)

        def find_features(column: LabColumn) -> Array:
            positions = np.zeros(row_count, dtype=int)
            positions[order] = np.arange(len(order))
            return running_means(self.readings[order], positions[column.rows])

        reader = ColumnReader(columns.states, options, notes, Purpose.FIT, find_features=find_features)
        self.states, self.sides = read_own_values(reader, timed)
        self._lab_findings = Findings(reader.findings)

    def _own_period(self) -> Period | None:
        if self.stamps is None:
            return None
        times_by_run = [self.times[rows[~self.is_blank[rows]]] for rows in rows_by_run(self.runs)]
        length = sampling_period(times_by_run, self.stamps.in_seconds)
        return Period(length, self.stamps.in_seconds) if length else None

    def sample(self, period: Period | None, on_change: Mask, notes: list[str]) -> list[Samples]:
        """The samples of each run. `on_change` marks the signals whose value holds until the next."""
        tally = _Tally()
        runs = []
        for rows in rows_by_run(self.runs):
            if samples := self._sample_run(rows, period, on_change, tally):
                runs.append(samples)
        if period:  # without one, each row is a sample as it stands
            tally.check(self.source, period)
            notes += tally.notes(self.source, period)
        return runs

    def _sample_run(self, rows: np.ndarray, period: Period | None, on_change: Mask, tally: _Tally) -> Samples | None:
        order, steps = self._sort_run(rows, period, tally)
        if not len(order):
            tally.left_out_results += count_left_out(self._lab_results_in(rows), slice(None), NO_ROW)
            return None
        readings = self.readings[order]
        if (steps == 0).any():  # a repeat fills the empty cells of the first row at its time
            readings = pd.DataFrame(readings).groupby(np.cumsum(steps != 0)).transform("first").to_numpy()
        moved, off_period, grid, slots = Sampler(on_change).take(readings, steps)
        is_sample = moved > 0
        sample_rows = order[is_sample]
        periods = moved[is_sample]
        follows_long_gap = periods > MAX_BRIDGED_PERIODS  # as the first sample does
        tally.rows += len(order)
        tally.merged += int((~self.is_blank[order[~is_sample]]).sum())
        tally.short_gaps += int(((periods > 1) & ~follows_long_gap).sum())
        tally.long_gaps += int(follows_long_gap[1:].sum())
        tally.off_period += int(off_period.sum())

        count = len(grid)
        all_slots = np.arange(count)
        latest_sample = np.searchsorted(slots, all_slots, side="right") - 1
        length = period.length if period else 1.0
        samples = Samples(
            times=self.times[sample_rows][latest_sample] + length * (all_slots - slots[latest_sample]),
            readings=grid,
            states=np.full((count, self.states.shape[1]), np.nan),
            sides=np.zeros((count, self.states.shape[1])),
            starts=np.isin(all_slots, slots[follows_long_gap]),
            batches=np.full(count, self.batches[rows[0]], dtype=object),
            sources=np.full(count, self.source, dtype=object),
            lab_findings=np.full(count, self._lab_findings, dtype=object),
            has_result=np.zeros((count, self.states.shape[1]), dtype=bool),
            lacks_limit=np.zeros((count, self.states.shape[1]), dtype=bool),
        )
        samples.states[slots] = self.states[sample_rows]
        samples.sides[slots] = self.sides[sample_rows]
        between = self._lab_results_in(np.setdiff1d(rows, sample_rows))
        if len(between.value) and period:
            tally.left_out_results += place_results(
                between, samples.times, np.zeros(count), samples.batches, period, samples.states, samples.sides
            )
        return samples

    def _sort_run(self, rows: np.ndarray, period: Period | None, tally: _Tally) -> tuple[np.ndarray, Array]:
        """The rows that may be samples, oldest first, and the periods from each one's predecessor."""
        if self.stamps is None or period is None:
            return rows, np.append(np.inf, np.ones(len(rows) - 1))
        times = self.times[rows]
        is_blank = self.is_blank[rows]
        # A row with no reading that lies near a row with one is a lab value for it, not a sample.
        _, distances = nearest(times[~is_blank & ~np.isnan(times)], times)
        is_lab_row = is_blank & (distances < MAX_LAB_DISTANCE * period.length)
        timeline = build_timeline(self.stamps._replace(values=np.where(is_lab_row, np.nan, times)), period.length)
        order = rows[timeline.order]
        tally.out_of_order += int((np.diff(order) < 0).sum())
        tally.clock_changes += int(timeline.changes.sum())
        return order, timeline.steps / period.length

    def _lab_results_in(self, rows: np.ndarray) -> LabResults:
        positions, state = np.nonzero(~np.isnan(self.states[rows]))
        rows = rows[positions]
        return LabResults(
            sampled=self.times[rows],
            state=state,
            value=self.states[rows, state],
            side=self.sides[rows, state],
            reported=np.full(len(rows), np.nan),
            batch=self.batches[rows],
            source=np.full(len(rows), self.source, dtype=object),
        )
