"""Call the kernel from Python cheaply: a stage's forty arrays are unpacked once, into one handle."""

from collections.abc import Callable
from typing import Any

from numba import typeof, types
from numba.experimental import structref

from kmhe.estimation import kernel
from kmhe.estimation.monitor import Flags
from kmhe.jit import compiled
from kmhe.records.record import Array


@structref.register
class _HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    stage: kernel.Stage


structref.define_proxy(Handle, _HandleType, ["stage"])


@compiled
def handle_of(stage: kernel.Stage) -> Handle:
    return Handle(stage)


@compiled
def _step(handle: Handle, sensors: Array, u_prev: Array, x: Array, std: Array, flags: Flags) -> int:
    return kernel.step(handle.stage, sensors, u_prev, x, std, flags)


def direct_step(arguments: tuple[Any, ...]) -> Callable[..., int]:
    """The compiled step without numba's check of argument types, which the caller must then keep as they are."""
    return _step.compile(tuple(map(typeof, arguments)))  # type: ignore[attr-defined]


@compiled
def run(handle: Handle, sensors: Array, u_prev: Array, x: Array, std: Array, flags: Flags, outcomes: Flags) -> int:
    """Step through the rows until they end or the window must start again. Returns the rows done."""
    stage = handle.stage
    for k in range(len(sensors)):
        outcomes[k] = kernel.step(stage, sensors[k], u_prev[k], x[k], std[k], flags[k])
        if outcomes[k] & kernel.LOST:
            return k + 1
    return len(sensors)


@compiled
def before_solving(handle: Handle, sensors: Array, u_prev: Array, flags: Flags, theta: Array) -> int:
    """The part of a step before another solver takes over; θ keeps NaN where a value is missing."""
    stage = handle.stage
    missing = kernel.prepare(stage, sensors, u_prev, flags)
    kernel.fill_theta(stage.memory, stage.length, stage.window.reconstruction.shape[1], theta)
    return missing


@compiled
def after_solving(handle: Handle, missing: int, x: Array, std: Array, flags: Flags) -> int:
    return kernel.report(handle.stage, missing, x, std, flags)
