"""The filter of the instruments' errors, which runs once for each block. The package's docstring has the symbols.

One operation serves for most of it. To *blur* evidence [Λ | η] by a variance q in channel i is to make it evidence on
an error that differs from b_i by so much:

    [Λ | η] ← [Λ | η] − Λ[:, i]·[Λ | η][i] / (Λ_ii + 1/q)

That lets an error wander, reopens it after a step, and drops an absent channel. Blurring every channel by its prior
variance gives [A | a], from which b̂ = S·a and P = S − S·A·S.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, clear, copy, dot, square
from kmhe.online.instruments.correction import apply_error, follow_variance, name_faults, update_variance
from kmhe.online.instruments.evidence import fill_innovation, mean_rate, remember_features, shift_past, stage_of
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.sizes import update_prior
from kmhe.online.instruments.state import AGE, BLOCKS, FILLED, SCORE, InstrumentScratch, InstrumentState

_TINY = 1e-14
_UNKNOWN = 1e4  # the variance of an error of which nothing is known


@compiled_in_place
def blur(evidence: Array, channel: int, variance: float, pivot_row: Array) -> None:
    product = variance * evidence[channel, channel]
    if product > INSTRUMENTS.negligible_blur:
        copy(evidence[channel], pivot_row)
        factor = -variance / (1 + product)
        for i in range(len(evidence)):
            add_scaled(evidence[i], factor * pivot_row[i], pivot_row)


@compiled_in_place
def _is_absent(state: InstrumentState, channel: int) -> bool:
    return bool(state.absent[channel] > INSTRUMENTS.max_absent_share * state.counts[FILLED])


@compiled_in_place
def _take_step(
    constants: InstrumentConstants,
    state: InstrumentState,
    scratch: InstrumentScratch,
    channel: int,
    step: float,
    variance: float,
) -> None:
    """Move one error by a step that is known with this variance, and make the past look as if it had been so."""
    shift_past(constants, state, channel, step)
    for i in range(len(state.errors)):
        state.evidence[i, SCORE] += step * state.evidence[i, channel]
    blur(state.evidence, channel, variance, scratch.pivot_row)
    state.errors[channel] += step
    state.jumps[channel] += step


@compiled_in_place
def _take_jumps(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch, stage: int) -> bool:
    """Find steps in single errors, the likeliest first. Returns whether there was one."""
    signatures = constants.signatures[stage]
    step_signatures = constants.step_signatures[stage]
    unexplained = scratch.unexplained
    copy(scratch.innovation, unexplained)
    for i in range(len(signatures)):
        add_scaled(unexplained[: len(signatures)], -state.errors[i], signatures[i])
    for found in range(INSTRUMENTS.max_jumps):
        channel = 0
        largest = 0.0
        step = 0.0
        step_variance = 0.0
        total = dot(unexplained, unexplained)
        for i in range(len(signatures)):
            score = 0.0 if _is_absent(state, i) else dot(step_signatures[i], unexplained)
            information = constants.step_information[stage, i]
            explained = square(score) / max(information, _TINY)
            is_fault = explained > INSTRUMENTS.fault_jump_threshold * max((total - explained) / len(unexplained), 1.0)
            # A new calibration draws a new error, and a fault may be of any size.
            prior = max(2 * state.prior[i], is_fault * constants.fault_variances[i])
            variance = prior / (1 + prior * information)
            if square(score) * variance > largest:
                channel = i
                largest = square(score) * variance
                step = score * variance
                step_variance = variance
        upset = max((total - largest) / len(unexplained), 1.0)
        if largest < INSTRUMENTS.jump_threshold * upset:
            return found > 0
        add_scaled(unexplained, -step, step_signatures[channel])
        add_scaled(scratch.innovation[: len(signatures)], step, signatures[channel])
        add_scaled(scratch.innovation, -step, step_signatures[channel])
        _take_step(constants, state, scratch, channel, step, upset * step_variance)
        state.prior[channel] = max(state.prior[channel], square(state.errors[channel]))
    return True


@compiled_in_place
def _add_block(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch, stage: int) -> None:
    """Λ ← Λ + Hᵀ·H and η ← η + Hᵀ·r, with less weight for a block in which the relations do not hold."""
    count = len(state.errors)
    block = scratch.tableau
    for i in range(count):
        copy(constants.information[stage, i], block[i])
        block[i, SCORE] = dot(constants.signatures[stage, i], scratch.innovation)
    for i in range(count):
        if _is_absent(state, i):
            blur(block, i, _UNKNOWN, scratch.pivot_row)
    misfit = scratch.innovation[count:]
    weight = 1 / max(dot(misfit, misfit) / count / INSTRUMENTS.max_mean_square, 1.0)
    fading = np.exp(-state.counts[FILLED] / constants.memory) - 1
    lab_fading = np.exp(-state.counts[FILLED] / INSTRUMENTS.lab_rows) - 1
    for i in range(count):
        add_scaled(state.evidence[i], fading, state.evidence[i])
        add_scaled(state.evidence[i], weight, block[i])
        add_scaled(state.lab_evidence[i], lab_fading, state.lab_evidence[i])


@compiled_in_place
def _blur_by_prior(state: InstrumentState, scratch: InstrumentScratch, with_labs: bool) -> None:
    """Fill the tableau with [A | a]."""
    prior = state.prior
    tableau = scratch.tableau
    for i in range(len(prior)):
        copy(state.evidence[i], tableau[i])
        if with_labs:
            add_scaled(tableau[i], 1.0, state.lab_evidence[i])
            tableau[i, SCORE] += dot(state.jumps, state.lab_evidence[i])
    for i in range(len(prior)):
        blur(tableau, i, prior[i], scratch.pivot_row)


@compiled_in_place
def _update_errors(state: InstrumentState, scratch: InstrumentScratch) -> None:
    """Take b̂ from the tableau, and let the errors wander until the next block."""
    for i in range(len(state.errors)):
        error = state.prior[i] * scratch.tableau[i, SCORE]
        # J holds only on average, so evidence that was gathered with another correction is less exact than it says.
        state.wander[i] += INSTRUMENTS.linearisation_share * square(error - state.errors[i])
        state.wander[i] += state.prior[i] * state.counts[FILLED] / INSTRUMENTS.drift_rows
        is_due = (state.counts[BLOCKS] + i) % INSTRUMENTS.refresh_blocks == 0
        if is_due or state.counts[FILLED] < INSTRUMENTS.block_rows:
            blur(state.evidence, i, state.wander[i], scratch.pivot_row)
            state.wander[i] = 0.0
        state.errors[i] = error


@compiled_in_place
def close_block(
    constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch, step: int, has_labs: bool
) -> None:
    """Take a full block into the estimate of the errors, and open the next."""
    rows = state.counts[FILLED]
    end = state.counts[AGE] + rows
    stage = stage_of(end)
    is_young = rows < INSTRUMENTS.block_rows
    fill_innovation(constants, state, scratch, stage)
    has_changed = is_young or _take_jumps(constants, state, scratch, stage)
    _add_block(constants, state, scratch, stage)
    remember_features(state, mean_rate(rows, end))

    # Lab results have no say in S, since they cannot tell an instrument's error from the model's.
    _blur_by_prior(state, scratch, False)
    for _ in range(INSTRUMENTS.max_iterations):
        if not update_prior(constants, state, scratch):
            break
        has_changed = True
        _blur_by_prior(state, scratch, False)
    if has_labs:
        _blur_by_prior(state, scratch, True)
    _update_errors(state, scratch)
    if constants.corrects:
        if has_changed or state.counts[BLOCKS] % INSTRUMENTS.refresh_blocks == 0:
            update_variance(constants, state, scratch)
        follow_variance(state)
        name_faults(constants, state, scratch)
        for i in range(len(state.errors)):
            if state.offsets[i]:  # It is distrusted, and what stands in for it has no error.
                _take_step(constants, state, scratch, i, -state.errors[i], _UNKNOWN)
                state.prior[i] = square(state.kind_sizes[i])
            apply_error(constants, state, i)

    slot = state.counts[BLOCKS] % INSTRUMENTS.kept_blocks
    state.past_steps[slot] = step
    for i in range(len(state.errors)):
        state.past_applied[slot, i] = state.applied[i] - state.jumps[i]
    clear(state.sums)
    clear(state.absent)
    for sums in state.unused:
        clear(sums)
    state.counts[FILLED] = 0
    state.counts[AGE] = end
    state.counts[BLOCKS] += 1
