"""The estimation problem, in standardised coordinates, and the interface of its solvers.

    min  ‖ẑ_0 − z̄‖²_P + Σ‖π^z_j‖²_Q + Σ‖π^y_j‖²_R + s·‖π^u‖² + λ_α·‖α‖²
    s.t. [H_u; H_v]·α = [u; v] − π^u,   H_y·α = y − π^y,   H_z·α = ẑ + π^z,   lower ≤ D·ẑ_j ≤ upper

The unknowns are the window's lifted states ẑ_j, the weights α of the Hankel matrix's columns, and the slacks π. The
prior z̄ is an earlier estimate of ẑ_0.

This is the paper's problem, with its λ_z included in P, and the sum of its noise bounds in λ_α. The slack π^u, with a
large s, is kmhe's own: real inputs are not persistently exciting, and exact rows would amplify rounding noise.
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
    alpha: float  # λ_α


@dataclass(frozen=True)
class Problem:
    gram: Gram
    weights: Weights
    reconstruction: Array  # D, (n_x, n_z)
    lower: Array  # (n_x,), −inf where there is no bound
    upper: Array
    late: int = 0  # how many entries, at the end of each v, depend on the readings that follow it

    def __post_init__(self) -> None:
        layout = self.gram.layout
        weights = self.weights
        for name, matrix, size in (
            ("guess", weights.guess, layout.z),
            ("prior", weights.prior, layout.z),
            ("state", weights.state, layout.z),
            ("sensor", weights.sensor, layout.y),
        ):
            if matrix.shape != (size, size) or not _is_positive_definite(matrix):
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
        """P for a window of `length` steps."""
        return self.weights.prior if length == self.horizon else self.weights.guess


def _is_positive_definite(matrix: Array) -> bool:
    return np.allclose(matrix, matrix.T) and not np.any(np.linalg.eigvalsh(matrix) <= 0)


class Window(NamedTuple):
    """What changes between steps, for a window of m steps. NaN in y or v drops that entry's term."""

    y: Array  # (m + 1, n_y)
    u: Array  # (m, n_u)
    v: Array  # (m, n_v)
    prior: Array  # (n_z,)


class Solver(Protocol):
    def solve(self, window: Window) -> Array:
        """The optimal lifted state at the window's end, (n_z,)."""
