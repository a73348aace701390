"""Call the kernel from Python cheaply: a context's many arrays are unpacked once, into one handle."""

from collections.abc import Callable
from typing import Any

from numba import typeof, types
from numba.experimental import structref

from kmhe.arrays import Array
from kmhe.jit import compiled
from kmhe.mhe.algebra import copy
from kmhe.online import kernel
from kmhe.online.context import Context
from kmhe.online.monitor import Flags


@structref.register
class _HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    context: Context


structref.define_proxy(Handle, _HandleType, ["context"])


@compiled
def handle_of(context: Context) -> Handle:
    return Handle(context)


@compiled
def _step(handle: Handle, sensors: Array, u_prev: Array, x: Array, std: Array, flags: Flags) -> int:
    return kernel.step(handle.context, sensors, u_prev, x, std, flags)


def direct_step(arguments: tuple[Any, ...]) -> Callable[..., int]:
    """The compiled step without numba's check of argument types, which the caller must then keep as they are."""
    return _step.compile(tuple(map(typeof, arguments)))  # type: ignore[attr-defined]


@compiled
def run(
    handle: Handle,
    sensors: Array,
    u_prev: Array,
    x: Array,
    std: Array,
    flags: Flags,
    outcomes: Flags,
    lifted: Array,
    disagreement: Array,
) -> int:
    """Step through the rows until they end or the window must start again. Returns the rows done."""
    context, history = handle.context, handle.context.history
    for k in range(len(sensors)):
        outcomes[k] = kernel.step(context, sensors[k], u_prev[k], x[k], std[k], flags[k])
        copy(history.z[len(history.z) - lifted.shape[1] :], lifted[k])
        copy(history.checks.disagreement[: disagreement.shape[1]], disagreement[k])
        if outcomes[k] & kernel.LOST:
            return k + 1
    return len(sensors)


@compiled
def before_solving(handle: Handle, sensors: Array, u_prev: Array, flags: Flags, theta: Array) -> int:
    """The part of a step before another solver takes over; θ keeps NaN where a value is missing."""
    context = handle.context
    missing = kernel.prepare(context, sensors, u_prev, flags)
    kernel.fill_theta(context.history, context.length, context.window.reconstruction.shape[1], theta)
    return missing


@compiled
def after_solving(handle: Handle, missing: int, x: Array, std: Array, flags: Flags) -> int:
    return kernel.report(handle.context, missing, x, std, flags)
