"""How far the filters have left what training saw, and what a regression is still trusted with there.

    novelty = Σ_j ρ_j·(distance of filter j from its training range / its standard deviation)²
    output ← output / (1 + caution·novelty)               outputs are centred, so 0 is the training mean

The relevances ρ of an output add up to 1. The slow filters make a reading novel that training saw only for moments, as
when a probe fails to a value that a storm once gave. The rule is kmhe's own, and `kmhe.fitting.fallback` fits it.
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, clear


class Fallback(NamedTuple):
    ranges: Array  # (2, filters) the low and high of each of the flattened filters
    weights: Array  # (filters, outputs) ρ over the filter's variance
    caution: Array  # (outputs,)

    def check(self) -> None:
        is_finite = all(np.isfinite(part).all() for part in self)
        if not (is_finite and (self.weights >= 0).all() and (self.caution >= 0).all()):
            raise ValueError("the readout's fallback makes no sense")


NO_FALLBACK = Fallback(ranges=np.zeros((2, 0)), weights=np.zeros((0, 0)), caution=np.zeros(0))


@compiled_in_place
def fall_back(fallback: Fallback, filters: Array, novelty: Array, out: Array) -> None:
    """Fill `novelty`, (outputs,), and move `out` towards 0."""
    clear(novelty)
    for j in range(len(fallback.weights)):
        value = filters.flat[j]
        distance = max(fallback.ranges[0, j] - value, value - fallback.ranges[1, j])
        if distance > 0:
            add_scaled(novelty, distance * distance, fallback.weights[j])
    for i in range(len(fallback.caution)):
        out[i] /= 1 + fallback.caution[i] * novelty[i]
