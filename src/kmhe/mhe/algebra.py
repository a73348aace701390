"""Small dense linear algebra, compiled: at these sizes a BLAS call costs as much as the work, and may start threads."""

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.settings import SETTINGS

EXP_RANGE = 24.0  # `exp_of_minus` is accurate for |x| up to this


@compiled_in_place
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled_in_place
def square(x: float) -> float:
    """Compiled, x**2 is a loop, which keeps the loop around it from vectorising."""
    return x * x


@compiled_in_place
def clamp(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)


@compiled_in_place
def exp_of_minus(x: float) -> float:
    """e^(−x) to 1e-7, as the 64th power of a Taylor series of e^(−x/64). Unlike a call to exp, it vectorises."""
    t = x * (-1 / 64)
    e = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720 + t * (1 / 5040)))))))
    eighth_power = square(square(square(e)))
    return square(square(square(eighth_power)))


@compiled_in_place
def any_nonzero(values: np.ndarray) -> bool:
    found = False
    for i in range(len(values)):  # With no early exit, it vectorises.
        found |= values[i] != 0
    return found


@compiled_in_place
def any_nan(values: Array) -> bool:
    found = False
    for i in range(len(values)):
        found |= np.isnan(values[i])
    return found


@compiled_in_place
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy front to back, so that it also shifts an array towards its start."""
    for i in range(len(source)):
        target[i] = source[i]


@compiled_in_place
def clear(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = 0.0


@compiled_in_place
def add_scaled(target: Array, factor: float, source: np.ndarray) -> None:
    """target ← target + factor·source."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@compiled_in_place
def solve_lower(factor: Array, vector: Array) -> None:
    """vector ← L⁻¹·vector, where L is the lower triangle of the leading block of `factor`."""
    for row in range(len(vector)):
        total = vector[row]
        for i in range(row):
            total -= factor[row, i] * vector[i]
        vector[row] = total / factor[row, row]


@compiled_in_place
def solve_upper(factor: Array, vector: Array) -> None:
    """vector ← L⁻ᵀ·vector."""
    for row in range(len(vector) - 1, -1, -1):
        value = vector[row] / factor[row, row]
        vector[row] = value
        for i in range(row):
            vector[i] -= value * factor[row, i]


@compiled_in_place
def extend_cholesky(factor: Array, row: int, matrix_row: Array, chosen: Indices) -> float:
    """Fill one row of the Cholesky factor of M[chosen][:, chosen], given the rows above. Returns its squared pivot.

    `matrix_row` is M[chosen[row]].
    """
    for i in range(row):
        factor[row, i] = matrix_row[chosen[i]]
    new = factor[row, :row]
    solve_lower(factor, new)
    diagonal = matrix_row[chosen[row]]
    pivot = max(diagonal - dot(new, new), SETTINGS.min_relative_pivot * abs(diagonal), 1e-300)
    factor[row, row] = np.sqrt(pivot)
    return pivot
