"""The running estimator: it keeps the window, and hands each step to the compiled kernel."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.jit import packed, unchecked
from kmhe.mhe.active_set import workspace_for
from kmhe.mhe.bank import bank_state
from kmhe.mhe.condensing import Condensed
from kmhe.mhe.problem import Solver, Window
from kmhe.mhe.readout import readout_scratch
from kmhe.online import kernel
from kmhe.online.bias.results import LabResults
from kmhe.online.context import CALM, SINCE_START, STEP, Context, History, Rows, Scratch
from kmhe.online.faults import monitor
from kmhe.online.faults.parity import parity_state
from kmhe.online.fitted import Fitted
from kmhe.online.guess import after_guess, doubt_left, first_window, lifted_guess
from kmhe.online.values import Values, some_of, vector

_PLAIN_ARRAY = np.ndarray  # and no subclass, such as a masked array
_ALL = slice(None)
_new_tuple = tuple.__new__  # Result(...) would take a twentieth of a step
_EVENTS = ((kernel.INEXACT, "inexact"), (kernel.LOST, "lost"), (kernel.UNSAMPLED, "unsampled"))
_LAB_WORDS = ("lab-outlier", "lab-unmatched")


class Result(NamedTuple):
    """One estimate.

    Attributes:
        x: The states in plant units, in the order of `model.states`.
        std: Their standard deviations: x ± 1.96·std is a 95% interval.
        status: "ok", or what deserves attention, such as "missing:DO;outside:air".
    """

    x: Array
    std: Array
    status: str


class Batch(NamedTuple):
    x: Array
    std: Array
    status: list[str]
    lifted: Array  # this and the next are empty unless asked for
    disagreement: Array
    flags: monitor.Flags  # (rows, channels) as in the status


class Engine:
    """One stream of rows. The public `Estimator` wraps it."""

    def __init__(self, model: Fitted, initial: Values | None = None) -> None:
        self._model = model
        columns, layout, horizon, readout = model.columns, model.layout, model.problem.horizon, model.lift.readout
        self._channels = columns.sensors + columns.inputs
        self._states = len(columns.states)
        self._row = row = self._rows(np.zeros((1, layout.y)), np.zeros((1, layout.u)))  # for `step`, as are its views
        self._y, self._u, self._x, self._std = row.sensors[0].data, row.u_prev[0].data, row.x[0], row.std[0]
        self._packed_row, self._outcome = packed(row), row.outcomes.data
        self._labs = LabResults(model.constants.drift, model.constants.usual_variance, model.past_stride)
        self._lab_flags: set[tuple[str, int]] = set()  # for the next status
        self._history = History(
            y=np.zeros((horizon + 1) * layout.y),
            u=np.zeros(horizon * layout.u),
            v=np.zeros(horizon * layout.v),
            z=np.zeros(horizon * layout.z),
            surprise=np.ones(2),
            absence=np.zeros(layout.y),
            outage=np.zeros(2),
            counts=np.array([0, 0, 0, kernel.FIRST_CALM, 0], np.int64),
            checks=monitor.fresh_checks(layout.y, layout.u),
            parity=parity_state(model.constants.parity),
            bank=bank_state(readout.bank),
            past=self._labs.past,
            correction=self._labs.correction,
        )
        self._scratch = Scratch(model.lift.scheduler.scratch(), readout_scratch(readout), np.zeros(len(self._channels)))
        self._horizon = horizon
        self._guess: Array | None = None  # standardised; it waits for the first readings
        self._start_doubt = 1.0  # the share of a start's usual variance that the guess has left
        self._pending_inputs = np.full(layout.u, np.nan)
        self._step: Callable[[Context, Rows], object] = self._first_step
        guess = np.zeros(self._states)
        if initial is not None:
            guess = model.scaling.states.apply(vector(initial, columns.states, "initial"))
        self._start(model.lift.lifted_states(np.nan_to_num(guess, posinf=0, neginf=0)[None])[0])
        if initial is not None and model.weighs_guess:
            self._history.z[-layout.z :], self._guess = lifted_guess(model, guess), guess

    @property
    def steps(self) -> int:
        """The periods so far, gaps included."""
        return int(self._history.counts[STEP])

    @property
    def oldest_lab(self) -> int:
        """The greatest age of a lab result that can be used, in steps."""
        return self._labs.oldest

    def step(self, y: Values, u_prev: Values | None = None) -> Result:
        is_copied = type(y) is type(u_prev) is _PLAIN_ARRAY
        if is_copied:
            try:  # A memoryview takes only floats of its own shape, and checks that far quicker than Python could.
                self._y[_ALL], self._u[_ALL] = y, u_prev
            except ValueError:
                is_copied = False
        if not is_copied:
            columns, row = self._model.columns, self._row
            row.sensors[0] = vector(y, columns.sensors, "y")
            row.u_prev[0] = np.nan if u_prev is None else vector(u_prev, columns.inputs, "u_prev")
        self._step(self._context, self._packed_row)
        outcome, status = self._outcome[0], "ok"
        if outcome or self._length < self._horizon or self._lab_flags:
            self._advance(outcome)
            status = self._status(outcome, self._row.flags[0])
        return _new_tuple(Result, (self._x.copy(), self._std.copy(), status))

    def run(self, inputs: Array, sensors: Array, *, traced: bool = False) -> Batch:
        """Many rows of a record. Row k's input acts after row k, so the last is kept for the next call."""
        u_prev = np.array(np.vstack([self._pending_inputs, inputs]), float, order="C")
        rows, count, done = self._rows(np.array(sensors, float, order="C"), u_prev, traced), len(sensors), 0
        if count:
            self._weigh_guess(rows.sensors[0])
        while done < count:
            part = slice(done, count if self._length == self._horizon else done + 1)
            done += kernel.run(self._context, packed(Rows._make(block[part] for block in rows)))
            self._advance(rows.outcomes[done - 1])
        self._pending_inputs = u_prev[-1].copy()
        status = ["ok"] * count
        for k in np.flatnonzero(rows.outcomes | (np.arange(count) < bool(self._lab_flags))).tolist():
            status[k] = self._status(rows.outcomes[k], rows.flags[k])
        return Batch(rows.x, rows.std, status, rows.lifted, rows.disagreement, rows.flags)

    def add_lab(self, values: Values, age: int = 0, span: int = 1, sides: Array | None = None) -> None:
        """Take results in plant units, sampled `age` steps before the latest. They act from the next step on.

        With `span`, each is the mean over that many steps, ending then. `sides` is −1 for a value that the truth lies
        below, as in <0.1, and +1 for one that it lies above. A value for the same time and state replaces the earlier.
        """
        for name, number, least in (("age", age, 0), ("span", span, 1)):
            if not (isinstance(number, Real) and least <= float(number) < 2**62 and number == int(number)):
                raise KmheError(f"{name} is {number!r}. Give a whole number of steps, {least} or more.")
        scaled = self._model.scaling.states.apply(some_of(values, self._model.columns.states, "The lab result"))
        scaled = np.where(np.isfinite(scaled), np.clip(scaled, -1e12, 1e12), np.nan)
        sides = np.zeros(self._states) if sides is None else np.asarray(sides, float)
        self._lab_flags.update(self._labs.add(self.steps, scaled, sides, int(age), int(span)))

    def uncorrected(self, age: int, span: int = 1) -> Array | None:
        """What was estimated for such a sample before lab results corrected it. None if no result for it is in use."""
        scaled = self._labs.uncorrected(self.steps, age, span)
        return None if scaled is None else np.clip(self._model.scaling.states.undo(scaled), *self._model.bounds)

    def flag_unmatched(self, state: int) -> None:
        self._lab_flags.add(("lab-unmatched", int(state)))

    def follow(self, earlier: "Engine") -> None:
        """Make this new engine go on with the steps and lab results of the one before, as for the next batch."""
        self._labs, self._lab_flags = earlier._labs, earlier._lab_flags  # noqa: SLF001 - of its own class
        self._history = self._history._replace(past=self._labs.past, correction=self._labs.correction)
        self._history.counts[STEP] = earlier.steps
        self._enter(0)

    def skip(self, periods: int) -> None:
        """Let periods pass, which count towards the age of lab results."""
        self._history.counts[STEP] += periods

    def restart(self, skipped: int = 0) -> None:
        """Start a new window after a gap of `skipped` periods, with the last estimate as its guess."""
        self.skip(skipped)
        self._start(self._history.z[-self._model.layout.z :].copy())

    def use(self, solver: Solver) -> "Engine":
        """Let `step` solve with another solver, such as the reference."""
        self._step = partial(self._step_by_solver, solver)
        return self

    def snapshot(self) -> dict[str, np.ndarray]:
        flags = [(_LAB_WORDS.index(word), state) for word, state in sorted(self._lab_flags)]
        arrays = {name: array.copy() for name, array in (self._window() | self._since_version_2()).items()}
        arrays |= {} if self._guess is None else {"guess": self._guess}
        arrays |= {} if self._start_doubt == 1 else {"start_doubt": np.array(self._start_doubt)}
        return arrays | self._labs.snapshot() | {"length": np.array(self._length), "lab_flags": np.array(flags, int)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Into a new engine. A snapshot of version 1 has no past for late lab results, and is taken as settled."""
        is_first_version = "counts" not in snapshot
        for name, array in (self._window() | ({} if is_first_version else self._since_version_2())).items():
            if name not in snapshot or snapshot[name].shape != array.shape:
                raise KmheError(f"The saved estimator state does not fit this model (its part {name!r}).")
            array[:] = snapshot[name]
        if is_first_version:
            self._history.counts[[SINCE_START, CALM]] = kernel.FIRST_CALM
        else:
            self._labs.restore(snapshot)
            self._lab_flags = {
                (_LAB_WORDS[word], state % self._states) for word, state in snapshot["lab_flags"].tolist()
            }
        self._guess = np.resize(snapshot["guess"], self._states) if "guess" in snapshot else None
        self._start_doubt = float(snapshot.get("start_doubt", 1.0))
        self._enter(min(max(int(snapshot["length"]), 0), self._horizon))

    def __getstate__(self) -> tuple[Fitted, dict[str, np.ndarray]]:
        return self._model, self.snapshot()

    def __setstate__(self, state: tuple[Fitted, dict[str, np.ndarray]]) -> None:
        Engine.__init__(self, state[0])
        self.restore(state[1])

    def _window(self) -> dict[str, np.ndarray]:
        rows = {name: getattr(self._history, name) for name in ("y", "u", "v", "z", "surprise")}
        return rows | self._history.checks._asdict() | {"pending_inputs": self._pending_inputs}

    def _since_version_2(self) -> dict[str, np.ndarray]:
        history, parity = self._history, self._history.parity
        kept = {"absence": history.absence, "counts": history.counts, "filters": history.bank.filters}
        kept |= {"outage": history.outage} if self._model.calibration.outage else {}
        checked = {
            f"parity_{name}": getattr(parity, name)
            for name in ("levels", "freshness", "means", "distrusted", "offsets", "doubt")
        }
        return kept | (checked if len(parity.means) else {})

    def _rows(self, sensors: Array, u_prev: Array, traced: bool = False) -> Rows:
        count, layout = len(sensors), self._model.layout
        return Rows(
            sensors=sensors,
            u_prev=u_prev,
            x=np.empty((count, self._states)),
            std=np.empty((count, self._states)),
            flags=np.zeros((count, len(self._channels)), np.uint8),
            outcomes=np.zeros(count, np.uint8),
            lifted=np.empty((count, layout.z * traced)),
            disagreement=np.empty((count, layout.y * traced)),
        )

    def _start(self, guess: Array) -> None:
        self._history.z[-len(guess) :] = guess
        self._history.counts[[SINCE_START, CALM]] = 0
        self._guess, self._start_doubt = None, 1.0
        self._enter(0)

    def _weigh_guess(self, sensors: Array) -> bool:
        """Before the first row, if there is a guess."""
        guess, self._guess = self._guess, None
        if guess is not None:
            window = first_window(self._model, guess, self._model.scaling.sensors.apply(sensors))
            self._start_doubt = doubt_left(self._model, window)
            self._enter(0, window)
        return guess is not None

    def _enter(self, length: int, window: Condensed | None = None) -> None:
        model, window = self._model, window or self._model.windows[length]
        self._length, self._work = length, workspace_for(window)
        constants = after_guess(model.constants, self._start_doubt)
        self._context = packed(
            Context(length, model.variance(window), window, self._work, constants, self._history, self._scratch)
        )

    def _advance(self, outcome: int) -> None:
        if outcome & kernel.LOST:
            self._history.surprise[:] = 1
            self._start(self._model.lift.lifted_states(np.zeros((1, self._states)))[0])
        elif self._length < self._horizon:
            self._enter(self._length + 1)

    def _status(self, outcome: int, flags: monitor.Flags) -> str:
        events = [word for bit, word in _EVENTS if outcome & bit]
        if outcome & kernel.FLAGGED:
            events.append(monitor.status_text(flags, self._channels))
        if self._lab_flags:
            events += [f"{word}:{self._model.columns.states[state]}" for word, state in sorted(self._lab_flags)]
            self._lab_flags = set()
        return ";".join(events) or "ok"

    def _first_step(self, context: Context, row: Rows) -> None:
        self._weigh_guess(self._row.sensors[0])
        self._step = unchecked(kernel.run, context, row)
        self._step(self._context, row)

    def _step_by_solver(self, solver: Solver, context: Context, row: Rows) -> None:
        if self._weigh_guess(self._row.sensors[0]):  # The other solver has the weights of the model.
            kernel.run(self._context, row)
            return
        layout, length, theta = self._model.layout, self._length, np.empty_like(self._work.theta)
        missing = kernel.before_solving(context, row, theta)
        y, u, v, prior = np.split(theta, np.cumsum([(length + 1) * layout.y, length * layout.u, length * layout.v]))
        z = solver.solve(
            Window(y.reshape(length + 1, layout.y), u.reshape(length, layout.u), v.reshape(length, layout.v), prior)
        )
        self._history.z[:] = np.concatenate([self._history.z[len(z) :], z])
        self._x[:] = self._model.problem.reconstruction @ z
        kernel.after_solving(context, row, missing)
