"""The estimation problem, in standardised coordinates, and the interface of its solvers.

    min  ‖ẑ_0 − z̄‖²_P + Σ‖π^z_j‖²_Q + Σ‖π^y_j‖²_R + s·‖π^u‖² + λ·‖α‖²
    s.t. [H_u; H_v]·α = [u; v] − π^u,   H_y·α = y − π^y,   H_z·α = ẑ + π^z,   lower ≤ D·ẑ_j ≤ upper

P includes the paper's λ_z, and λ is its λ_α times the sum of its noise bounds. The input rows are soft, with a large s,
because real inputs are not persistently exciting and hard rows would amplify rounding noise.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.mhe.hankel import Gram


class Weights(NamedTuple):
    guess: Array  # P while the window grows and z̄ is the initial guess, (n_z, n_z)
    prior: Array  # P, (n_z, n_z)
    state: Array  # Q, (n_z, n_z)
    sensor: Array  # R, (n_y, n_y)
    input: float  # s
    alpha: float  # λ


@dataclass(frozen=True)
class Problem:
    gram: Gram
    weights: Weights
    reconstruction: Array  # D, (n_x, n_z)
    lower: Array  # (n_x,), -inf where free
    upper: Array
    late: int = 0  # how many entries, at the end of each v, depend on the readings that follow it

    def __post_init__(self) -> None:
        layout, weights = self.gram.layout, self.weights
        sizes = {"guess": layout.z, "prior": layout.z, "state": layout.z, "sensor": layout.y}
        for name, size in sizes.items():
            matrix = getattr(weights, name)
            if (
                matrix.shape != (size, size)
                or not np.allclose(matrix, matrix.T)
                or np.any(np.linalg.eigvalsh(matrix) <= 0)
            ):
                raise KmheError(f"The {name} weight must be a symmetric, positive definite {size}×{size} matrix.")
        if not (weights.input > 0 and weights.alpha > 0):
            raise KmheError("The weights on the inputs and on α must be positive.")
        if self.gram.matrix.shape != (layout.height(self.horizon),) * 2:
            raise KmheError("The Gram matrix does not fit the horizon.")
        if self.reconstruction.shape != (len(self.lower), layout.z) or not np.all(self.lower <= self.upper):
            raise KmheError("D and the bounds must have one row for each state, and no lower bound above its upper.")

    @property
    def horizon(self) -> int:
        return self.gram.horizon

    @property
    def bounded(self) -> np.ndarray:
        """The states that have a bound."""
        return np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))

    def prior_weight(self, length: int) -> Array:
        return self.weights.prior if length == self.horizon else self.weights.guess


class Window(NamedTuple):
    """What changes between steps, for a window of m steps. NaN in y or v drops that entry's term."""

    y: Array  # (m + 1, n_y)
    u: Array  # (m, n_u)
    v: Array  # (m, n_v)
    prior: Array  # (n_z,)


class Solver(Protocol):
    def solve(self, window: Window) -> Array:
        """The optimal lifted state at the window's end, (n_z,)."""
