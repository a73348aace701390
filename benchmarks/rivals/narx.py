"""A polynomial NARX model of one state, which runs free: it feeds on its own estimates, never on lab values.

    x_k = wᵀ·m(x_{k−1} … x_{k−p}, c_k … c_{k−p})        c: the readings;  m: monomials up to a degree

w comes from ridge regression on one-step errors (Billings 2013, Nonlinear System Identification, chapter 3).
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numba
import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.ridge import solve_ridge

_MOST_MONOMIALS = 300


@dataclass(frozen=True, eq=False)
class Narx:
    lagged_readings: list[Array]  # (rows, channels) at the lags 0 to p
    starts: np.ndarray  # (rows,) where a run begins
    degree: int
    penalty: float  # for each row

    def __call__(self, targets: Array, rows: Indices) -> Array:
        """Learn from the targets in these rows, and estimate all rows. Sparse targets are joined by straight lines."""
        order = len(self.lagged_readings) - 1
        every_row = np.arange(len(targets))
        x = np.interp(every_row, rows, targets[rows])
        spacing = np.diff(rows)
        longest = 2 * np.median(spacing)
        is_known = np.zeros(len(x), bool)
        for first, length in zip(rows[:-1], spacing, strict=True):
            is_known[first : first + length + 1] |= length <= longest
        usable = is_known & ~self.starts
        is_fitted = np.all([usable, *(np.roll(usable, lag) for lag in range(1, order + 1))], axis=0)

        signals = np.column_stack([*self.lagged_readings, np.ones(len(x))])
        variables = np.column_stack([*(np.roll(x, lag) for lag in range(1, order + 1)), signals])[is_fitted]
        monomials = self._monomials(order, variables.shape[1])
        design = variables[:, monomials[:, 0]]
        for factor in monomials.T[1:]:
            design = design * variables[:, factor]
        weights = solve_ridge(design.T @ design, design.T @ x[is_fitted], self.penalty * max(len(design), 1))
        low, high = targets[rows].min(), targets[rows].max()
        margin = (high - low) / 2
        return _run_free(weights, monomials, signals, self.starts, order, low - margin, high + margin)

    def _monomials(self, order: int, variables: int) -> Indices:
        """(n, degree) the factors of each. With too many variables, only the newest ones enter products."""
        one = variables - 1
        channels = self.lagged_readings[0].shape[1]
        choices = (list(range(one)), [0, *range(order, order + channels)], [0])
        factors = next(each for each in choices if comb(len(each) + self.degree, self.degree) <= _MOST_MONOMIALS)
        linear = [(variable, *[one] * (self.degree - 1)) for variable in range(variables)]
        return np.array(sorted({*linear, *combinations_with_replacement([*factors, one], self.degree)}))


@numba.njit
def _run_free(
    weights: Array, monomials: Indices, signals: Array, starts: np.ndarray, order: int, low: float, high: float
) -> Array:
    x = np.empty(len(signals))
    variables = np.zeros(order + signals.shape[1])
    for k in range(len(x)):
        if starts[k]:
            variables[:order] = 0.0
        variables[order:] = signals[k]
        total = 0.0
        for term in range(len(weights)):
            value = weights[term]
            for factor in monomials[term]:
                value *= variables[factor]
            total += value
        x[k] = min(max(total, low), high)
        for lag in range(order - 1, 0, -1):
            variables[lag] = variables[lag - 1]
        variables[0] = x[k]
    return x
