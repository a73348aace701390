"""The first half of a step: take a row into the window, check it, and assemble θ = (y, u, v, z̄) for the solver."""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import any_nonzero, copy
from kmhe.mhe.bank import advance
from kmhe.mhe.imputation import END, impute
from kmhe.mhe.narx import advance_narx
from kmhe.mhe.network import forward
from kmhe.mhe.readout import evaluate_readout
from kmhe.mhe.tiles import multiply
from kmhe.online.context import SINCE_START, STEP, Context, History
from kmhe.online.faults import isolation, levels, monitor
from kmhe.online.faults.flags import OK, SPIKE, Flags
from kmhe.online.faults.settings import FAULTS
from kmhe.online.instruments.correction import correct
from kmhe.online.instruments.faults import set_faults_aside
from kmhe.online.lost_sensors import fill_lost_sensors
from kmhe.online.uncertainty.inflation import RECENT


@compiled_in_place
def push(signal: Array, width: int) -> int:
    """Drop the oldest row of a flat signal, and return where the new one starts."""
    copy(signal[width:], signal)
    return len(signal) - width


@compiled_in_place
def schedule(context: Context, z: Array, u: Array, v: Array) -> None:
    """Fill v with the scheduler's part of the scheduled input."""
    if not len(v):
        return
    values = context.scratch.network.values  # (z, u) before the network runs, and its output p after
    copy(z, values)
    copy(u, values[len(z) :])
    forward(context.constants.scheduler, context.scratch.network)
    if context.constants.kronecker:
        for i in range(len(v)):
            v[i] = values[i // len(u)] * u[i % len(u)]
    else:
        copy(values[: len(v)], v)


@compiled_in_place
def _take_inputs(context: Context, u_prev: Array, flags: Flags) -> None:
    """Append u, and the scheduler's part of v. The readout's part waits for the newest readings."""
    constants = context.constants
    history = context.history
    scale = constants.channel_scale
    correction = history.instruments.correction
    sensors = len(flags) - len(u_prev)
    u = history.u[push(history.u, len(u_prev)) :]
    for i in range(len(u)):
        u[i] = (u_prev[i] - scale.mean[sensors + i]) / scale.std[sensors + i]
    correct(correction, sensors, u, u)
    monitor.screen_inputs(constants.limits, history.monitor, u, flags)

    n_z = context.window.lifted
    n_v = len(history.v) * n_z // len(history.z)
    v = history.v[push(history.v, n_v) :]
    schedule(context, history.z[-n_z:], u, v[: n_v - len(constants.readout.bias)])


@compiled_in_place
def fill_theta(history: History, length: int, n_z: int, theta: Array) -> None:
    """Copy the latest window into θ. While the window grows, z̄ is the guess, which moves back with each step."""
    horizon = len(history.z) // n_z
    filled = 0
    for signal, rows in ((history.y, horizon + 1), (history.u, horizon), (history.v, horizon)):
        width = len(signal) // rows
        tail = signal[(horizon - length) * width :]
        copy(tail, theta[filled:])
        filled += len(tail)
    prior = max(horizon - 1 - length, 0) * n_z
    copy(history.z[prior : prior + n_z], theta[filled:])


@compiled_in_place
def _complete_theta(context: Context, precision: Array) -> int:
    """Fill θ and impute what is missing. Returns how many entries were missing."""
    work = context.work
    fill_theta(context.history, context.length, context.window.lifted, work.theta)
    if len(context.constants.readout.bias):  # The sensor checks then have another precision than the solver.
        work.missing[0] = END
    return impute(precision, work.theta, work.missing, work.missing_factor, work.missing_vector)


@compiled_in_place
def _reject_spikes(context: Context, y: Array, flags: Flags) -> int:
    """Set the worst spike to NaN and test again, until none is left. Returns how many entries of θ are missing.

    If too many sensors would be rejected, it is the plant that moved, and all are put back.
    """
    window = context.window
    work = context.work
    limits = context.constants.limits
    state = context.history.monitor
    widening = np.sqrt(max(context.history.residual_mean_square[RECENT], 1.0))
    max_rejected = max(1, len(y) // FAULTS.sensors_per_spike)
    for rejected in range(max_rejected + 2):
        missing = _complete_theta(context, window.checking_precision)
        copy(work.theta, work.theta_float32)
        multiply(window.loo_gain, work.theta_float32, state.loo_residual)
        spike = monitor.find_spike(limits, state, widening, flags)
        if spike < 0 or rejected > max_rejected or context.length == 0:
            break
        if rejected < max_rejected:
            y[spike] = np.nan
            flags[spike] = SPIKE
        else:
            monitor.restore_spikes(limits, context.scratch.instruments.corrected, y, flags)
    return missing


@compiled_in_place
def _apply_readout(context: Context, sensors: int, inputs: int) -> None:
    """Pass the newest readings through the filter bank, and append the readout's part of v.

    The bank starts at the second row, when the first input is known, and then takes the first row too.
    """
    constants = context.constants
    readout = constants.readout
    history = context.history
    row = history.bank.row
    scratch = context.scratch.readout
    oldest = 1 if history.counts[SINCE_START] == 2 else 0
    for age in range(oldest, -1, -1):
        copy(history.y[len(history.y) - (age + 1) * sensors :][:sensors], row)
        copy(history.u[len(history.u) - inputs :], row[sensors:])
        if len(constants.lost_precision) and not age:
            y_before = history.y[len(history.y) - 2 * sensors :][:sensors]
            fill_lost_sensors(
                readout.bank, constants.lost_precision, constants.cycles, y_before, history.bank, context.scratch.lost
            )
        advance(readout.bank, history.bank, age == 1)
        advance_narx(readout.narx, history.bank.filters, history.narx_outputs, scratch.variables, age == 1)
    outputs = history.v[len(history.v) - len(readout.bias) :]
    evaluate_readout(readout, constants.readout_weights, history.bank.filters, history.narx_outputs, scratch, outputs)


@compiled_in_place
def take_row(context: Context, sensors: Array, u_prev: Array, flags: Flags) -> int:
    """Take one row in plant units, set its flags, and fill θ. Returns how many entries of θ are missing."""
    constants = context.constants
    history = context.history
    n_y = len(sensors)
    history.counts[STEP] += 1
    history.counts[SINCE_START] += 1
    if len(constants.levels.low):
        levels.drop_implausible(
            constants.levels, history.levels, sensors, u_prev[: len(u_prev) if context.length else 0]
        )
    if context.length:
        _take_inputs(context, u_prev, flags)
    else:  # The first row of a window has no inputs.
        for i in range(n_y, len(flags)):
            flags[i] = OK
    u = history.monitor.last_values[n_y:]

    scale = constants.channel_scale
    y = history.y[push(history.y, n_y) :]
    raw = context.scratch.instruments.raw
    correction = history.instruments.correction
    for i in range(n_y):
        raw[i] = (sensors[i] - scale.mean[i]) / scale.std[i]
    correct(correction, 0, raw, y)
    copy(y, context.scratch.instruments.corrected)
    monitor.screen_sensors(constants.limits, constants.cycles, history.monitor, raw, y, flags)
    if len(constants.parity.residual_scale):
        isolation.check_offsets(constants.parity, history.parity, y, u, history.counts[SINCE_START], flags)
    if any_nonzero(history.instruments.faults):
        set_faults_aside(history.instruments, y, flags)
    missing = _reject_spikes(context, y, flags)

    imputed_y = context.work.theta[context.length * n_y :][:n_y]
    copy(imputed_y, context.scratch.readings)
    copy(u, context.scratch.readings[n_y:])
    if context.length:
        monitor.flag_lasting_residuals(constants.limits, history.monitor, y, flags)
        if len(constants.readout.bias):
            _apply_readout(context, n_y, len(u_prev))
            missing = _complete_theta(context, context.window.precision)
    return missing
