"""Feed a table's rows to the engine: in time order, across gaps, and at the model's own period.

The `Sampler` turns rows into a grid of readings, one for each step, with NaN in a short gap. The `Converter` turns its
angles and counters into channels. The engine runs over that grid in stretches, which end at a long gap or where a lab
result arrives. Each row gets its step's estimate.
"""

import logging
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.live.columns import prepend_status, signal_names
from kmhe.live.labs.scheduler import Arrivals, LabScheduler
from kmhe.live.planning import CLOCK_CHANGE, NEW_RUN, STATUS_OF_MARK, Plan
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.online.values import Values
from kmhe.records.conversions import Converter
from kmhe.records.sampling import MAX_BRIDGED_PERIODS, Sampler

log = logging.getLogger(__name__)


class Stream:
    """An engine with a clock. Feeding rows in pieces gives what feeding them at once gives.

    Args:
        model: What to estimate with.
        initial: A guess of the states at the start of each run.
        on_change: For each signal, whether its value holds across empty cells.

    Attributes:
        latest: The latest estimate, (2·n_x,): the states, then their standard deviations.
        flagged_count: The rows fed so far whose status is not "ok".
    """

    def __init__(self, model: Fitted, initial: Values | None = None, on_change: np.ndarray | None = None) -> None:
        self.model = model
        self.lab_scheduler: LabScheduler | None = None
        self._initial = initial
        self._on_change = np.zeros(len(signal_names(model)), dtype=bool) if on_change is None else on_change
        self.reset_counts()
        self._reset_engine()

    def ensure_lab_scheduler(self) -> LabScheduler:
        """The lab scheduler, made on first use. From then on, a plan must pass through it before it is fed."""
        if self.lab_scheduler is None:
            self.lab_scheduler = LabScheduler(self.model, self.engine.max_lab_age)
        return self.lab_scheduler

    def feed(self, readings: Array, plan: Plan, is_held: Mask | None = None) -> tuple[Array, np.ndarray]:
        """Estimate the plan's rows from their `readings`, (rows, n_u + n_y), in the plan's order.

        `is_held` marks the readings that only repeat the value of a tag which reports changes. They are not `stuck`.

        Returns:
            The states and their standard deviations side by side, (rows, 2·n_x), and each row's status.
        """
        estimates = np.full((len(readings), len(self.latest)), np.nan)
        status = STATUS_OF_MARK[plan.marks]
        self._row_count += len(status)
        self._stale_counts.update(status[~plan.is_estimated].tolist())
        for run in plan.split_runs():
            if plan.marks[run[0]] == NEW_RUN:
                self._start_run(plan.times[run[0]])
            run_held = None if is_held is None else is_held[run]
            estimates[run], status[run] = self._feed_run(readings[run], plan.cut(run), run_held)
        self.flagged_count += int((status != "ok").sum())
        return estimates, status

    def finish(self, source: str) -> None:
        """After a call's last row: log which lab results went unused, and whether most rows got no fresh estimate."""
        if self.lab_scheduler:
            self.lab_scheduler.finish()
        stale_count = self._stale_counts.total()
        if stale_count > self._row_count / 2:
            causes = ", ".join(f"{count:,} {cause}" for cause, count in self._stale_counts.most_common() if count)
            message = "%s: %d of %d rows got no fresh estimate: %s. See the status."
            log.warning(message, source, stale_count, self._row_count, causes)

    def reset_counts(self) -> None:
        self.flagged_count = 0
        self._row_count = 0
        self._stale_counts: Counter[str] = Counter()  # the rows with no fresh estimate, by cause

    def drop_guess(self) -> None:
        """Start from the training mean after all. Call it before the first row."""
        self._initial = None
        self._reset_engine()

    def snapshot(self) -> dict[str, np.ndarray]:
        """What the sampler, the converter and the shutdown check remember, under the state file's keys."""
        arrays = {"waiting": self.sampler.waiting, "held": self.sampler.held} | self.engine.former_shutdown_arrays()
        if self.model.conversions:
            arrays["counters"] = self._converter.memory
        return arrays

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Call it after the engine's own `restore`."""
        if not snapshot:  # a state file of version 1
            return
        self.sampler.waiting[:] = snapshot["waiting"]
        self.sampler.held[:] = snapshot["held"]
        if self.model.conversions:
            self._converter.restore(snapshot["counters"])
        self.engine.restore_former_shutdown(snapshot["last"], snapshot["still"])

    def _reset_engine(self) -> None:
        model = self.model
        self.engine = Engine(model, self._initial)
        self.sampler = Sampler(self._on_change)
        self._converter = Converter(model.conversions, signal_names(model))
        self.latest = np.full(2 * len(model.columns.states), np.nan)

    def _start_run(self, time: float) -> None:
        """Start a new window. The lab correction carries over, unless it comes from the new run's future."""
        previous = self.engine
        self._reset_engine()
        if self.lab_scheduler is None:
            return
        if self.lab_scheduler.overlaps_previous_run(time):
            self.engine.skip(previous.steps)
        else:
            self.engine.continue_from(previous)
            self.engine.skip(self.lab_scheduler.periods_skipped_before(time))

    def _feed_run(self, readings: Array, plan: Plan, is_held: Mask | None) -> tuple[Array, np.ndarray]:
        periods, is_off_period, grid, slots = self.sampler.take(readings, plan.steps)
        is_sample = periods > 0
        held = {} if is_held is None else self._held_sensors(is_held[is_sample], slots)
        fresh, fresh_status = self._estimate_samples(grid, slots, periods[is_sample], plan.times[is_sample], held)

        # A row that comes before the next sample is due keeps the latest estimate.
        estimates = np.vstack([self.latest, fresh])[np.cumsum(is_sample)]
        self.latest = estimates[-1].copy()
        status = np.where(plan.steps == 0, "repeated", "between-samples").astype(object)
        self._stale_counts.update(status[~is_sample].tolist())
        status[is_sample] = fresh_status

        for word, applies in (
            ("off-period", is_sample & is_off_period),
            ("gap", np.isfinite(periods) & (periods > 1)),
            ("clock-change", plan.marks == CLOCK_CHANGE),
            ("new-run", plan.marks == NEW_RUN),
        ):
            status[applies] = prepend_status(word, status[applies])
        return estimates, status

    def _held_sensors(self, is_held: Mask, slots: np.ndarray) -> dict[int, Mask]:
        """By row of the grid, the sensors' channels that are held in it. `is_held` is (samples, signals)."""
        model = self.model
        column_of = {name: column for column, name in enumerate(signal_names(model))}
        by_channel = is_held[:, [column_of[name] for name in model.conversions.signal_of_each(model.columns.sensors)]]
        return {int(slots[sample]): by_channel[sample] for sample in np.flatnonzero(by_channel.any(axis=1))}

    def _estimate_samples(
        self, grid: Array, slots: np.ndarray, periods: Array, times: Array, held: dict[int, Mask]
    ) -> tuple[Array, np.ndarray]:
        """Estimate the rows that are samples.

        Args:
            grid: The readings, one row for each step of the engine.
            slots: For each sample, its row in the grid.
            periods: For each sample, the periods since the one before.
            times: For each sample, its time.
            held: From `_held_sensors`.
        """
        skipped = np.zeros(len(grid), np.int64)  # the periods of a long gap, which have no rows in the grid
        follows_long_gap = np.isfinite(periods) & (periods > MAX_BRIDGED_PERIODS)
        skipped[slots] = np.where(follows_long_gap, periods - 1, 0)
        channels = self._converter.convert(grid, skipped > 0)
        inputs, sensors = np.hsplit(channels, [len(self.model.columns.inputs)])

        if self.lab_scheduler and len(grid):
            steps = self.engine.steps + np.cumsum(skipped + 1)
            arrivals = self.lab_scheduler.schedule(steps, self.engine.foresee_shutdowns(inputs, sensors), slots, times)
            estimates, status, is_shutdown = self._run_engine(inputs, sensors, skipped, arrivals, held)
            self.lab_scheduler.record_estimates(estimates)
        else:
            estimates, status, is_shutdown = self._run_engine(inputs, sensors, skipped, {}, held)

        is_blank = np.isnan(sensors if self.model.columns.sensors else inputs).all(axis=1)
        self._stale_counts["shutdown"] += int(is_shutdown[slots].sum())
        self._stale_counts["with no reading"] += int((is_blank & ~is_shutdown)[slots].sum())
        return estimates[slots], status[slots]

    def _run_engine(
        self, inputs: Array, sensors: Array, skipped: np.ndarray, arrivals: dict[int, Arrivals], held: dict[int, Mask]
    ) -> tuple[Array, np.ndarray, Mask]:
        """Each step's estimates and status, and whether it falls in a shutdown."""
        count = len(sensors)
        estimates = np.empty((count, len(self.latest)))
        status = np.empty(count, dtype=object)
        is_shutdown = np.empty(count, bool)
        boundaries = {0, *np.flatnonzero(skipped).tolist(), *arrivals, *held, count}
        for start, stop in pairwise(sorted(boundaries)):
            if skipped[start]:
                self.engine.restart(skipped[start])
            if self.lab_scheduler and start in arrivals:
                self.lab_scheduler.deliver(self.engine, arrivals[start])
            if start in held:
                self.engine.forget_repeats(held[start])
            batch = self.engine.run(inputs[start:stop], sensors[start:stop])
            estimates[start:stop] = np.hstack([batch.x, batch.std])
            status[start:stop] = batch.status
            is_shutdown[start:stop] = batch.is_shutdown
        return estimates, status, is_shutdown
