"""The filter of the instruments' errors, which runs once for each block. The package's docstring has the symbols."""

import numpy as np

from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, any_nonzero, copy, dot, square
from kmhe.online.instruments.blurring import SCORE, UNKNOWN, blur
from kmhe.online.instruments.correction import apply_error, follow_variance, update_variance
from kmhe.online.instruments.evidence import (
    block_weight,
    fill_innovation,
    is_absent,
    open_next_block,
    remember_features,
)
from kmhe.online.instruments.faults import name_faults
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.sizes import update_prior
from kmhe.online.instruments.state import BLOCKS, FILLED, STAGE, InstrumentScratch, InstrumentState
from kmhe.online.instruments.steps import move_error, take_steps


@compiled_in_place
def _add_block(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> None:
    """Λ ← Λ + Hᵀ·H and η ← η + Hᵀ·r, with less weight for a block in which the relations do not hold."""
    count = len(state.errors)
    stage = state.counts[STAGE]
    block = scratch.tableau
    for i in range(count):
        copy(constants.information[stage, i], block[i])
        block[i, SCORE] = dot(constants.signatures[stage, i], scratch.innovation)
    for i in range(count):
        if is_absent(state, i):
            blur(block, i, UNKNOWN, scratch.pivot_row)
    weight = block_weight(scratch.innovation)
    fading = np.exp(-state.counts[FILLED] / constants.memory)
    lab_fading = np.exp(-state.counts[FILLED] / INSTRUMENTS.lab_rows)
    for i in range(count):
        evidence = state.evidence[i]
        lab_evidence = state.lab_evidence[i]
        news = block[i]
        for j in range(len(news)):
            evidence[j] = fading * evidence[j] + weight * news[j]
            lab_evidence[j] *= lab_fading


@compiled_in_place
def _fill_tableau(state: InstrumentState, scratch: InstrumentScratch, with_labs: bool) -> None:
    tableau = scratch.tableau
    for i in range(len(tableau)):
        copy(state.evidence[i], tableau[i])
        if with_labs:
            add_scaled(tableau[i], 1.0, state.lab_evidence[i])
            tableau[i, SCORE] += dot(state.steps, state.lab_evidence[i])
    for i in range(len(tableau)):
        blur(tableau, i, state.prior[i], scratch.pivot_row)


@compiled_in_place
def _find_prior(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> bool:
    """Update S, and leave the tableau for it. Returns whether S has changed.

    Lab results have no say in it, since they cannot tell an instrument's error from the model's.
    """
    _fill_tableau(state, scratch, False)
    iterations = 0
    while iterations < INSTRUMENTS.max_iterations and update_prior(constants, state, scratch):
        iterations += 1
    return iterations > 0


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
def _act_on_errors(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> None:
    name_faults(constants, state, scratch)
    for i in range(len(state.errors)):
        if state.offsets[i]:  # It is distrusted, and what stands in for it has no error.
            move_error(constants, state, scratch, i, -state.errors[i], UNKNOWN)
            state.prior[i] = square(state.kind_sizes[i])
        apply_error(constants, state, i)


@compiled_in_place
def close_block(
    constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch, step: int, has_labs: bool
) -> None:
    """Take a full block into the estimate of the errors, and open the next. `step` is that of its last row."""
    fill_innovation(constants, state, scratch)
    is_young = state.counts[FILLED] < INSTRUMENTS.block_rows
    has_changed = is_young or take_steps(constants, state, scratch)
    _add_block(constants, state, scratch)
    has_changed |= _find_prior(constants, state, scratch)
    if has_labs and any_nonzero(state.kind_sizes):
        _fill_tableau(state, scratch, True)
    _update_errors(state, scratch)
    remember_features(state)
    if constants.corrects:
        if has_changed or state.counts[BLOCKS] % INSTRUMENTS.refresh_blocks == 0:
            update_variance(constants, state, scratch)
        follow_variance(state)
        _act_on_errors(constants, state, scratch)

    slot = state.counts[BLOCKS] % INSTRUMENTS.kept_blocks
    state.past_steps[slot] = step
    for i in range(len(state.errors)):
        state.past_applied[slot, i] = state.applied[i] - state.steps[i]
    open_next_block(state)
