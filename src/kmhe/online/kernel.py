"""The online step in one compiled call: window, scheduler, checks, solver and standard deviations."""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.active_set import Workspace, impute, missing_effect, optimise
from kmhe.mhe.algebra import copy, dot, multiply
from kmhe.mhe.condensing import Condensed
from kmhe.mhe.network import Network, forward
from kmhe.online import monitor
from kmhe.online.monitor import CheckState, Flags, Limits

# Bits of a step's outcome.
FLAGGED, INEXACT, LOST = 1, 2, 4
_SURPRISE_MEMORY, _LARGEST_SURPRISE = 1 / 8, 100.0
_PEAK_MEMORY, _USUAL_PEAK = 1 / 500, 4.0


class Constants(NamedTuple):
    scheduler: Network
    kronecker: bool
    limits: Limits
    channel_scale: Array  # rows: mean and standard deviation of the sensors, then the inputs
    state_scale: Array  # rows: mean, standard deviation, lower and upper bound, in plant units
    plausible: Array  # rows: low and high of the lifted state; past them the window starts again
    upset_at: float  # a surprise from which the estimator's memory is not to be trusted
    variance_unit: float  # turns the problem's covariance into the record's
    usual_disagreement: Array  # (sensors,) root mean square on the validation record; inf if unknown


class Memory(NamedTuple):
    """The latest rows, oldest first and flat. A window is the tail of each."""

    y: Array
    u: Array
    v: Array
    z: Array  # the N latest estimates; at a start, the guess
    surprise: Array  # running mean square of the sensors' disagreement, 1 when usual; and its fading peak
    checks: CheckState
    scratch: Array


class Context(NamedTuple):
    """All that a step needs at one window length."""

    length: int
    variance: Array  # (n_x,) with every sensor present
    window: Condensed
    work: Workspace
    constants: Constants
    memory: Memory


@compiled_in_place
def _push(history: Array, size: int) -> int:
    """Drop the oldest row and return where the new one starts."""
    copy(history[size:], history)
    return len(history) - size


@compiled_in_place
def _take_inputs(context: Context, u_prev: Array, flags: Flags) -> None:
    constants, memory = context.constants, context.memory
    scale, lifted, sensors = constants.channel_scale, context.window.reconstruction.shape[1], len(flags) - len(u_prev)
    u = memory.u[_push(memory.u, len(u_prev)) :]
    for i in range(len(u)):
        u[i] = (u_prev[i] - scale[0, sensors + i]) / scale[1, sensors + i]
    monitor.screen_inputs(constants.limits, memory.checks, u, flags)
    if len(memory.v):
        v, p = memory.v[_push(memory.v, len(memory.v) * lifted // len(memory.z)) :], memory.scratch[0]
        copy(memory.z[-lifted:], p)
        copy(u, p[lifted:])
        forward(constants.scheduler, memory.scratch)
        if constants.kronecker:
            for i in range(len(v)):
                v[i] = p[i // len(u)] * u[i % len(u)]
        else:
            copy(p[: len(v)], v)


@compiled_in_place
def fill_theta(memory: Memory, length: int, lifted: int, theta: Array) -> None:
    """θ = (y, u, v, z̄) of the latest window. A growing window finds the guess where the prior will stand."""
    horizon, at = len(memory.z) // lifted, 0
    for history, rows in ((memory.y, horizon + 1), (memory.u, horizon), (memory.v, horizon)):
        tail = history[(horizon - length) * (len(history) // rows) :]
        copy(tail, theta[at:])
        at += len(tail)
    first = max(horizon - 1 - length, 0) * lifted
    copy(memory.z[first : first + lifted], theta[at:])


@compiled_in_place
def _checked_theta(context: Context, y: Array, flags: Flags) -> int:
    """Fill and impute θ, leaving out spikes. If many sensors disagree, it is the plant that moved, and all are kept."""
    window, work, memory, limits = context.window, context.work, context.memory, context.constants.limits
    most, refused, leniency = max(1, len(y) // 8), 0, np.sqrt(max(memory.surprise[0], 1.0))
    while True:
        fill_theta(memory, context.length, window.reconstruction.shape[1], work.theta)
        missing = impute(window.precision, work.theta, work.missing, work.missing_factor, work.missing_vector)
        copy(work.theta, work.rough_theta)
        multiply(window.disagreement, work.rough_theta, memory.checks.disagreement)
        worst = monitor.worst_sensor(limits, memory.checks, leniency)
        if worst < 0 or refused > most or context.length == 0:
            return missing
        refused += 1
        if refused <= most:
            y[worst], flags[worst] = np.nan, monitor.SPIKE
            continue
        for i in range(len(y)):
            held = memory.checks.held[i]
            if flags[i] == monitor.SPIKE and not monitor.beyond(
                held, limits.low[i], limits.high[i], monitor.ABSURD_MARGIN
            ):
                y[i], flags[i] = held, monitor.OUTSIDE


@compiled_in_place
def _deviations(context: Context, missing: int, std: Array) -> None:
    constants, work, surprise = context.constants, context.work, context.memory.surprise
    disagreement, usual, variance = context.memory.checks.disagreement, constants.usual_disagreement, context.variance
    square = 0.0
    for i in range(len(usual)):
        square += min((disagreement[i] / usual[i]) ** 2, _LARGEST_SURPRISE)
    surprise[0] += _SURPRISE_MEMORY * (square / len(usual) - surprise[0])
    surprise[1] = max((1 - _PEAK_MEMORY) * surprise[1], surprise[0])
    widening = max(1.0, surprise[0], surprise[1] / _USUAL_PEAK)  # An upset leaves errors behind in the slow states.
    for i in range(len(std)):
        std[i] = variance[i] * widening
    if missing:
        effect, lifted = work.missing_vector[:missing], context.window.reconstruction.shape[1]
        gain, which, factor = context.window.gain, work.missing, work.missing_factor
        for i in range(len(std)):
            missing_effect(gain[lifted + i], which, factor, effect)
            std[i] += constants.variance_unit * dot(effect, effect)
    scale = constants.state_scale
    for i in range(len(std)):
        std[i] = np.sqrt(std[i]) * scale[1, i]


@compiled_in_place
def prepare(context: Context, sensors: Array, u_prev: Array, flags: Flags) -> int:
    """Take one row, in plant units, into the window. Returns how many entries of θ are missing."""
    constants, memory = context.constants, context.memory
    if context.length:
        _take_inputs(context, u_prev, flags)
    else:
        for i in range(len(sensors), len(flags)):
            flags[i] = monitor.OK
    y, scale = memory.y[_push(memory.y, len(sensors)) :], constants.channel_scale
    for i in range(len(y)):
        y[i] = (sensors[i] - scale[0, i]) / scale[1, i]
    monitor.screen_sensors(constants.limits, memory.checks, y, flags)
    missing = _checked_theta(context, y, flags)
    if context.length:
        monitor.track_drift(constants.limits, memory.checks, flags)
    return missing


@compiled_in_place
def report(context: Context, missing: int, x: Array, std: Array, flags: Flags) -> int:
    """Turn the newest lifted estimate into plant units."""
    reconstruction, scale, plausible = (
        context.window.reconstruction,
        context.constants.state_scale,
        context.constants.plausible,
    )
    z = context.memory.z[-reconstruction.shape[1] :]
    multiply(reconstruction, z, x)
    for i in range(len(x)):  # The clamp removes rounding only: the solver has met the bounds.
        x[i] = min(max(x[i] * scale[1, i] + scale[0, i], scale[2, i]), scale[3, i])
    _deviations(context, missing, std)
    flagged, sensors = False, len(context.constants.usual_disagreement)
    lost = context.memory.surprise[1] > context.constants.upset_at
    for i in range(len(flags)):
        flagged |= flags[i] != monitor.OK
        lost &= i < sensors or flags[i] != monitor.OUTSIDE  # Start again once the upset has passed.
    for i in range(len(z)):
        lost |= not plausible[0, i] <= z[i] <= plausible[1, i]
    return FLAGGED * flagged + LOST * lost


@compiled_in_place
def step(context: Context, sensors: Array, u_prev: Array, x: Array, std: Array, flags: Flags) -> int:
    missing = prepare(context, sensors, u_prev, flags)
    z = context.memory.z[_push(context.memory.z, context.window.reconstruction.shape[1]) :]
    inexact = optimise(context.window, context.work, missing, z) < 0
    return report(context, missing, x, std, flags) + INEXACT * inexact
