"""From the estimated errors to the correction of the readings, and to the variance that they add to the estimates."""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import clamp, clear, square
from kmhe.mhe.tiles import multiply
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.state import FILLED, InstrumentScratch, InstrumentState


@compiled_in_place
def correct(correction: Array, first_channel: int, raw: Array, values: Array) -> None:
    """`values` may be `raw` itself."""
    for i in range(len(raw)):
        values[i] = correction[0, first_channel + i] * raw[i] + correction[1, first_channel + i]


@compiled_in_place
def uncorrected(correction: Array, channel: int, value: float) -> float:
    return float((value - correction[1, channel]) / correction[0, channel])


@compiled_in_place
def usual_range(constants: InstrumentConstants, state: InstrumentState, channel: int) -> float:
    """The largest error that is taken off. What lies beyond is a fault."""
    return float(constants.corrects * INSTRUMENTS.fault_sizes * state.kind_sizes[channel])


@compiled_in_place
def apply_error(constants: InstrumentConstants, state: InstrumentState, channel: int) -> None:
    """Set one channel's correction. Its newest reading follows, so that the change does not look like a trend."""
    limit = usual_range(constants, state, channel)
    applied = clamp(state.errors[channel], -limit, limit)
    factor = 1.0
    shift = -applied * constants.levels[channel]
    if constants.is_gain[channel]:
        factor = np.exp(-applied)
        shift = (1 - factor) * constants.zeros[channel]

    to_own = constants.to_own[0, channel]
    own_shift = constants.to_own[1, channel]
    raw = uncorrected(state.correction, channel, (state.latest[channel] - own_shift) / to_own)
    state.latest[channel] = to_own * (factor * raw + shift) + own_shift
    state.correction[0, channel] = factor
    state.correction[1, channel] = shift
    state.applied[channel] = applied


@compiled_in_place
def update_variance(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> None:
    """The diagonal of G·P·Gᵀ, and the effect of what is not taken off. The tableau must be the filter's."""
    prior = state.prior
    total = state.present_variance
    covariances = scratch.pivot_row[: len(prior)]  # one row of P
    row_effect = scratch.row_effect
    clear(total)
    for i in range(len(prior)):
        limit = usual_range(constants, state, i)
        fault = state.errors[i] - clamp(state.errors[i], -limit, limit)
        tableau_row = scratch.tableau[i]
        for j in range(len(prior)):
            covariances[j] = -prior[i] * tableau_row[j] * prior[j]
        covariances[i] += prior[i] + square(fault)
        multiply(constants.tiled_sensitivity, covariances, row_effect)
        for k in range(len(total)):
            total[k] += constants.sensitivity[i, k] * row_effect[k]


@compiled_in_place
def follow_variance(state: InstrumentState) -> None:
    """What the estimates get rises at once, and falls no faster than the estimator forgets."""
    decay = np.exp(-state.counts[FILLED] / INSTRUMENTS.settling_rows)
    for k in range(len(state.variance)):
        state.variance[k] = max(INSTRUMENTS.variance_factor * state.present_variance[k], decay * state.variance[k])
