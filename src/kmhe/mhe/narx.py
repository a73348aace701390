"""Cubic NARX models that run free, on their own outputs a and the channels c of the filter bank:

    s_k = [1, a_{k−1} … a_{k−p}, c_k … c_{k−p}]             the variables
    a_k = clamp(Σ_m w_m·s[i_m]·s[j_m]·s[l_m])               a factor of 1 makes a monomial of lower degree

Source: Billings (2013), Nonlinear System Identification, chapter 3. `kmhe.fitting.narx` fits them.
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices, are_indices
from kmhe.jit import compiled, compiled_in_place
from kmhe.mhe.algebra import clamp, clear, copy
from kmhe.mhe.bank import PRESENT, Bank


class Narx(NamedTuple):
    order: int  # p
    factors: Indices  # (monomials, 3) i, j and l
    weights: Array  # (models, monomials) w
    limits: Array  # (models, 2) the low and high of a
    shares: Array  # (models,) each model adds its a times this
    targets: Indices  # (models,) to this output

    def variables(self, channels: int) -> int:
        return 1 + self.order + (self.order + 1) * channels

    def check(self, bank: Bank, outputs: int) -> None:
        has_order = min(len(self.targets), 1) <= self.order <= bank.lags
        has_variables = has_order and are_indices(self.factors, self.variables(bank.shape[1]))
        is_finite = all(np.isfinite(part).all() for part in self)
        if not (has_variables and is_finite and are_indices(self.targets, outputs)):
            raise ValueError("the readout's NARX models make no sense")


NO_NARX = Narx(
    order=0,
    factors=np.zeros((0, 3), np.int64),
    weights=np.zeros((0, 0)),
    limits=np.zeros((0, 2)),
    shares=np.zeros(0),
    targets=np.zeros(0, np.int64),
)


@compiled_in_place
def advance_narx(narx: Narx, filters: Array, past: Array, variables: Array, is_first: bool) -> None:
    """Put a_k at the front of `past`, (models, p). An episode starts at rest at 0, which is the states' mean."""
    order = narx.order
    channels = filters.shape[1]
    for model in range(len(past)):
        outputs = past[model]
        if is_first:
            clear(outputs)
        variables[0] = 1.0
        copy(outputs, variables[1:])
        for lag in range(order + 1):
            copy(filters[PRESENT + lag], variables[1 + order + lag * channels :])
        total = 0.0
        for m in range(len(narx.factors)):
            factors = narx.factors[m]
            total += narx.weights[model, m] * variables[factors[0]] * variables[factors[1]] * variables[factors[2]]
        copy(variables[1:order], outputs[1:])
        outputs[0] = clamp(total, narx.limits[model, 0], narx.limits[model, 1])


@compiled
def run_free(narx: Narx, filters: Array, is_first: np.ndarray, past: Array, variables: Array, out: Array) -> None:
    """The first model's a in each row. `filters` is (rows, filters, channels), and needs the lags up to p."""
    for k in range(len(out)):
        advance_narx(narx, filters[k], past, variables, is_first[k])
        out[k] = past[0, 0]
