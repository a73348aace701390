"""Delivers each lab result to the engine at the first row at which it is known, and accounts for the others."""

import logging
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.live.labs.filled_log import FilledLog
from kmhe.live.labs.result_log import PENDING, REJECTED, ResultLog
from kmhe.live.labs.run_log import RunLog
from kmhe.live.labs.source import LabSource, PlantRows
from kmhe.live.labs.step_log import StepLog
from kmhe.live.planning import Plan, as_model_times
from kmhe.live.settings import LIVE
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.attaching import MAX_LAB_DISTANCE
from kmhe.records.column_reader import filled_note
from kmhe.records.periods import usual_step
from kmhe.tables.stamps import Stamps

# Why results went unused, as a note says it.
_TOO_EARLY = "were sampled before the first estimate that is kept, and were not used"
_NO_ROW = "have no sensor row near in time, and were not used"
_IN_SHUTDOWN = "were sampled in a shutdown, and were not used"
_NOT_NEAREST = "share their row with a result nearer in time, and were not used"
_TOO_LATE = "came too long after their sampling time, and were not used"
_CORRECTED = "were corrected by a later report of the same sample"
_NOT_REPORTED = "are reported only after the last row, and were not used yet"
_IN_DELAY = "would act only after the last row, and were not used yet"  # as the newest do in every call
_NOT_REACHED = "belong to a time or a batch that no row has reached, and were not used yet"

log = logging.getLogger(__name__)


class Arrivals(NamedTuple):
    """The results that become known at one step."""

    time: float  # that step's stream time
    results: list[tuple[int, int]]  # each one's row in the result log, and its sample's step as `find_steps` gives it


class LabScheduler:
    """A queue of lab results, in the order in which they become known.

    In each call, `add_rows` takes the rows and `add_results` the results. The stream then calls `schedule`, `deliver`
    and `record_estimates` for each block of rows, and `finish` after the last. Below, a `result` is a row number of
    the result log's table.

    Args:
        model: What the stream estimates with.
        max_age: The greatest age, in steps, of a result that the engine can use.

    Attributes:
        replayed_steps: The steps in which this model only replayed another model's rows.
    """

    def __init__(self, model: Fitted, max_age: int) -> None:
        self.result_log = ResultLog()
        self.run_log = RunLog()
        self.replayed_steps = 0
        self._model = model
        self._filled_log = FilledLog()
        self._step_log = StepLog(len(model.columns.states), max_age)
        self._clock: Stamps | None = None  # the kind and zone of the rows' times, with no values
        self._period = 1.0  # in the unit of that clock

        # For one call:
        self._source = "The lab results"
        self._labs: LabSource | None = None
        self._notes: list[str] = []
        self._unused: Counter[str] = Counter()
        self._outlier_count = 0
        self._columns: dict[str, np.ndarray] = {}  # the result log's table as arrays, which are quicker to update
        self._sample_times = np.empty(0)  # by result, in stream time; −inf outside its run, NaN with no run yet
        self._queue = np.empty(0, int)  # the pending results
        self._due_times = np.empty(0)  # for each of those, the stream time from which it may act
        self._best_ranks: dict[tuple[int, int], tuple[float, float]] = {}  # by step and state
        self._is_new = np.empty(0, bool)  # by result, whether this call has brought it
        self._delivered: list[int] = []  # the results of this block

    def add_rows(self, plan: Plan, stamps: Stamps | None, batches: np.ndarray | None, rows_before: int = 0) -> Plan:
        """Take all rows that are about to be fed, and return their plan in stream time.

        With no `stamps`, a row's time is its number in the stream, in which `rows_before` rows came before these.
        """
        period = self._model.period
        if stamps is None:
            plan = plan._replace(times=rows_before + 1 + np.arange(len(plan.rows), dtype=float))
        else:
            self._clock = as_model_times(stamps, period)._replace(values=np.empty(0))
            if period and period.in_seconds == self._clock.in_seconds:
                self._period = period.length
            else:
                self._period = usual_step([self._step_log.times, plan.times], self._clock.in_seconds) or self._period
        return self.run_log.add(plan, batches, self._period, self._is_dated)

    def add_results(
        self, source: LabSource | None, stamps: Stamps | None, row_count: int, rows_before: int = 0
    ) -> None:
        """Add the lab's results to the log, and queue all that are pending. For the other arguments see `PlantRows`."""
        is_new = np.zeros(len(self.result_log.table), bool)
        if source and (self.run_log.runs or stamps):
            self._source = source.source
            runs = self.run_log.numbers_of_rows(row_count)
            rows = PlantRows(stamps or self._clock, row_count, rows_before, runs, self._period)
            self._labs = source
            is_new, late_count = self.result_log.add(self._drop_filled(source, source.results(rows, self._notes)))
            self._unused[_TOO_LATE] = late_count
        elif source:
            self._notes.append(f"{source.source}: was not used, since there is no row yet. Give it again later.")
        self._columns = {str(name): column.to_numpy(copy=True) for name, column in self.result_log.table.items()}
        self._queue_pending()
        self._is_new = is_new

        steps = self._columns["step"]
        self._best_ranks = {}
        for result in np.flatnonzero(steps > 0).tolist():
            self._compete(result, steps[result])
        self._unused[_NOT_NEAREST] = self._unused[_CORRECTED] = 0  # an earlier call has counted those

    def schedule(
        self, steps: np.ndarray, is_down: np.ndarray, slots: np.ndarray, row_times: Array
    ) -> dict[int, Arrivals]:
        """Log a block's steps, and take the results that become known in it off the queue.

        Args:
            steps: The engine's number for each step of the block.
            is_down: For each, whether it falls in a shutdown.
            slots: The positions of the steps that have a row. The others bridge a short gap.
            row_times: The stream times of those rows.

        Returns:
            The results to deliver, by the position of the step that they come before.
        """
        positions = np.arange(len(steps))
        next_rows = np.searchsorted(slots, positions)  # a step in a gap is dated back from the row that ends the gap
        times = row_times[next_rows] - self._period * (slots[next_rows] - positions)
        self._step_log.add_steps(times, steps, is_down)

        due_count = int(np.searchsorted(self._due_times, times[-1], "right"))
        if not due_count:
            return {}
        results = self._queue[:due_count]
        sample_steps, distances = self._step_log.find_steps(self._sample_times[results], self._period)
        self._columns["distance"][results] = distances
        first_row_known = np.searchsorted(row_times, self._due_times[:due_count])
        first_row_after_sample = np.searchsorted(steps[slots], sample_steps, "right")
        arrival_rows = np.maximum(first_row_known, first_row_after_sample)

        arriving = np.flatnonzero(arrival_rows < len(slots))  # the others wait for the next block
        self._queue = np.delete(self._queue, arriving)
        self._due_times = np.delete(self._due_times, arriving)
        arrivals: dict[int, Arrivals] = {}
        for index in arriving.tolist():
            slot = int(slots[arrival_rows[index]])
            at_slot = arrivals.setdefault(slot, Arrivals(times[slot], []))
            at_slot.results.append((results[index], int(sample_steps[index])))
        return arrivals

    def deliver(self, engine: Engine, arrivals: Arrivals) -> None:
        """Give the engine the results that have become known, sample by sample."""
        columns = self._columns
        samples: dict[tuple[int, int], dict[int, int]] = {}  # by step and span, the result for each state
        for result, step in arrivals.results:
            columns["step"][result] = REJECTED  # until the engine has taken it
            if step <= 0:
                self._reject_unmatched(engine, result, is_in_shutdown=step < 0)
            elif self._compete(result, step):
                sample = samples.setdefault((step, columns["span"][result]), {})
                sample[columns["state"][result]] = result
        for (step, span), sample in sorted(samples.items()):
            self._deliver_sample(engine, list(sample.values()), step, span, arrivals.time)

    def record_estimates(self, estimates: Array) -> None:
        """Log the block's estimates, (steps, 2·n_x), and note beside each delivered result the one for its sample."""
        self._step_log.add_estimates(estimates)
        columns = self._columns
        results = self._delivered
        if results:
            steps, spans, states = (columns[name][results] for name in ("step", "span", "state"))
            means = self._step_log.mean_estimates(steps, spans, states)
            columns["estimate"][results] = means[:, 0]
            columns["std"][results] = means[:, 1]
        self._delivered = []

    def finish(self) -> None:
        """Write the call's outcomes to the result log, and log which results went unused."""
        self.result_log.table = pd.DataFrame(self._columns)
        self._count_waiting(self._queue[self._is_new[self._queue]])
        if self._labs:
            self._notes += self._labs.check_kinds(self.used_results())
        for note in dict.fromkeys(self._notes):
            log.warning("%s", note)
        for reason, count in self._unused.items():
            if count:
                level = logging.INFO if reason == _IN_DELAY else logging.WARNING
                log.log(level, "%s: %d result(s) %s.", self._source, count, reason)
        if self._outlier_count:
            message = "%s: set aside %d result(s) far from the estimate. See lab-outlier in the status."
            log.warning(message, self._source, self._outlier_count)
        self._outlier_count = 0
        self._notes = []
        self._unused = Counter()
        self._labs = None

    @property
    def waiting_count(self) -> int:
        """The results that have not been delivered yet."""
        return len(self._queue)

    def used_results(self) -> pd.DataFrame:
        """The results that have acted, in the order in which they did."""
        table = self.result_log.table
        return table[table["step"] > 0].sort_values(["acted", "step", "reported"], kind="stable")

    def periods_skipped_before(self, time: float) -> int:
        """The periods with no step between the last step and one at this stream time."""
        if not len(self._step_log.times):
            return 0
        periods = round((time - self._step_log.times[-1]) / self._period)
        return max(periods - 1, 0)

    def overlaps_previous_run(self, time: float) -> bool:
        """Whether the run that begins at this stream time began, by its dates, before the previous one ended."""
        return self._is_dated and self.run_log.goes_back_at(time + self._period / 2)

    def snapshot(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The header and the arrays for the state file, under their stored keys. This trims the result log."""
        dropped_count = self.result_log.trim()
        if dropped_count:
            log.warning("%s: %d result(s) that wait are not saved. Give them again later.", self._source, dropped_count)
        batch_names, arrays = self.result_log.snapshot()
        filled_batch_names, filled_arrays = self._filled_log.snapshot()
        clock = self._clock
        header = {
            "runs": self.run_log.snapshot(),
            "batches": batch_names,
            "period": self._period,
            "since": self.replayed_steps,
            "clock": [clock.kind, clock.order, clock.zone] if clock else None,
        }
        if filled_batch_names:
            header["filled_batches"] = filled_batch_names
        return header, arrays | filled_arrays | self._step_log.snapshot()

    def restore(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        """Go on from a snapshot. That of a state file of version 1 is empty."""
        if header:
            self._restore_results_and_runs(header, arrays)
            self.replayed_steps = int(header["since"])
            self._step_log.restore(arrays)

    def inherit(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], old_states: list[str]) -> None:
        """Go on from another model's snapshot: with its results, all pending again, and none of its steps."""
        if header:
            self._restore_results_and_runs(header, arrays)
            states = self._model.columns.states
            new_positions = np.array([states.index(name) if name in states else -1 for name in old_states])
            self.result_log.reset_for_model(new_positions)
            self._filled_log.renumber_states(new_positions)
            self.run_log.keep_only_the_end()

    def _restore_results_and_runs(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        self.result_log.restore(header["batches"], arrays)
        self._filled_log.restore(header.get("filled_batches", []), arrays)
        self.run_log.restore(header["runs"])
        self._period = float(header["period"])
        if header["clock"]:
            kind, order, zone = header["clock"]
            self._clock = Stamps(np.empty(0), kind=kind, order=order, zone=zone)

    @property
    def _is_dated(self) -> bool:
        return self._clock is not None and self._clock.kind in ("local", "utc")

    def _drop_filled(self, source: LabSource, given: pd.DataFrame) -> pd.DataFrame:
        """The results among the source's values."""
        rules = source.fill_rules()
        if rules is None:
            return given.drop(columns="opens")
        first_times = self.run_log.first_times()

        def is_at_start(batch: str, time: float) -> bool:
            return time <= first_times.get(batch, first_times[""]) + MAX_LAB_DISTANCE * self._period

        results, filled_counts = self._filled_log.sift(given, self.result_log.table, rules, self._period, is_at_start)
        for state, count in sorted(filled_counts.items()):
            name = self._model.columns.states[state]
            passed_over = source.inner_repeats[name]
            total = int((given["state"] == state).sum()) + passed_over
            self._notes.append(filled_note(self._source, name, rules[state].kind, count + passed_over, total))
        return results

    def _queue_pending(self) -> None:
        columns = self._columns
        pending = np.flatnonzero(columns["step"] == PENDING)
        sampled = columns["sampled"][pending]
        offsets, is_outside = self.run_log.locate(
            columns["batch"][pending], sampled, MAX_LAB_DISTANCE * self._period, self._source
        )
        self._sample_times = np.full(len(columns["step"]), np.nan)
        self._sample_times[pending] = np.where(is_outside, -np.inf, sampled + offsets)

        tolerance = LIVE.date_tolerance if self._clock and self._clock.in_seconds else LIVE.number_tolerance
        due_times = columns["known"][pending] + offsets - tolerance * self._period
        order = np.lexsort((columns["reported"][pending], self._sample_times[pending], due_times))
        self._queue = pending[order]
        self._due_times = due_times[order]

    def _count_waiting(self, results: np.ndarray) -> None:
        """Count these results, which no row has used so far, by what they wait for."""
        last_run = self.run_log.last_run
        end = last_run.last + last_run.offset + MAX_LAB_DISTANCE * self._period if last_run else -np.inf
        is_reached = self._sample_times[results] <= end
        is_unreported = self._columns["reported"][results] > (last_run.last if last_run else -np.inf)
        self._unused[_NOT_REACHED] = int(np.count_nonzero(~is_reached))
        self._unused[_NOT_REPORTED] = int(np.count_nonzero(is_reached & is_unreported))
        self._unused[_IN_DELAY] = int(np.count_nonzero(is_reached & ~is_unreported))

    def _compete(self, result: int, step: int) -> bool:
        """Rank a result among those for its step and state, and return whether it is the best so far.

        The one sampled nearest to the step wins, and of those the one reported last.
        """
        columns = self._columns
        reported = columns["reported"][result]
        nearness = -columns["distance"][result]
        rank = (nearness, -math.inf if math.isnan(reported) else reported)
        key = (step, columns["state"][result])
        best = self._best_ranks.get(key, rank)
        if key in self._best_ranks:  # one of the two loses
            is_correction = nearness == best[0] and rank != best
            self._unused[_CORRECTED if is_correction else _NOT_NEAREST] += 1
        self._best_ranks[key] = max(rank, best)
        return bool(rank >= best)

    def _reject_unmatched(self, engine: Engine, result: int, is_in_shutdown: bool) -> None:
        is_too_early = -np.inf < self._sample_times[result] < self._step_log.times[0]
        if is_in_shutdown:
            self._unused[_IN_SHUTDOWN] += 1
        elif is_too_early:
            self._unused[_TOO_EARLY] += 1
        else:
            self._unused[_NO_ROW] += 1
        # A lab table often reaches back before the first row. Those results get a note, but no status.
        if not is_too_early or self._columns["known"][result] > self.run_log.runs[0].first:
            engine.flag_unmatched(self._columns["state"][result])

    def _deliver_sample(self, engine: Engine, results: list[int], step: int, span: int, time: float) -> None:
        """`results` are those of one sample, each for another state."""
        columns = self._columns
        states = columns["state"][results]
        values = np.full(len(self._model.columns.states), np.nan)
        values[states] = columns["value"][results]
        sides = np.zeros(len(values))
        sides[states] = columns["side"][results]
        age = engine.steps - step
        self._outlier_count += engine.add_lab(values, age, span, sides)

        uncorrected = engine.uncorrected_estimate(age, span)
        if uncorrected is None:
            self._unused[_TOO_LATE] += len(results)
            return
        columns["step"][results] = step
        columns["acted"][results] = time
        columns["uncorrected"][results] = uncorrected[states]
        self._delivered += results
