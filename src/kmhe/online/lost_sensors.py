"""What the filter bank takes for a sensor that stays missing.

The bank fills in a reading under c_k = A·c_(k−1) + e, e ~ N(0, Λ⁻¹), and takes the row before as known
(`mhe/bank.py`). If that row was filled in too, its error δ feeds on itself and can run away. So δ is estimated along
with the missing readings, as a Kalman filter with a steady gain would. With δ ~ N(0, J⁻¹) and r = c_k − A·ĉ_(k−1),
the precision of (δ, r) is

    ⎡ J + Aᵀ·Λ·A   −Aᵀ·Λ ⎤
    ⎣ −Λ·A           Λ   ⎦

J is diagonal. J_i is the information that the filter settles at while channel i alone is missing: the fixed point of

    J_i ← Λ_ii − (Λ·A)_ii² / (J_i + (Aᵀ·Λ·A)_ii)
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import clamp, dot
from kmhe.mhe.bank import PRESENT, Bank, BankState
from kmhe.mhe.imputation import impute, no_missing

_ITERATIONS = 200  # towards the fixed point


class LostScratch(NamedTuple):
    joint: Array  # (2·channels,) δ, then r
    missing: Indices
    factor: Array
    vector: Array


def lost_precision(bank: Bank) -> Array:
    """(2·channels, 2·channels) of (δ, r)."""
    cross = bank.precision @ bank.transition
    through_next = bank.transition.T @ cross
    information = bank.precision.diagonal()
    for _ in range(_ITERATIONS):
        information = bank.precision.diagonal() - cross.diagonal() ** 2 / (information + through_next.diagonal())
    return np.block([[np.diag(information) + through_next, -cross.T], [-cross, bank.precision]])


def lost_scratch(precision: Array) -> LostScratch:
    size = len(precision)
    return LostScratch(np.zeros(size), no_missing(size), np.zeros((size, size)), np.zeros(size))


@compiled_in_place
def fill_lost_sensors(
    bank: Bank, precision: Array, cycles: Indices, y_before: Array, state: BankState, scratch: LostScratch
) -> None:
    """Fill the NaN in `state.row`, if a sensor is missing as in the row before. A slow sensor is not lost by that."""
    row = state.row
    lost = 0
    for i in range(len(y_before)):
        lost += np.isnan(row[i]) & np.isnan(y_before[i]) & (cycles[i] == 1)
    if not lost:
        return
    errors = scratch.joint[: len(row)]
    residuals = scratch.joint[len(row) :]
    for i in range(len(row)):
        is_lost = i < len(y_before) and np.isnan(row[i]) and np.isnan(y_before[i]) and cycles[i] == 1
        errors[i] = np.nan if is_lost else 0.0
        state.predicted[i] = dot(bank.transition[i], state.filters[PRESENT])
        residuals[i] = row[i] - state.predicted[i]
    impute(precision, scratch.joint, scratch.missing, scratch.factor, scratch.vector)
    for i in range(len(row)):
        if np.isnan(row[i]):
            row[i] = clamp(state.predicted[i] + residuals[i], bank.limits[0, i], bank.limits[1, i])
