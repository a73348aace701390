"""Missing entries of a Gaussian vector θ with mean zero and precision (inverse covariance) Λ.

With m the missing entries and o the observed ones (Bishop, Pattern Recognition and Machine Learning, section 2.3.1),

    E[θ_m | θ_o] = −Λ_mm⁻¹·Λ_mo·θ_o        Cov[θ_m | θ_o] = Λ_mm⁻¹ = (L·Lᵀ)⁻¹

So only a matrix of the size of m has to be factorised, and not again while the same entries are missing.
"""

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import any_nan, dot, extend_cholesky, solve_lower, solve_upper

END = -1  # follows the indices m for which L is kept


def no_missing(size: int) -> Indices:
    """The `missing` for a first call of `impute`."""
    return np.full(size, END, np.int64)


@compiled_in_place
def impute(precision: Array, theta: Array, missing: Indices, factor: Array, scratch: Array) -> int:
    """Replace each NaN in θ by its conditional mean, and return how many there were.

    For θ of shape (n,), `precision` is (n, n) and `scratch` (n,). The indices m are written to the start of `missing`,
    (n,), and L to the leading block of `factor`, (n, n). The next call uses them again, so before one with another
    precision set `missing[0]` to `END`.
    """
    if not any_nan(theta):
        return 0
    count = 0
    kept = 0  # rows of L that still hold
    for i in range(len(theta)):
        if np.isnan(theta[i]):
            theta[i] = 0.0
            if kept == count and missing[count] == i:
                kept += 1
            missing[count] = i
            count += 1
    if count < len(missing):
        missing[count] = END
    for i in range(kept, count):
        extend_cholesky(factor, i, precision[missing[i]], missing)
    values = scratch[:count]
    for i in range(count):
        values[i] = -dot(precision[missing[i]], theta)
    solve_lower(factor, values)
    solve_upper(factor, values)
    for i in range(count):
        theta[missing[i]] = values[i]
    return count


@compiled_in_place
def missing_effect(gain_row: Array, missing: Indices, factor: Array, out: Array) -> None:
    """out = L⁻¹·k_m, after `impute`. Then ‖out‖² is the variance that the missing entries add to the output k·θ."""
    for i in range(len(out)):
        out[i] = gain_row[missing[i]]
    solve_lower(factor, out)
