"""The online step: window, scheduler, checks, solver, standard deviations and lab correction."""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled, compiled_holding_gil, compiled_in_place
from kmhe.jit.gil import regain_gil, release_gil
from kmhe.mhe.active_set import impute, missing_effect, optimise
from kmhe.mhe.algebra import any_nonzero, clamp, copy, dot
from kmhe.mhe.bank import advance
from kmhe.mhe.network import forward
from kmhe.mhe.readout import read
from kmhe.mhe.tiles import multiply
from kmhe.online.bias import correction as lab_correction
from kmhe.online.context import CALM, CALM_NEEDED, ROWS_OUT_OF_RANGE, SINCE_START, STEP, Context, History, Rows
from kmhe.online.faults import isolation as suspects
from kmhe.online.faults import monitor
from kmhe.online.faults.monitor import Flags
from kmhe.online.uncertainty import inflation as uncertainty
from kmhe.online.uncertainty.inflation import PEAK, RECENT, USUAL_PEAK
from kmhe.online.uncertainty.outage import add_outage

# Bits of a step's outcome.
FLAGGED, INEXACT, LOST, UNSAMPLED = 1, 2, 4, 8
FIRST_CALM = 48  # rows without surprise before an upset can restart the window
_CALM_THAT_FORGIVES = 20  # times the calm needed
_ASTRAY_SHARE, _LONG_ASTRAY = 0.25, 24  # of an upset's surprise, and rows


@compiled_in_place
def _push(rows: Array, size: int) -> int:
    """Drop the oldest row, and return where the new one starts."""
    copy(rows[size:], rows)
    return len(rows) - size


@compiled_in_place
def _take_inputs(context: Context, u_prev: Array, flags: Flags) -> None:
    """And schedule on them. The readout's part of v waits for the newest readings."""
    constants, history = context.constants, context.history
    scale, lifted, sensors = constants.channel_scale, context.window.lifted, len(flags) - len(u_prev)
    u = history.u[_push(history.u, len(u_prev)) :]
    for i in range(len(u)):
        u[i] = (u_prev[i] - scale[0, sensors + i]) / scale[1, sensors + i]
    monitor.screen_inputs(constants.limits, history.checks, u, flags)
    v, p = history.v[_push(history.v, len(history.v) * lifted // len(history.z)) :], context.scratch.network.values
    scheduled = len(v) - len(constants.readout.bias)
    if scheduled:
        copy(history.z[-lifted:], p)
        copy(u, p[lifted:])
        forward(constants.scheduler, context.scratch.network)
        if constants.kronecker:
            for i in range(scheduled):
                v[i] = p[i // len(u)] * u[i % len(u)]
        else:
            copy(p[:scheduled], v)


@compiled_in_place
def fill_theta(history: History, length: int, lifted: int, theta: Array) -> None:
    """θ = (y, u, v, z̄) of the latest window. A growing window finds the guess where the prior will stand."""
    horizon, at = len(history.z) // lifted, 0
    for signal, rows in ((history.y, horizon + 1), (history.u, horizon), (history.v, horizon)):
        tail = signal[(horizon - length) * (len(signal) // rows) :]
        copy(tail, theta[at:])
        at += len(tail)
    first = max(horizon - 1 - length, 0) * lifted
    copy(history.z[first : first + lifted], theta[at:])


@compiled_in_place
def _complete_theta(context: Context, precision: Array) -> int:
    """Fill θ and impute what is missing. Returns how many entries were."""
    work = context.work
    fill_theta(context.history, context.length, context.window.lifted, work.theta)
    return impute(precision, work.theta, work.missing, work.missing_factor, work.missing_vector)


@compiled_in_place
def _leave_out_spikes(context: Context, y: Array, flags: Flags) -> int:
    """Refuse the reading that the rest of the window explains worst, until none is a spike. Returns the missing.

    If over an eighth of the sensors would be refused, it is the plant that moved, and all are taken back.
    """
    window, work, checks, limits = context.window, context.work, context.history.checks, context.constants.limits
    leniency, most = np.sqrt(max(context.history.surprise[RECENT], 1.0)), max(1, len(y) // 8)
    for refused in range(most + 2):
        missing = _complete_theta(context, window.checking_precision)
        copy(work.theta, work.rough_theta)
        multiply(window.disagreement, work.rough_theta, checks.disagreement)
        worst = monitor.worst_sensor(limits, checks, leniency, flags)
        if worst < 0 or refused > most or context.length == 0:
            break
        if refused < most:
            y[worst], flags[worst] = np.nan, monitor.SPIKE
        else:
            monitor.take_back_spikes(limits, checks, y, flags)
    return missing


@compiled_in_place
def _read_out(context: Context, sensors: int, inputs: int) -> None:
    """Filter the newest readings, and finish v. The bank starts at the second row, when the first input is known."""
    readout, history = context.constants.readout, context.history
    row, is_start = history.bank.row, history.counts[SINCE_START] == 2
    for age in range(1 if is_start else 0, -1, -1):  # At its start it takes the row before too.
        copy(history.y[len(history.y) - (age + 1) * sensors :][:sensors], row)
        copy(history.u[len(history.u) - inputs :], row[sensors:])
        advance(readout.bank, history.bank, age == 1)
    late = history.v[len(history.v) - len(readout.bias) :]
    read(readout, context.constants.readout_weights, history.bank.filters, context.scratch.readout, late)


@compiled_in_place
def prepare(context: Context, sensors: Array, u_prev: Array, flags: Flags) -> int:
    """Take one row, in plant units, into the window. Returns how many entries of θ are missing."""
    constants, history, length = context.constants, context.history, context.length
    history.counts[STEP] += 1
    history.counts[SINCE_START] += 1
    if length:
        _take_inputs(context, u_prev, flags)
    else:
        for i in range(len(sensors), len(flags)):
            flags[i] = monitor.OK
    y, scale = history.y[_push(history.y, len(sensors)) :], constants.channel_scale
    for i in range(len(y)):
        y[i] = (sensors[i] - scale[0, i]) / scale[1, i]
    monitor.screen_sensors(constants.limits, constants.cycles, history.checks, y, flags)
    if len(constants.parity.unit):
        suspects.check(
            constants.parity, history.parity, y, history.checks.held[len(y) :], history.counts[SINCE_START], flags
        )
    missing = _leave_out_spikes(context, y, flags)
    copy(context.work.theta[length * len(y) :][: len(y)], context.scratch.readings)
    copy(history.checks.held[len(y) :], context.scratch.readings[len(y) :])
    if length:
        monitor.track_drift(constants.limits, history.checks, y, flags)
        if len(constants.readout.bias):
            _read_out(context, len(y), len(u_prev))
            missing = _complete_theta(context, context.window.precision)
    return missing


@compiled_in_place
def _variances(context: Context, missing: int, variance: Array) -> bool:
    """Returns whether the readings lie where the lab has not sampled."""
    constants, work, history, window = context.constants, context.work, context.history, context.window
    surprise, sensors = history.surprise, len(history.absence)
    uncertainty.track_surprise(history.checks.disagreement, constants.usual_disagreement, surprise)
    uncertainty.follow_surprise(context.variance, surprise, constants.calm_slopes, missing, variance)
    if missing:
        effect, lifted = work.missing_vector[:missing], window.lifted
        for i in range(len(variance)):
            missing_effect(window.gain[lifted + i], work.missing, work.missing_factor, effect)
            variance[i] += constants.variance_unit * dot(effect, effect)
    suspects.add_doubt(constants.parity, history.parity, variance)
    uncertainty.add_start(constants.doubts, history.counts[SINCE_START], variance)
    uncertainty.add_absence(constants.doubts, history.y[len(history.y) - sensors :], history.absence, variance)
    return uncertainty.add_unsampled(constants.doubts, context.scratch.readings, variance)


@compiled_in_place
def _upset_has_passed(context: Context, inputs_outside: bool) -> bool:
    """Only an upset that follows a calm counts, and each doubles the calm needed. So restarts cannot loop."""
    counts, surprise = context.history.counts, context.history.surprise
    if surprise[PEAK] <= context.constants.upset_at:
        counts[CALM] += surprise[RECENT] < USUAL_PEAK
        if counts[CALM] > _CALM_THAT_FORGIVES * counts[CALM_NEEDED]:
            counts[CALM_NEEDED] = FIRST_CALM
        return False
    if counts[CALM] < counts[CALM_NEEDED]:
        counts[CALM] = 0
        return False
    if inputs_outside:
        return False
    counts[CALM], counts[CALM_NEEDED] = 0, 2 * counts[CALM_NEEDED]
    return True


@compiled_in_place
def _excursion_has_passed(context: Context, inputs_outside: bool) -> bool:
    """Whether inputs have come back from a long time outside the training range, in which the model did not hold."""
    counts = context.history.counts
    if inputs_outside:
        counts[ROWS_OUT_OF_RANGE] += context.history.surprise[RECENT] > _ASTRAY_SHARE * context.constants.upset_at
        return False
    astray, counts[ROWS_OUT_OF_RANGE] = counts[ROWS_OUT_OF_RANGE], 0
    return astray >= _LONG_ASTRAY


@compiled_in_place
def _follow_lab(context: Context, x: Array, variance: Array) -> None:
    constants, history = context.constants, context.history
    step, upset, ratio = history.counts[STEP], max(history.surprise[PEAK] / USUAL_PEAK - 1, 0.0), 0.0
    for i in range(len(x)):
        ratio += variance[i] / constants.usual_variance[i]
    doubt = max(ratio / len(x) - 1 - upset, 0.0)
    lab_correction.remember(constants.drift, history.past, step, x, context.scratch.readings, upset, doubt)
    if history.correction.step[0]:
        lab_correction.correct(constants.drift, history.past, history.correction, step, x, variance)


@compiled_in_place
def report(context: Context, missing: int, x: Array, std: Array, flags: Flags) -> int:
    """Turn the newest estimate, x, into plant units. Returns the outcome."""
    constants = context.constants
    z, scale = context.history.z[-context.window.lifted :], constants.state_scale
    outcome = UNSAMPLED if _variances(context, missing, std) else 0
    is_flagged = any_nonzero(flags)
    if is_flagged or any_nonzero(context.history.outage):
        add_outage(constants.outage, flags, len(context.history.absence), context.history.outage, std)
    _follow_lab(context, x, std)
    for i in range(len(x)):  # The solver has met the bounds, but for rounding and the lab's correction.
        x[i] = clamp(x[i] * scale[1, i] + scale[0, i], scale[2, i], scale[3, i])
        std[i] = np.sqrt(std[i]) * scale[1, i]
    if is_flagged:
        outcome += FLAGGED
    inputs_outside = False
    for flag in flags[len(context.history.absence) :]:
        inputs_outside |= flag == monitor.OUTSIDE
    has_passed = _upset_has_passed(context, inputs_outside)
    if context.length:  # The first row of a window has no inputs.
        has_passed |= _excursion_has_passed(context, inputs_outside)
    if has_passed or not monitor.all_within(z, constants.plausible):
        outcome += LOST
    return outcome


@compiled_in_place
def step_through(context: Context, rows: Rows) -> int:
    """Take the rows until they end or the window must start again. Returns the rows done."""
    history, lifted = context.history, context.window.lifted
    for k in range(len(rows.sensors)):
        missing = prepare(context, rows.sensors[k], rows.u_prev[k], rows.flags[k])
        z = history.z[_push(history.z, lifted) :]
        is_exact = optimise(context.window, context.work, missing, z, rows.x[k]) >= 0
        outcome = report(context, missing, rows.x[k], rows.std[k], rows.flags[k])
        rows.outcomes[k] = outcome if is_exact else outcome + INEXACT
        if rows.lifted.shape[1]:
            copy(z, rows.lifted[k])
            copy(history.checks.disagreement, rows.disagreement[k])
        if outcome & LOST:
            return k + 1
    return len(rows.sensors)


@compiled_holding_gil
def run(context: Context, rows: Rows) -> int:
    if len(rows.sensors) == 1:
        return step_through(context, rows)
    thread: int = release_gil()  # type: ignore[call-arg]
    done = step_through(context, rows)
    regain_gil(thread)
    return done


@compiled
def before_solving(context: Context, row: Rows, theta: Array) -> int:
    """The part of a step before another solver takes over; θ keeps NaN where a value is missing."""
    missing = prepare(context, row.sensors[0], row.u_prev[0], row.flags[0])
    fill_theta(context.history, context.length, context.window.lifted, theta)
    return missing


@compiled
def after_solving(context: Context, row: Rows, missing: int) -> None:
    row.outcomes[0] = report(context, missing, row.x[0], row.std[0], row.flags[0])
