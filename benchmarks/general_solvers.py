"""General QP solvers, given the best form of the problem: condensed to the bounded states, set up once, warm-started.

With d the states' distance from the free optimum K·θ and C their covariance, it is min ½·dᵀ·C⁻¹·d within a box.
"""

import daqp
import numpy as np
import osqp
from scipy import sparse

from kmhe.arrays import Array
from kmhe.mhe.problem import Window
from kmhe.online.fitted import Fitted

_NO_BOUND = 1e30


class _BoxSolver:
    def __init__(self, model: Fitted) -> None:
        window, self._lifted = model.windows.full, model.problem.gram.layout.z
        states = slice(self._lifted, None)
        self._gain, self._lower = window.gain, window.lower[states]
        self._upper = np.full(len(self._lower), _NO_BOUND)
        hessian = np.linalg.inv(window.covariance[states, states])
        self._to_lifted = window.covariance[: self._lifted, states] @ hessian
        self._set_up((hessian + hessian.T) / (2 * hessian.diagonal().mean()))

    def solve(self, window: Window) -> Array:
        free = self._gain @ np.concatenate([block.ravel() for block in window])
        return free[: self._lifted] + self._to_lifted @ self._distance(self._lower - free[self._lifted :])


class Daqp(_BoxSolver):
    def _set_up(self, hessian: Array) -> None:
        self._solver = daqp.Model()
        self._solver.setup(hessian, np.zeros(len(hessian)), np.empty((0, len(hessian))), self._upper, -self._upper)
        self._solver.settings = {"primal_tol": 1e-9}

    def _distance(self, lower: Array) -> Array:
        self._solver.update(bupper=self._upper, blower=lower)
        return self._solver.solve()[0]


class Osqp(_BoxSolver):
    def _set_up(self, hessian: Array) -> None:
        self._solver, box = osqp.OSQP(), sparse.identity(len(hessian), format="csc")
        matrix = sparse.triu(hessian, format="csc")
        self._solver.setup(
            matrix, np.zeros(len(hessian)), box, -self._upper, self._upper, verbose=False, eps_abs=1e-7, eps_rel=1e-7
        )

    def _distance(self, lower: Array) -> Array:
        self._solver.update(l=lower)
        return self._solver.solve(raise_error=False).x
