"""kmhe's solver on one window at a time, for the tests and benchmarks that compare it with others."""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled, packed
from kmhe.mhe.active_set import Workspace, optimise, workspace_for
from kmhe.mhe.condensing import Condensed, CondensedWindows
from kmhe.mhe.imputation import impute
from kmhe.mhe.problem import Problem, Window


@compiled
def _solve(window: Condensed, work: Workspace, z: Array, x: Array) -> int:
    missing = impute(window.precision, work.theta, work.missing, work.missing_factor, work.missing_vector)
    return optimise(window, work, missing, z, x)


class CondensedSolver:
    def __init__(self, problem: Problem) -> None:
        self._windows = CondensedWindows(problem)
        self.active_bounds = 0  # in the latest solution

    def solve(self, window: Window) -> Array:
        condensed = self._windows[len(window.u)]
        work = workspace_for(condensed)
        work.theta[:] = np.concatenate([block.ravel() for block in window])
        z = np.empty_like(window.prior)
        self.active_bounds = _solve(packed(condensed), packed(work), z, np.empty(condensed.states))
        return z
