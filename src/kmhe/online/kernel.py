"""The compiled step: take a row, solve, and finish the estimate. It allocates nothing and checks no index."""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_holding_gil, compiled_in_place
from kmhe.jit.gil import regain_gil, release_gil
from kmhe.mhe.active_set import optimise
from kmhe.mhe.algebra import add_scaled, any_nonzero, clamp, copy, dot
from kmhe.mhe.imputation import missing_effect
from kmhe.online.bias.correction import correct, forget_estimate, record_estimate
from kmhe.online.context import SINCE_START, STEP, Context, Rows
from kmhe.online.faults.error_codes import blank_error_codes
from kmhe.online.faults.flags import Flags
from kmhe.online.faults.isolation import add_offset_variance
from kmhe.online.faults.levels import flag_implausible
from kmhe.online.instruments.correction import usual_range
from kmhe.online.instruments.evidence import gather_row, is_unusual
from kmhe.online.instruments.filter import close_block
from kmhe.online.instruments.state import FOLLOWS
from kmhe.online.restart import needs_restart
from kmhe.online.shutdown import watch_plant
from kmhe.online.status import FLAGGED, INEXACT, LOST, STARTING, UNSAMPLED
from kmhe.online.uncertainty import inflation
from kmhe.online.uncertainty.outage import add_outage_variance
from kmhe.online.uncertainty.settings import UNCERTAINTY
from kmhe.online.uncertainty.skew import scale_by_level
from kmhe.online.warm_up import keep_row, warm_up
from kmhe.online.window import push, take_row


@compiled_in_place
def _fill_variance(context: Context, missing: int, x: Array, variance: Array) -> bool:
    """All terms of `uncertainty/` but the outage. Returns whether the readings lie where the lab has not sampled."""
    constants = context.constants
    history = context.history
    mean_square = history.residual_mean_square
    inflation.update_mean_square(history.monitor.loo_residual, constants.usual_loo_residual, mean_square)
    inflation.scale_variance(context.variance, mean_square, constants.calm_slopes, missing, variance)
    scale_by_level(constants.skew, constants.state_scale, x, variance)
    if missing:
        work = context.work
        state_gain = context.window.gain[context.window.lifted :]
        effect = work.missing_vector[:missing]
        for i in range(len(variance)):
            missing_effect(state_gain[i], work.missing, work.missing_factor, effect)
            variance[i] += constants.variance_unit * dot(effect, effect)
    add_offset_variance(constants.parity, history.parity, variance)
    add_scaled(variance, 1.0, history.instruments.variance)
    inflation.add_start_variance(constants.inflation, history.counts[SINCE_START], variance)
    y = history.y[len(history.y) - len(history.missing_share) :]
    inflation.add_lost_sensor_variance(constants.inflation, y, history.missing_share, variance)
    is_unsampled = inflation.add_unsampled_variance(constants.inflation, context.scratch.readings, variance)
    if context.length:  # A window's first row has no readout.
        is_unsampled |= inflation.add_novelty_variance(
            context.scratch.readout.novelty, constants.usual_variance, variance
        )
    return is_unsampled


@compiled_in_place
def _correct_bias(context: Context, x: Array, variance: Array) -> None:
    """Keep the estimate for a later lab result, and then correct it by the results so far."""
    constants = context.constants
    step = context.history.counts[STEP]
    upset = max(context.history.residual_mean_square[inflation.PEAK] / UNCERTAINTY.usual_peak - 1, 0.0)
    total_ratio = 0.0
    for i in range(len(x)):
        total_ratio += variance[i] / constants.usual_variance[i]
    excess_variance = max(total_ratio / len(x) - 1 - upset, 0.0)
    record_estimate(constants.bias, context.past, step, x, context.scratch.readings, upset, excess_variance)
    if context.correction.step[0]:
        correct(constants.bias, context.past, context.correction, step, x, variance)


@compiled_in_place
def _follow_instruments(context: Context, shutdown: int, flags: Flags) -> None:
    """Take the row into self-calibration. The parity check then leaves to it the offsets that it can take off."""
    constants = context.constants
    state = context.history.instruments
    if shutdown or not context.length or is_unusual(constants.limits, state, context.scratch.readings, flags):
        state.counts[FOLLOWS] = 0
        return
    if not gather_row(constants.instruments, state, context.scratch.instruments, context.scratch.readings, flags):
        return
    has_labs = context.correction.step[0] > 0
    close_block(constants.instruments, state, context.scratch.instruments, context.history.counts[STEP], has_labs)
    thresholds = context.history.parity.thresholds
    for i in range(len(thresholds)):
        usual_offset = usual_range(constants.instruments, state, i) * constants.instruments.levels[i]
        thresholds[i] = max(constants.parity.alarm_threshold[i], usual_offset / constants.parity.residual_scale[i])


@compiled_in_place
def finish_estimate(context: Context, shutdown: int, missing: int, x: Array, std: Array, flags: Flags) -> int:
    """Turn the solver's x into a corrected estimate in plant units, and fill `std`.

    Returns the outcome's bits, with those that `watch_plant` gave as `shutdown`.
    """
    constants = context.constants
    history = context.history
    sensors = len(history.missing_share)
    variance = std  # until its root is taken
    outcome = shutdown
    if _fill_variance(context, missing, x, variance):
        outcome |= UNSAMPLED
    is_warming_up = context.length > 0 and history.kept_rows[0] < len(history.first_rows)
    if is_warming_up:
        keep_row(context)
    if len(history.instruments.errors):
        _follow_instruments(context, shutdown, flags)
    if any_nonzero(flags) or any_nonzero(history.levels.is_dropped):
        outcome |= FLAGGED
    if outcome & FLAGGED or any_nonzero(history.outage_shares):
        add_outage_variance(constants.outage, flags, sensors, history.outage_shares, variance)
    if outcome & FLAGGED:
        flag_implausible(history.levels, sensors, flags)
    _correct_bias(context, x, variance)
    if shutdown:
        forget_estimate(context.past, history.counts[STEP])

    scale = constants.state_scale
    bounds = constants.bounds
    for i in range(len(x)):  # The solver has met the bounds, but rounding and the bias can pass them.
        x[i] = clamp(x[i] * scale.std[i] + scale.mean[i], bounds[0, i], bounds[1, i])
        std[i] = np.sqrt(variance[i]) * scale.std[i]
    if is_warming_up:
        warm_up(context)
    if needs_restart(context, flags[sensors:]):
        outcome |= LOST
    return outcome


@compiled_in_place
def step_through(context: Context, rows: Rows) -> int:
    """Take the rows until they end or the window must start again. Returns how many were taken."""
    history = context.history
    for k in range(len(rows.sensors)):
        blank_error_codes(context.constants.error_codes, rows.sensors[k], rows.u_prev[k])
        shutdown = watch_plant(context.constants.shutdown, history.shutdown, rows.sensors[k], rows.u_prev[k])
        if shutdown == STARTING:
            rows.outcomes[k] = STARTING
            return k
        missing = take_row(context, rows.sensors[k], rows.u_prev[k], rows.flags[k])
        z = history.z[push(history.z, context.window.lifted) :]
        is_exact = optimise(context.window, context.work, missing, z, rows.x[k]) >= 0
        outcome = finish_estimate(context, shutdown, missing, rows.x[k], rows.std[k], rows.flags[k])
        rows.outcomes[k] = outcome if is_exact else outcome | INEXACT
        if rows.lifted.shape[1]:
            copy(z, rows.lifted[k])
            copy(history.monitor.loo_residual, rows.loo_residual[k])
        if outcome & LOST:
            return k + 1
    return len(rows.sensors)


@compiled_holding_gil
def run(context: Context, rows: Rows) -> int:
    """`step_through`, called from Python. Other threads run meanwhile, unless it is a single row."""
    if len(rows.sensors) == 1:
        return step_through(context, rows)
    thread: int = release_gil()  # type: ignore[call-arg]
    done = step_through(context, rows)
    regain_gil(thread)
    return done
