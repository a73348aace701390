"""The prior variance S of each instrument's error, learned from the evidence by empirical Bayes.

An error is Gaussian with one of a few variances v_k. A *hypothesis* says what share of the sensors, or of the inputs,
has each: nearly all the same one, a few more, and very few that of a fault. With all other errors integrated out, the
evidence on b_i is a value q_i with a variance c_i (`blurring.py`). So

    p(q_i | hypothesis) = Σ_k share_k·N(q_i; 0, c_i + v_k)

and the product over i weighs the hypotheses. The posterior mean of b_i is κ_i·q_i, where κ_i is the posterior mean of
v_k / (c_i + v_k). A Gaussian prior gives the same mean if S_i = c_i·κ_i / (1 − κ_i).

A channel that no other vouches for may be off because the plant is. It has no say, and gets the variance of its kind.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import clear, dot, square
from kmhe.online.instruments.blurring import SCORE, TINY, blur, cavity_variance
from kmhe.online.instruments.model import InstrumentConstants, Kind
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.state import InstrumentScratch, InstrumentState


@compiled_in_place
def _fill_likelihoods(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> None:
    """N(q_i; 0, c_i + v_k) up to a factor for each channel, and that times v_k / (c_i + v_k)."""
    tableau = scratch.tableau
    for i in range(len(state.prior)):
        variances = constants.variances[i]
        cavity = cavity_variance(tableau, state.prior, i)
        squared_value = square(tableau[i, SCORE] / max(tableau[i, i], TINY))
        widest = squared_value / (cavity + variances[-1])
        for k in range(len(variances)):
            total = cavity + variances[k]
            likelihood = np.exp((widest - squared_value / total) / 2) / np.sqrt(total)
            scratch.likelihoods[i, k] = likelihood if constants.has_redundancy[i] else 1.0
            scratch.shrinkages[i, k] = scratch.likelihoods[i, k] * variances[k] / total


@compiled_in_place
def _weigh_hypotheses(mixtures: Array, likelihoods: Array, exact_odds: float, weights: Array) -> None:
    for h in range(len(weights)):
        weights[h] = 1.0 if h else exact_odds
    for i in range(len(likelihoods)):
        total = 0.0
        for h in range(len(weights)):
            weights[h] *= dot(mixtures[h], likelihoods[i])
            total += weights[h]
        for h in range(len(weights)):
            weights[h] /= total


@compiled_in_place
def _update_kind(
    constants: InstrumentConstants,
    state: InstrumentState,
    scratch: InstrumentScratch,
    kind: Kind,
    exact_odds: float,
    first: int,
    stop: int,
) -> bool:
    """Find a new S for the channels from `first` to `stop`. Returns whether their kind is taken for exact."""
    mixtures = kind.mixtures
    weights = scratch.hypotheses[: len(mixtures)]
    _weigh_hypotheses(mixtures, scratch.likelihoods[first:stop], exact_odds * kind.small_kind_odds, weights)
    if weights[0] > 0.5:  # Instruments that are probably exact are left wholly alone.
        clear(weights)
        weights[0] = 1.0
    kind_variance = 0.0
    for h in range(len(weights)):
        kind_variance += weights[h] * square(kind.sizes[h])
    for i in range(first, stop):
        shrinkage = 0.0
        for h in range(len(weights)):
            shrinkage += weights[h] * dot(mixtures[h], scratch.shrinkages[i]) / dot(mixtures[h], scratch.likelihoods[i])
        variance = cavity_variance(scratch.tableau, state.prior, i) * shrinkage / max(1 - shrinkage, TINY)
        scratch.prior[i] = variance if constants.has_redundancy[i] else kind_variance
        state.kind_sizes[i] = np.sqrt(kind_variance)
    return kind_variance == 0


@compiled_in_place
def update_prior(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> bool:
    """One step of the search for S, in the channels in which it changes much. Returns whether there were any.

    The scratch's tableau must be the evidence blurred by the present S, and it follows the new one.
    """
    sensors = len(scratch.raw)
    _fill_likelihoods(constants, state, scratch)
    sensors_are_exact = _update_kind(constants, state, scratch, constants.sensors, INSTRUMENTS.exact_odds, 0, sensors)
    odds = INSTRUMENTS.exact_odds if sensors_are_exact else 1.0
    _update_kind(constants, state, scratch, constants.inputs, odds, sensors, len(state.prior))
    has_changed = False
    for i in range(len(state.prior)):
        cavity = cavity_variance(scratch.tableau, state.prior, i)
        old_shrinkage = state.prior[i] / (state.prior[i] + cavity)
        new_shrinkage = scratch.prior[i] / (scratch.prior[i] + cavity)
        allowed = INSTRUMENTS.prior_tolerance * max(old_shrinkage, new_shrinkage) + INSTRUMENTS.negligible_blur
        if abs(new_shrinkage - old_shrinkage) > allowed:
            blur(scratch.tableau, i, scratch.prior[i] - state.prior[i], scratch.pivot_row)
            state.prior[i] = scratch.prior[i]
            has_changed = True
    return has_changed
