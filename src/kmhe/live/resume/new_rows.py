"""Plan the rows of a table that no earlier call has estimated, so that they follow on from those that one has."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.live.labs.scheduler import LabScheduler
from kmhe.live.planning import LATE, Plan, as_model_times, check_plan, find_stray_rows, make_plan, set_strays_aside
from kmhe.live.progress import Progress
from kmhe.live.resume.overlap import (
    find_unseen,
    follows_unfinished_row,
    opening_digest,
    opens_like_last_table,
    sequence_digest,
)
from kmhe.live.spool import SpooledTable
from kmhe.records.exclusions import format_time
from kmhe.records.runs import MAX_BATCHES, run_numbers
from kmhe.tables.stamps import ORDERS, ParsedTimes, Stamps, resolve_times

_UNKNOWN_RUN_SPAN = 1e15  # longer than any run, for a state file of version 1

log = logging.getLogger(__name__)


class NewRows(NamedTuple):
    plan: Plan
    rows: np.ndarray  # the plan's rows, in the order of the output
    stamps: Stamps | None  # as in `_Candidates`
    progress: Progress  # once these rows have been estimated


class _Candidates(NamedTuple):
    """The rows that may be new. Each array has one entry for each, but see `continues`."""

    rows: np.ndarray  # their positions in the table
    digests: np.ndarray  # of their readings
    batches: np.ndarray | None
    stamps: Stamps | None
    runs: np.ndarray
    continues: bool  # whether `stamps` and `runs` begin with one extra row, the newest estimated so far

    @property
    def own_runs(self) -> np.ndarray:
        return self.runs[1:] if self.continues else self.runs


def plan_new_rows(table: SpooledTable, path: str = "") -> NewRows:
    """With no earlier call, all rows are new. `path` is the table's, relative to the state file, if there is one."""
    intake = table.intake
    quality = intake.reader.quality
    progress = replace(table.progress, tail=intake.tail, quality_counts=quality.code_counts)
    progress.quality_schemes = dict(quality.schemes or {})
    if intake.date_order is not None:
        progress.date_order = intake.date_order
    if not table.row_count and table.unfinished_row is None:
        no_rows = np.arange(0)
        return NewRows(make_plan(None, None, no_rows, table.source), no_rows, None, progress)

    rows, has_grown = find_unseen(table)
    overlaps = len(rows) < table.row_count
    if progress.unfinished_row is not None and not overlaps and follows_unfinished_row(table, path):
        rows = np.append(table.row_count, rows)
        table.append(table.parse_row(progress.unfinished_row))
    times, digests = table.take_times_and_digests()

    stamps = None
    if times is not None:
        stamps = _continue_stamps(progress, times._replace(values=times.values[:, rows]), table.source)
    if stamps and intake.tail is None:  # resampling has seen to its own strays
        can_wait = bool(path) and (has_grown or table.unfinished_row is None)
        rows, stamps = _without_strays(table, rows, stamps, can_wait=can_wait)
    candidates = _describe(table, rows, stamps)
    plan = make_plan(intake.model.period, stamps, candidates.runs, table.source, candidates.continues)
    if not has_grown and candidates.own_runs.any():
        # Where the clock restarts, times cannot show that a run is old.
        if candidates.batches is not None:
            is_finished = np.isin(candidates.batches, progress.batches[:-1])
            plan.marks[is_finished[plan.rows]] = LATE
        elif not overlaps and opens_like_last_table(digests, progress):
            plan.marks[:] = LATE
    _check(table, candidates, plan)
    _record_last_run(progress, candidates, plan)

    plan = plan._replace(rows=rows[plan.rows])
    if not has_grown:
        plan, rows = _skip_old_rows(plan, rows, table.source)
        if table.own_row_count and not len(rows):  # a stale copy must not become the table that the next one grows from
            return NewRows(plan, rows, stamps, table.progress)

    _record_table(progress, table, path, digests, rows)
    if times is not None and stamps is not None:
        _record_newest_row(progress, plan, times, stamps, digests)
    return NewRows(plan, rows, stamps, progress)


def schedule_labs(scheduler: LabScheduler, table: SpooledTable, new: NewRows) -> Plan:
    """Tell the scheduler of the new rows and of the call's lab results. Return the plan to feed."""
    plan = scheduler.add_rows(new.plan, new.stamps, table.batches(), table.progress.row_count)
    rows_before_table = new.progress.row_count - table.own_row_count
    scheduler.add_results(table.intake.labs, new.stamps, table.own_row_count, rows_before_table)
    return plan


def _without_strays(
    table: SpooledTable, rows: np.ndarray, stamps: Stamps, *, can_wait: bool
) -> tuple[np.ndarray, Stamps]:
    """Take the time from rows that are dated far off. If the table's last row may be one, it waits for the next."""
    period = table.intake.model.period
    all_batches = table.batches()
    batches = None if all_batches is None else all_batches[rows]
    continues = table.progress.newest_time is not None
    strays = find_stray_rows(period, stamps, batches, continues=continues, may_grow=can_wait)
    is_doubtful = strays.is_doubtful(stamps.values)
    if is_doubtful.sum() == 1 and is_doubtful[-1] and rows[-1] == table.own_row_count - 1:
        dates = as_model_times(stamps, period)
        message = "%s: its last row is dated %s, far ahead of the others, and waits for the next to confirm that."
        log.warning(message, table.source, format_time(dates.values[-1], dates))
        table.hold_back_last_row()
        rows = rows[:-1]
        stamps = stamps._replace(values=stamps.values[:-1])
    elif is_doubtful.any():
        strays = find_stray_rows(period, stamps, batches, continues=continues)
    return rows, set_strays_aside(period, stamps, strays, table.source)


def _describe(table: SpooledTable, rows: np.ndarray, stamps: Stamps | None) -> _Candidates:
    progress = table.progress
    digests = table.reading_digests()[rows]
    all_batches = table.batches()
    batches = None if all_batches is None else all_batches[rows]
    continues_batch = batches is not None and bool(progress.batches)
    continues = continues_batch if stamps is None else progress.newest_time is not None
    runs = _continue_runs(progress, stamps, digests, batches) if continues else run_numbers(stamps, digests, batches)
    return _Candidates(rows, digests, batches, stamps, runs, continues)


def _continue_stamps(progress: Progress, times: ParsedTimes, source: str) -> Stamps:
    """The time of the newest row estimated so far, if there is one, and then `times`."""
    if progress.newest_time is None:
        return resolve_times([times], source, progress.date_order)
    newest = np.array(progress.newest_time)
    is_ruled_out = np.isinf(np.resize(newest, len(ORDERS)))  # for each order of day and month
    faults = tuple("the last row estimated" if ruled_out else "" for ruled_out in is_ruled_out)
    return resolve_times([ParsedTimes(newest[:, None], progress.time_kind, faults), times], source, progress.date_order)


def _continue_runs(
    progress: Progress, stamps: Stamps | None, digests: np.ndarray, batches: np.ndarray | None
) -> np.ndarray:
    """The run of the newest row estimated so far, which is 0, and then each new row's.

    Two rows in front stand for the current run: its first and its newest. `stamps` has the newest already.
    """
    digests = np.append(np.array(progress.run_ends, dtype=np.uint64), digests)
    if stamps:
        span = _UNKNOWN_RUN_SPAN if progress.run_span is None else progress.run_span
        stamps = stamps._replace(values=np.append(stamps.values[0] - span, stamps.values))
    if batches is not None:
        known_batches = progress.batches or batches[:1].tolist() or [""]
        batches = np.append(np.full(2, known_batches[-1], dtype=object), batches)
    return run_numbers(stamps, digests, batches, known=2)[1:]


def _check(table: SpooledTable, candidates: _Candidates, plan: Plan) -> None:
    rows = candidates.rows
    if table.head is None or not len(rows):
        return
    frame = table.head.frame
    head = replace(table.head, frame=frame.iloc[rows[rows < len(frame)]])
    intake = table.intake
    check_plan(
        intake.model, head, plan, candidates.stamps, candidates.own_runs, candidates.digests, intake.options.batch
    )


def _skip_old_rows(plan: Plan, rows: np.ndarray, source: str) -> tuple[Plan, np.ndarray]:
    """In an older or edited table, the rows up to the time of the newest one have been estimated before."""
    is_late = plan.marks == LATE
    if not is_late.any():
        return plan, rows
    has_moved_on = np.logical_or.accumulate((plan.steps != 0) & ~is_late)
    is_old = is_late | ~has_moved_on
    log.warning("%s: skipped %d row(s) no later than the last one estimated.", source, is_old.sum())
    return plan.cut(~is_old), rows[~np.isin(rows, plan.rows[is_old])]


def _record_last_run(progress: Progress, candidates: _Candidates, plan: Plan) -> None:
    """Update what `_continue_runs` will need in the next call. The plan's rows are positions among the candidates."""
    order = plan.rows[plan.is_estimated]
    if not len(order):
        return
    runs = candidates.own_runs
    last = order[-1]
    first = order[runs[order] == runs[last]][0]
    is_same_run = candidates.continues and runs[last] == 0

    # A digest of 0 stands for a row with no reading, which `run_numbers` would pass over.
    first_digest = progress.run_ends[0] if is_same_run else int(candidates.digests[first]) or 1
    progress.run_ends = (first_digest, int(candidates.digests[last]) or 1)

    if candidates.stamps:
        all_times = candidates.stamps.values
        own_times = all_times[1:] if candidates.continues else all_times
        if not is_same_run:
            progress.run_span = float(own_times[last] - own_times[first])
        elif progress.run_span is not None:
            run_start = all_times[0] - progress.run_span
            progress.run_span = float(own_times[last] - run_start)

    if candidates.batches is not None:
        names = [*progress.batches, *pd.unique(candidates.batches[order]), candidates.batches[last]]
        newest_first = list(dict.fromkeys(reversed(names)))
        progress.batches = newest_first[:MAX_BATCHES][::-1]


def _record_table(progress: Progress, table: SpooledTable, path: str, digests: np.ndarray, rows: np.ndarray) -> None:
    """Update what `find_unseen` will recognise this table by. `digests` covers all its rows, `rows` the new ones."""
    count, digest = progress.all_rows
    own_digests = digests[: table.own_row_count]
    progress.signals = list(table.intake.names)
    progress.all_rows = (count + len(rows), sequence_digest(digests[rows], count, digest))
    progress.last_table = (len(own_digests), sequence_digest(own_digests))
    progress.opening_digest = opening_digest(own_digests)
    progress.table_path = path
    progress.unfinished_row = table.unfinished_row


def _record_newest_row(progress: Progress, plan: Plan, times: ParsedTimes, stamps: Stamps, digests: np.ndarray) -> None:
    estimated = plan.rows[plan.is_estimated]
    if len(estimated):
        newest = estimated[-1]
        progress.newest_digest = int(digests[newest])
        progress.newest_time = times.values[:, newest].tolist()
        progress.time_kind = times.kind
    if stamps.order is not None:
        progress.date_order = stamps.order
