"""In which order a table's rows are estimated, how far apart they are, and where a new run begins."""

import logging
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.online.fitted import Fitted
from kmhe.records.record import Period
from kmhe.records.runs import check_runs, conflicts, rows_by_run
from kmhe.records.timeline import arrange, sampling_period, spoken
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import Stamps, as_dates

# The marks of a row; 0 is none. From NO_TIME on, it gets no estimate.
CLOCK_CHANGE, NEW_RUN, NO_TIME, LATE = range(1, 5)

log = logging.getLogger(__name__)


class Plan(NamedTuple):
    """The rows in the order in which they are estimated."""

    rows: np.ndarray
    steps: Array  # periods since the row before
    marks: np.ndarray
    times: Array  # NaN with no time

    def cut(self, which: slice | np.ndarray) -> "Plan":
        return Plan(*(column[which] for column in self))


def make_plan(
    period: Period | None, stamps: Stamps | None, runs: np.ndarray, source: str, continues: bool = False
) -> Plan:
    """With `continues`, `stamps` and `runs` begin with one extra row: the newest one estimated so far."""
    if stamps and period and period.in_seconds:
        stamps = as_dates(stamps)
    groups = rows_by_run(runs)
    own = sampling_period([stamps.values[rows] for rows in groups], stamps.in_seconds) if stamps else None
    length = period.length if stamps and period and period.in_seconds == stamps.in_seconds else None
    plans, has_gaps = [Plan(np.empty(0, dtype=int), np.empty(0), np.empty(0, dtype=np.int8), np.empty(0))], False
    for number, rows in enumerate(groups):
        carried = continues and number == 0
        own_rows = rows[int(carried) :]
        count = len(own_rows)
        plan = Plan(own_rows - int(continues), np.ones(count), np.zeros(count, dtype=np.int8), np.full(count, np.nan))
        if stamps:
            line = arrange(stamps._replace(values=stamps.values[rows]), length or own)
            late = int(np.argmax(line.order == 0)) if carried else 0
            order, gaps, changes = (np.delete(column, late) if carried else column for column in line)
            timed = ~np.isnan(stamps.values[own_rows])
            # Rows with no time keep their places, so that a table in order stays in order.
            plan.rows[timed] = rows[order.astype(int)] - int(continues)
            plan.marks[timed] = np.where(np.arange(len(order)) < late, LATE, changes * CLOCK_CHANGE)
            plan.marks[~timed], plan.times[:] = NO_TIME, stamps.values[plan.rows + int(continues)]
            if length:
                plan.steps[timed] = gaps / length
            has_gaps |= bool(own and (gaps[1:] > 1.5 * own).any())
        if number and len(first := np.flatnonzero(plan.marks < NO_TIME)[:1]):
            plan.marks[first], plan.steps[first] = NEW_RUN, np.inf
        plans.append(plan)
    if stamps and own and period and not length:
        kinds = ("numbers", "dates") if period.in_seconds else ("dates", "numbers")
        log.warning("%s: its times are %s and the model's were %s, so gaps go unnoticed.", source, *kinds)
    elif has_gaps and not length:
        log.warning("%s: has gaps in time, but the model has no period. Rows are taken as evenly sampled.", source)
    elif own and period and len(runs) > 3 + continues and abs(own / period.length - 1) > 0.05:
        periods = spoken(Period(own, period.in_seconds)), spoken(period)
        log.warning("%s: is sampled every %s, but the model every %s. See the status column.", source, *periods)
    return Plan(*map(np.concatenate, zip(*plans, strict=True)))


def check_plan(
    model: Fitted,
    head: Sheet,
    plan: Plan,
    stamps: Stamps | None,
    runs: np.ndarray,
    digests: np.ndarray,
    batch: str | None,
) -> None:
    """Refuse rows that cannot be one record, and say what goes unused. `head` is the table's first rows."""
    usable = plan.cut(plan.marks < NO_TIME)
    clashes = conflicts(usable.rows, np.cumsum(usable.steps != 0), digests)
    notes = check_runs(head, stamps, runs, clashes, batch)
    if len(clashes[0]):
        notes.append(f"{head.source}: {len(clashes[0])} row(s) repeat a time with other readings, which went unused.")
    for note in notes:
        log.warning("%s", note)
    if stamps is None and model.period and len(runs) > 1:
        log.warning(
            "%s: has no time column, though the model's record had one. Its rows are taken as %s apart, oldest first.",
            *(head.source, spoken(model.period)),
        )
