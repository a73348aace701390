"""The running estimator: it keeps the window, and hands each step to the compiled kernel."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.mhe.active_set import workspace_for
from kmhe.mhe.problem import Solver, Window
from kmhe.online import kernel, monitor
from kmhe.online.calling import Handle, after_solving, before_solving, direct_step, handle_of, run
from kmhe.online.fitted import Fitted

Values = ArrayLike | Mapping[str, float | None]
_FLOAT = np.dtype(float)


class Result(NamedTuple):
    """One estimate in plant units, in the order of `model.states`."""

    x: Array
    std: Array
    status: str


class Batch(NamedTuple):
    x: Array
    std: Array
    status: list[str]
    lifted: Array  # this and the next are empty unless asked for
    disagreement: Array


class Engine:
    """One stream of rows. The public `Estimator` wraps it."""

    def __init__(self, model: Fitted, initial: Values | None = None) -> None:
        self._model = model
        columns, layout, horizon = model.columns, model.problem.gram.layout, model.problem.horizon
        self._channels = columns.sensors + columns.inputs
        self._sensor_shape, self._input_shape, self._states = (layout.y,), (layout.u,), len(columns.states)
        self._flags = np.zeros(len(self._channels), np.uint8)
        self._memory = kernel.Memory(
            y=np.zeros((horizon + 1) * layout.y),
            u=np.zeros(horizon * layout.u),
            v=np.zeros(horizon * layout.v),
            z=np.zeros(horizon * layout.z),
            surprise=np.ones(2),
            checks=monitor.fresh_checks(layout.y, layout.u),
            scratch=model.lift.scheduler.scratch(),
        )
        self._horizon = horizon
        self._pending_inputs = np.full(layout.u, np.nan)
        self._step: Callable[..., int] = self._first_step
        guess = np.zeros(self._states)
        if initial is not None:
            guess = np.nan_to_num(
                model.scaling.states.apply(_vector(initial, columns.states, "initial")), posinf=0, neginf=0
            )
        self._start(model.lift.lifted_states(guess[None])[0])

    def step(self, y: Values, u_prev: Values | None = None) -> Result:
        if not (type(y) is np.ndarray and y.shape == self._sensor_shape and y.dtype is _FLOAT and y.flags.carray):
            y = _vector(y, self._model.columns.sensors, "y")
        u = u_prev
        if not (type(u) is np.ndarray and u.shape == self._input_shape and u.dtype is _FLOAT and u.flags.carray):
            u = np.full(self._input_shape, np.nan) if u is None else _vector(u, self._model.columns.inputs, "u_prev")
        x, std = np.empty(self._states), np.empty(self._states)
        outcome = self._step(self._handle, y, u, x, std, self._flags)
        if outcome or self._length < self._horizon:
            self._advance(outcome)
            return Result(x, std, self._status(outcome, self._flags))
        return tuple.__new__(Result, (x, std, "ok"))  # Result(...) costs a twentieth of the step

    def run(self, inputs: Array, sensors: Array, *, traced: bool = False) -> Batch:
        """Many rows of a record. Row k's input acts after row k, so the last is kept for the next call."""
        rows, sensors = len(sensors), np.array(sensors, float, order="C")
        u_prev = np.array(np.vstack([self._pending_inputs, inputs]), float, order="C")
        x, std = np.empty((2, rows, self._states))
        flags, outcomes = np.zeros((rows, len(self._channels)), np.uint8), np.zeros(rows, np.uint8)
        layout, done = self._model.problem.gram.layout, 0
        lifted, disagreement = np.empty((rows, layout.z * traced)), np.empty((rows, layout.y * traced))
        while done < rows:
            part = slice(done, rows if self._length == self._horizon else done + 1)
            blocks: list[np.ndarray] = [sensors, u_prev, x, std, flags, outcomes, lifted, disagreement]
            done += run(self._handle, *(block[part] for block in blocks))
            self._advance(outcomes[done - 1])
        self._pending_inputs = u_prev[-1].copy()
        status = ["ok"] * rows
        for k in outcomes.nonzero()[0].tolist():
            status[k] = self._status(outcomes[k], flags[k])
        return Batch(x, std, status, lifted, disagreement)

    def restart(self) -> None:
        """Start a new window, as after a gap, with the last estimate as its guess."""
        self._start(self._memory.z[-self._model.problem.gram.layout.z :].copy())

    def use(self, solver: Solver) -> "Engine":
        """Let `step` solve with another solver, such as the reference."""
        self._step = partial(self._step_by_solver, solver)
        return self

    def snapshot(self) -> dict[str, np.ndarray]:
        return {name: array.copy() for name, array in self._remembered().items()} | {"length": np.array(self._length)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        for name, array in self._remembered().items():
            if name not in snapshot or snapshot[name].shape != array.shape:
                raise KmheError(f"The saved estimator state does not fit this model (its part {name!r}).")
            array[:] = snapshot[name]
        self._enter(min(max(int(snapshot["length"]), 0), self._horizon))

    def _remembered(self) -> dict[str, Array]:
        memory = self._memory
        rows = {name: getattr(memory, name) for name in ("y", "u", "v", "z", "surprise")}
        return rows | memory.checks._asdict() | {"pending_inputs": self._pending_inputs}

    def _start(self, guess: Array) -> None:
        self._memory.z[-len(guess) :] = guess
        self._enter(0)

    def _enter(self, length: int) -> None:
        model, window = self._model, self._model.windows[length]
        self._length = length
        self._context = kernel.Context(
            length, model.variance(window), window, workspace_for(window), model.constants, self._memory
        )
        self._handle = handle_of(self._context)

    def _advance(self, outcome: int) -> None:
        if outcome & kernel.LOST:
            self._memory.surprise[:] = 1
            self._start(self._model.lift.lifted_states(np.zeros((1, self._states)))[0])
        elif self._length < self._horizon:
            self._enter(self._length + 1)

    def _status(self, outcome: int, flags: monitor.Flags) -> str:
        events = [word for bit, word in ((kernel.INEXACT, "inexact"), (kernel.LOST, "lost")) if outcome & bit]
        if outcome & kernel.FLAGGED:
            events.append(monitor.status_text(flags, self._channels))
        return ";".join(events) or "ok"

    def _first_step(self, *arguments: Any) -> int:
        self._step = direct_step(arguments)
        return self._step(*arguments)

    def _step_by_solver(self, solver: Solver, handle: Handle, y: Array, u: Array, *out: Any) -> int:
        layout, length, theta = self._model.problem.gram.layout, self._length, np.empty_like(self._context.work.theta)
        missing = before_solving(handle, y, u, self._flags, theta)
        y, u, v, prior = np.split(theta, np.cumsum([(length + 1) * layout.y, length * layout.u, length * layout.v]))
        z = solver.solve(
            Window(y.reshape(-1, layout.y), u.reshape(length, layout.u), v.reshape(length, layout.v), prior)
        )
        self._memory.z[:] = np.concatenate([self._memory.z[len(z) :], z])
        return after_solving(handle, missing, *out)


def _vector(values: Any, names: tuple[str, ...], argument: str) -> Array:
    # A pandas Series with names is a mapping too, and its order may differ from the model's.
    if hasattr(values, "keys") and (isinstance(values, Mapping) or any(isinstance(key, str) for key in values.keys())):  # noqa: SIM118
        absent = [name for name in names if name not in values]
        if absent:
            raise KmheError(f"{argument} has no value for {', '.join(absent)}. Give one, or NaN if it is missing.")
        values = [values[name] for name in names]
    try:
        vector = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise KmheError(f"{argument} must hold numbers ({error}). Give NaN for a missing value.") from None
    if vector.shape != (len(names),):
        raise KmheError(f"{argument} has the shape {vector.shape}; it needs {len(names)} values: {', '.join(names)}.")
    return vector
