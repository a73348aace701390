"""In which order a table's rows are estimated, how far apart they are, and where a new run begins."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.live.settings import LIVE
from kmhe.online.fitted import Fitted
from kmhe.records.exclusions import format_time
from kmhe.records.periods import format_period, sampling_period
from kmhe.records.record import Period
from kmhe.records.runs import check_runs, find_conflicts, rows_by_run
from kmhe.records.stray_times import Strays, find_strays
from kmhe.records.timeline import build_timeline
from kmhe.records.zoning import DATE_KINDS
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import Stamps, as_dates

# The marks of a row; 0 is none. From NO_TIME on, it gets no estimate.
CLOCK_CHANGE, NEW_RUN, NO_TIME, LATE = range(1, 5)
STATUS_OF_MARK = np.array(["ok", "clock-change", "new-run", "no-time", "late"], dtype=object)

log = logging.getLogger(__name__)


class Plan(NamedTuple):
    """The rows in the order in which they are estimated: run by run, oldest first. Each array is (rows,)."""

    rows: np.ndarray  # their positions in the table
    steps: Array  # periods since the row before; inf at the start of a run
    marks: np.ndarray
    times: Array  # NaN with no time

    @property
    def is_estimated(self) -> np.ndarray:
        return self.marks < NO_TIME

    def cut(self, which: slice | np.ndarray) -> "Plan":
        return Plan(*(column[which] for column in self))

    def split_runs(self) -> list[np.ndarray]:
        """For each run, the positions in the plan of the rows that get an estimate."""
        positions = np.flatnonzero(self.is_estimated)
        starts = np.flatnonzero(self.marks[positions] == NEW_RUN)
        return [run for run in np.split(positions, starts) if len(run)]


def as_model_times(stamps: Stamps, period: Period | None) -> Stamps:
    """For a model that was fitted on dates, read numbers as dates if they can be, such as Unix times."""
    return as_dates(stamps) if period and period.in_seconds else stamps


def find_stray_rows(
    period: Period | None,
    stamps: Stamps,
    batches: np.ndarray | None,
    *,
    continues: bool = False,
    may_grow: bool = False,
) -> Strays:
    """As `find_strays`, in the unit of `stamps`. With `continues` they begin with the newest row of an earlier call.

    Only dates are judged: a counter that jumps back starts a new run.
    """
    dates = as_model_times(stamps, period)
    if not (period and period.in_seconds and dates.kind in DATE_KINDS):
        return Strays()
    settled = dates.values[0] if continues else -np.inf
    own = dates.values[1:] if continues else dates.values
    series = [own] if batches is None else [own[rows] for rows in rows_by_run(pd.factorize(batches)[0])]
    if continues:
        series.append(dates.values[:1])
    strays = find_strays(series, period.length, settled, may_grow=may_grow)
    return Strays(*(stamps.values[np.argmax(dates.values == date)] if np.isfinite(date) else date for date in strays))


def set_strays_aside(period: Period | None, stamps: Stamps, strays: Strays, source: str) -> Stamps:
    """The stray rows get no time."""
    is_stray = strays.is_stray(stamps.values)
    if not is_stray.any():
        return stamps
    dates = as_model_times(stamps, period)
    message = "%s: %d row(s) are dated %s, far from the others, and were set aside."
    log.warning(message, source, is_stray.sum(), format_time(dates.values[is_stray][0], dates))
    return stamps._replace(values=np.where(is_stray, np.nan, stamps.values))


def make_plan(
    period: Period | None, stamps: Stamps | None, runs: np.ndarray, source: str, continues: bool = False
) -> Plan:
    """Plan a table's rows, and log a note if their sampling does not suit the model.

    Args:
        period: The model's. Without one that is comparable with the times, each row counts as one step.
        stamps: The rows' times, if they have any.
        runs: Each row's run, numbered from 0.
        source: The table's name in notes.
        continues: Whether `stamps` and `runs` begin with one extra row, the newest that an earlier call estimated.
            That row is left out of the plan, and rows older than it are marked LATE.
    """
    run_rows = rows_by_run(runs)
    table_period = None
    model_period = None
    if stamps:
        stamps = as_model_times(stamps, period)
        table_period = sampling_period([stamps.values[rows] for rows in run_rows], stamps.in_seconds)
        if period and period.in_seconds == stamps.in_seconds:
            model_period = period.length

    plans = [_even_plan(np.empty(0, dtype=int))]  # gives the types to a plan of no rows
    has_gaps = False
    for number, rows in enumerate(run_rows):
        is_continued = continues and number == 0
        plan = _even_plan(rows[1:] if is_continued else rows)
        if stamps:
            intervals = _sort_by_time(plan, rows, stamps, model_period or table_period, is_continued)
            if model_period:
                plan.steps[plan.marks != NO_TIME] = intervals / model_period
            if table_period and (intervals[1:] > LIVE.gap_periods * table_period).any():
                has_gaps = True
        if number > 0:
            first = np.flatnonzero(plan.is_estimated)[:1]
            plan.marks[first] = NEW_RUN
            plan.steps[first] = np.inf
        plans.append(plan)
    whole = Plan(*map(np.concatenate, zip(*plans, strict=True)))

    if stamps and table_period:
        _note_sampling(source, period, Period(table_period, stamps.in_seconds), has_gaps, len(whole.rows))
    return whole._replace(rows=whole.rows - 1) if continues else whole


def _even_plan(rows: np.ndarray) -> Plan:
    """The rows as they come, one step apart."""
    count = len(rows)
    return Plan(rows.copy(), np.ones(count), np.zeros(count, dtype=np.int8), np.full(count, np.nan))


def _sort_by_time(plan: Plan, rows: np.ndarray, stamps: Stamps, period: float | None, is_continued: bool) -> Array:
    """Sort and mark one run's plan in place. Return the time since the row before, for each row that has a time."""
    timeline = build_timeline(stamps._replace(values=stamps.values[rows]), period)
    order, intervals, is_clock_change = timeline
    late_count = 0
    if is_continued:
        late_count = int(np.argmax(order == 0))  # where the extra row has been sorted to
        order, intervals, is_clock_change = (np.delete(column, late_count) for column in timeline)
    marks = np.where(is_clock_change, CLOCK_CHANGE, 0)
    marks[:late_count] = LATE

    # Rows with no time keep their places, so that a table in order stays in order.
    has_time = ~np.isnan(stamps.values[plan.rows])
    plan.rows[has_time] = rows[order.astype(int)]
    plan.marks[has_time] = marks
    plan.marks[~has_time] = NO_TIME
    plan.times[:] = stamps.values[plan.rows]
    return intervals


def _note_sampling(source: str, model: Period | None, table: Period, has_gaps: bool, row_count: int) -> None:
    if model is None:
        if has_gaps:
            log.warning("%s: has gaps in time, but the model has no period. Rows are taken as evenly sampled.", source)
    elif model.in_seconds != table.in_seconds:
        kinds = ("numbers", "dates") if model.in_seconds else ("dates", "numbers")
        log.warning("%s: its times are %s and the model's were %s, so gaps go unnoticed.", source, *kinds)
    elif row_count >= LIVE.min_period_rows and abs(table.length / model.length - 1) > LIVE.period_tolerance:
        message = "%s: is sampled every %s, but the model every %s. See the status column."
        log.warning(message, source, format_period(table), format_period(model))


def check_plan(
    model: Fitted,
    head: Sheet,
    plan: Plan,
    stamps: Stamps | None,
    runs: np.ndarray,
    digests: np.ndarray,
    batch: str | None,
) -> None:
    """Refuse rows that cannot be one record, and log what goes unused.

    `head` holds the table's first rows, `digests` one for each row's readings, and `batch` names the column of batches.
    """
    estimated = plan.cut(plan.is_estimated)
    time_numbers = np.cumsum(estimated.steps != 0)  # equal for rows with equal times
    clashes = find_conflicts(estimated.rows, time_numbers, digests)
    for note in check_runs(head, stamps, runs, clashes, batch):
        log.warning("%s", note)
    if clash_count := len(clashes[0]):
        log.warning("%s: %d row(s) repeat a time with other readings, which went unused.", head.source, clash_count)
    if stamps is None and model.period and len(runs) > 1:
        log.warning(
            "%s: has no time column, though the model's record had one. Its rows are taken as %s apart, oldest first.",
            head.source,
            format_period(model.period),
        )
