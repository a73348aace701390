"""The running estimator: it hands rows to the compiled kernel, and starts and grows the window between them."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.jit import packed, unchecked
from kmhe.mhe.active_set import workspace_for
from kmhe.mhe.condensing import Condensed
from kmhe.mhe.problem import Solver
from kmhe.mhe.readout import readout_scratch
from kmhe.online import kernel
from kmhe.online.bias.results import UNMATCHED
from kmhe.online.context import CALM, SINCE_START, STEP, Context, Rows, Scratch
from kmhe.online.faults.flags import Flags
from kmhe.online.fitted import Fitted
from kmhe.online.guess import first_window, lift_guess, scale_start_variance, start_variance_share
from kmhe.online.instruments.errors import InstrumentError, instrument_errors
from kmhe.online.instruments.labs import replace_sample
from kmhe.online.instruments.state import instrument_scratch
from kmhe.online.lost_sensors import lost_scratch
from kmhe.online.other_solver import step_with_solver
from kmhe.online.shutdown import is_off, no_shutdown_limits, watch_rows
from kmhe.online.snapshot import (
    Snapshot,
    former_shutdown_arrays,
    restore_former_shutdown,
    restore_snapshot,
    take_snapshot,
)
from kmhe.online.state import initial_state
from kmhe.online.status import LOST, SHUTDOWN, STARTING, status_text
from kmhe.online.values import Values, as_partial_vector, as_vector

_MAX_LAB_VALUE = 1e12  # standard deviations; its square must stay finite
_MAX_STEPS = 2**62  # so that a step number fits in 64 bits

# `Engine.step` is so short that looking these up, or calling `Result(...)`, would show in its time.
_PLAIN_ARRAY = np.ndarray  # and no subclass, such as a masked array
_ALL = slice(None)
_new_tuple = tuple.__new__


class Result(NamedTuple):
    """One estimate.

    Attributes:
        x: The states in plant units, in the order of `model.states`.
        std: Their standard deviations: x ± 1.96·std is a 95% interval, and `Model.interval` allows for skew.
        status: "ok", or what deserves attention, such as "missing:DO;outside:air".
    """

    x: Array
    std: Array
    status: str


class Batch(NamedTuple):
    """The estimates of many rows."""

    x: Array  # (rows, n_x) in plant units
    std: Array  # (rows, n_x)
    status: list[str]
    lifted: Array  # (rows, n_z); this and the next have no columns unless traced
    loo_residual: Array  # (rows, n_y) the leave-one-out residuals, in standard deviations
    flags: Flags  # (rows, channels) as in the status
    is_shutdown: Mask  # (rows,)


class Engine:
    """One stream of rows. The public `Estimator` wraps it, and documents `initial`, `step` and `add_lab`.

    It takes the model's channels, with angles and counters already converted. `in_record` is for the rows of a training
    record, which has had its shutdowns taken out, so that none is looked for.
    """

    def __init__(self, model: Fitted, initial: Values | None = None, *, in_record: bool = False) -> None:
        layout = model.layout
        self._model = model
        self._constants = model.constants
        if in_record:
            self._constants = model.constants._replace(shutdown=no_shutdown_limits(layout.y + layout.u))
        self._flag_names = model.conversions.signal_of_each((*model.columns.sensors, *model.columns.inputs))
        self._horizon = model.problem.horizon
        self._state = initial_state(model)
        scratch = Scratch(
            network=model.lift.scheduler.scratch(np.float32),  # as it was trained, and twice as quick
            readout=readout_scratch(model.lift.readout),
            lost=lost_scratch(model.constants.lost_precision),
            instruments=instrument_scratch(model.constants.instruments, layout.y),
            readings=np.zeros(layout.y + layout.u),
        )
        # A record with many gaps sets thousands of windows, and these are the same in all.
        self._packed_scratch = packed(scratch)
        self._packed_history = packed(self._state.history)
        self._packed_constants = packed(self._constants)

        # `step` uses the same row every time, through these views.
        self._row = _new_rows(model, np.zeros((1, layout.y)), np.zeros((1, layout.u)))
        self._packed_row = packed(self._row)
        self._y = self._row.sensors[0].data
        self._u = self._row.u_prev[0].data
        self._x = self._row.x[0]
        self._std = self._row.std[0]
        self._outcome = self._row.outcomes.data
        # Not `self._first_step`: an engine that refers to itself would keep its megabytes until a garbage collection.
        self._step: Callable[[Context, Rows], object] | None = None

        if initial is None:
            self._start_at_mean()
            self._state.history.kept_rows[0] = 0
        else:
            guess = model.scaling.states.apply(as_vector(initial, model.columns.states, "initial"))
            self._start(lift_guess(model, guess), guess if model.weighs_guess else None)

    @property
    def steps(self) -> int:
        """The periods so far, gaps included."""
        return int(self._state.history.counts[STEP])

    @property
    def max_lab_age(self) -> int:
        """The greatest age of a lab result that can be used, in steps."""
        return self._state.labs.max_age

    def step(self, y: Values, u_prev: Values | None = None) -> Result:
        if type(y) is type(u_prev) is _PLAIN_ARRAY:
            try:  # A memoryview takes only floats of its own shape, and checks that far quicker than Python could.
                self._y[_ALL] = y
                self._u[_ALL] = u_prev
            except ValueError:
                self._convert_row(y, u_prev)
        else:
            self._convert_row(y, u_prev)
        step = self._step or self._first_step
        step(self._context, self._packed_row)
        outcome = self._outcome[0]
        state = self._state
        status = "ok"
        if outcome or state.length < self._horizon or state.lab_flags:
            if outcome == STARTING:
                self.restart()
                step(self._context, self._packed_row)
                outcome = self._outcome[0]
            self._advance_window(outcome)
            status = self._take_status(outcome, self._row.flags[0])
        return _new_tuple(Result, (self._x.copy(), self._std.copy(), status))

    def run(self, inputs: Array, sensors: Array, *, traced: bool = False) -> Batch:
        """Estimate many rows of a record. Row k's input acts after row k, so the last is kept for the next call."""
        state = self._state
        count = len(sensors)
        u_prev = self._previous_inputs(inputs)
        rows = _new_rows(self._model, np.array(sensors, float, order="C"), u_prev, traced)
        if count:
            self._weigh_guess(rows)
        done = 0
        while done < count:
            stop = count if state.length == self._horizon else done + 1  # A growing window changes with each row.
            part = Rows._make(block[done:stop] for block in rows)
            done += kernel.run(self._context, packed(part))
            if done < count and rows.outcomes[done] == STARTING:
                self.restart()
            else:
                self._advance_window(rows.outcomes[done - 1])
        state.pending_inputs = u_prev[-1].copy()

        has_news = rows.outcomes > 0
        if state.lab_flags:
            has_news[:1] = True
        status = ["ok"] * count
        for k in np.flatnonzero(has_news).tolist():
            status[k] = self._take_status(rows.outcomes.item(k), rows.flags[k])
        return Batch(rows.x, rows.std, status, rows.lifted, rows.loo_residual, rows.flags, rows.outcomes & SHUTDOWN > 0)

    def foresee_shutdowns(self, inputs: Array, sensors: Array) -> Mask:
        """The `is_shutdown` that `run` will give for these rows. It changes nothing."""
        state = deepcopy(self._state.history.shutdown)
        outcomes = np.zeros(len(sensors), np.uint8)
        y = np.array(sensors, float, order="C")
        u_prev = self._previous_inputs(inputs)
        watch_rows(packed(self._constants.shutdown), packed(state), self._constants.error_codes, y, u_prev, outcomes)
        return outcomes > 0

    def add_lab(self, values: Values, age: int = 0, span: int = 1, sides: Array | None = None) -> int:
        """Take results in plant units, sampled `age` steps before the latest. They act from the next step on.

        With `span`, each is the mean over that many steps, ending then. `sides` is −1 for a value that the truth lies
        below, as in <0.1, and +1 for one that it lies above. A value for the same time and state replaces the earlier.
        Returns how many were set aside as outliers.
        """
        age = _whole_steps("age", age, least=0)
        span = _whole_steps("span", span, least=1)
        given = as_partial_vector(values, self._model.columns.states, "The lab result")
        scaled = self._model.scaling.states.apply(given)
        scaled = np.where(np.isfinite(scaled), np.clip(scaled, -_MAX_LAB_VALUE, _MAX_LAB_VALUE), np.nan)
        sides = np.zeros(len(scaled)) if sides is None else np.asarray(sides, float)
        labs = self._state.labs
        instruments = self._state.history.instruments
        before = labs.open_sample(self.steps, age, span)
        flags = labs.add(self.steps, scaled, sides, age, span)
        after = labs.open_sample(self.steps, age, span)
        if len(instruments.errors) and after is not None and after is not before:
            replace_sample(self._constants.instruments, self._constants.bias, instruments, self.steps, before, after)
        self._state.lab_flags.update(flags)
        return sum(word != UNMATCHED for word, _ in flags)

    def uncorrected_estimate(self, age: int, span: int = 1) -> Array | None:
        """What was estimated for such a sample before lab results corrected it. None if no result for it is in use."""
        sample = self._state.labs.open_sample(self.steps, age, span)
        if sample is None:
            return None
        return np.clip(self._model.scaling.states.undo(sample.past[: len(sample.values)]), *self._model.bounds)

    def instrument_errors(self) -> list[InstrumentError]:
        instruments = self._model.calibration.instruments
        if instruments is None:
            return []
        return instrument_errors(instruments, self._state.history.instruments, self._model.columns)

    def flag_unmatched(self, state: int) -> None:
        """Say in the next status that a result for this state found no row."""
        self._state.lab_flags.add((UNMATCHED, int(state)))

    def forget_repeats(self, sensors: Mask) -> None:
        """Count these sensors' repeated readings anew, so that they are not `stuck`. A slow one keeps its cycle."""
        self._state.history.monitor.repeats[sensors] %= self._constants.cycles[sensors]

    def continue_from(self, earlier: "Engine") -> None:
        """Make this new engine go on with the steps and lab results of the one before, as for the next batch."""
        before = earlier._state  # noqa: SLF001 - of its own class
        self._state.labs = before.labs
        self._state.lab_flags = before.lab_flags
        self._state.history.counts[STEP] = earlier.steps
        self._set_window(0)

    def skip(self, periods: int) -> None:
        """Let periods pass, which count towards the age of lab results."""
        self._state.history.counts[STEP] += periods
        self._state.history.levels.blank_rows[:] += periods

    def restart(self, skipped: int = 0) -> None:
        """Start a new window after a gap of `skipped` periods, with the last estimate as its prior."""
        self.skip(skipped)
        self._start(self._state.history.z[-self._model.layout.z :].copy())

    def use_solver(self, solver: Solver) -> "Engine":
        """Let `step` solve with another solver, such as the reference."""
        self._step = partial(self._step_with_solver, solver)
        return self

    def snapshot(self) -> dict[str, np.ndarray]:
        return take_snapshot(self._model, self._state)

    def restore(self, snapshot: Snapshot) -> None:
        """Make this new engine go on from a snapshot."""
        restore_snapshot(self._model, self._state, snapshot)
        self._set_window(self._state.length)

    def former_shutdown_arrays(self) -> dict[str, np.ndarray]:
        return former_shutdown_arrays(self._state)

    def restore_former_shutdown(self, last: np.ndarray, counts: np.ndarray) -> None:
        """After `restore`, take what an older state file held of shutdowns outside the snapshot."""
        restore_former_shutdown(self._state, last, counts)

    def __getstate__(self) -> tuple[Fitted, Snapshot]:
        return self._model, self.snapshot()

    def __setstate__(self, pickled: tuple[Fitted, Snapshot]) -> None:
        model, snapshot = pickled
        Engine.__init__(self, model)
        self.restore(snapshot)

    def _previous_inputs(self, inputs: Array) -> Array:
        """(rows + 1, n_u) those that act on each row, and on the next."""
        return np.array(np.vstack([self._state.pending_inputs, inputs]), float, order="C")

    def _convert_row(self, y: Values, u_prev: Values | None) -> None:
        columns = self._model.columns
        self._row.sensors[0] = as_vector(y, columns.sensors, "y")
        self._row.u_prev[0] = np.nan if u_prev is None else as_vector(u_prev, columns.inputs, "u_prev")

    def _first_step(self, context: Context, row: Rows) -> None:
        """Later steps call the machine code directly."""
        self._weigh_guess(self._row)
        self._step = unchecked(kernel.run, context, row)
        self._step(self._context, row)

    def _step_with_solver(self, solver: Solver, context: Context, row: Rows) -> None:
        if self._state.guess is None:
            step_with_solver(solver, self._model.problem, self._state, context, row)
        else:  # The other solver has the model's weights, and not those of this guess.
            self._weigh_guess(self._row)
            kernel.run(self._context, row)

    def _take_status(self, outcome: int, flags: Flags) -> str:
        """The status of a row, which uses up the flags of lab results."""
        state = self._state
        status = status_text(outcome, flags, state.lab_flags, self._flag_names, self._model.columns.states)
        if state.lab_flags:
            state.lab_flags = set()
        return status

    def _start(self, prior: Array, guess: Array | None = None) -> None:
        """Start a window from a lifted state. A `guess` behind it gets its weight from the first readings."""
        state = self._state
        state.history.z[-len(prior) :] = prior
        state.history.counts[[SINCE_START, CALM]] = 0
        state.history.kept_rows[0] = len(state.history.first_rows)  # Only a first start with no guess warms up.
        state.guess = guess
        state.start_variance_share = 1.0
        self._set_window(0)

    def _start_at_mean(self) -> None:
        mean = np.zeros((1, len(self._model.columns.states)))
        self._start(self._model.lift.lifted_states(mean)[0])

    def _weigh_guess(self, rows: Rows) -> None:
        state = self._state
        if state.guess is None:
            return
        first_sensors = rows.sensors[0]
        if is_off(self._constants.shutdown, first_sensors, rows.u_prev[0]):
            first_sensors = np.full_like(first_sensors, np.nan)
        window = first_window(self._model, state.guess, self._model.scaling.sensors.apply(first_sensors))
        state.guess = None
        state.start_variance_share = start_variance_share(self._model, window)
        self._set_window(0, window)

    def _advance_window(self, outcome: int) -> None:
        """After a step: start again, or let a short window grow."""
        state = self._state
        if outcome & LOST:
            state.history.residual_mean_square[:] = 1
            self._start_at_mean()
        elif state.length < self._horizon:
            self._set_window(state.length + 1)

    def _set_window(self, length: int, window: Condensed | None = None) -> None:
        """Pack the kernel's context for this length, by default with the model's own window."""
        model = self._model
        state = self._state
        state.length = length
        window = window or model.windows[length]
        constants = self._packed_constants
        if state.start_variance_share != 1:
            constants = scale_start_variance(self._constants, state.start_variance_share)
        context = Context(
            length=length,
            variance=model.variance(window),
            window=window,
            work=workspace_for(window),
            constants=constants,
            history=self._packed_history,
            past=state.labs.past,
            correction=state.labs.correction,
            scratch=self._packed_scratch,
        )
        self._context = packed(context)


def _new_rows(model: Fitted, sensors: Array, u_prev: Array, traced: bool = False) -> Rows:
    count = len(sensors)
    layout = model.layout
    states = len(model.columns.states)
    return Rows(
        sensors=sensors,
        u_prev=u_prev,
        x=np.empty((count, states)),
        std=np.empty((count, states)),
        flags=np.zeros((count, layout.y + layout.u), np.uint8),
        outcomes=np.zeros(count, np.uint8),
        lifted=np.empty((count, layout.z if traced else 0)),
        loo_residual=np.empty((count, layout.y if traced else 0)),
    )


def _whole_steps(name: str, number: int, least: int) -> int:
    if not (isinstance(number, Real) and least <= float(number) < _MAX_STEPS and number == int(number)):
        raise KmheError(f"{name} is {number!r}. Give a whole number of steps, {least} or more.")
    return int(number)
