"""The problem of `problem.py` written out for cvxpy and SCS: slow, and easy to check against the paper."""

from typing import Any

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError, needs_extra
from kmhe.mhe.problem import Problem, Window

with needs_extra("reference", "The reference solver"):
    import cvxpy as cp


class ReferenceSolver:
    """Solves on `hankel`, the Hankel matrix itself, or else on a square factor with the same Gram matrix."""

    def __init__(self, problem: Problem, hankel: Array | None = None, **options: Any) -> None:
        self._problem = problem
        self._hankel = hankel
        self._options = options or {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 200_000}
        self._programs: dict[int, cp.Problem] = {}
        self._dropped = np.empty(0, bool)

    def solve(self, window: Window) -> Array:
        length = len(window.u)
        dropped = np.isnan(np.concatenate([window.y.ravel(), window.v.ravel()]))
        if not np.array_equal(dropped, self._dropped):
            self._programs = {length: self.program(window)}
            self._dropped = dropped
        program = self._programs[length]
        for name, parameter in program.param_dict.items():
            values = getattr(window, name).ravel()
            parameter.value = values[~np.isnan(values)]
        program.solve(solver=cp.SCS, warm_start=True, **self._options)
        if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise KmheError(f"SCS ended with the status {program.status}. Check the weights and bounds.")
        return np.array(program.var_dict["z"].value)[-1]

    def program(self, window: Window) -> cp.Problem:
        """For windows of this length and with these entries missing. Their values are parameters."""
        problem = self._problem
        layout = problem.gram.layout
        weights = problem.weights
        length = len(window.u)
        hankel = self._hankel if self._hankel is not None else _square_root(problem.gram.shorten(length).matrix)
        h_y, h_z, h_u, h_v = (hankel[layout.rows(signal, length).ravel()] for signal in "yzuv")

        alpha = cp.Variable(hankel.shape[1])
        z = cp.Variable((length + 1, layout.z), name="z")
        pi_z = cp.Variable((length + 1, layout.z))
        prior = cp.Parameter(layout.z, name="prior")
        cost = (
            cp.sum_squares((z[0] - prior) @ np.linalg.cholesky(problem.prior_weight(length)))
            + cp.sum_squares(pi_z @ np.linalg.cholesky(weights.state))
            + weights.alpha * cp.sum_squares(alpha)
        )
        constraints = [h_z @ alpha == cp.vec(z + pi_z, order="C")]

        measured = (
            ("y", h_y, np.kron(np.eye(length + 1), weights.sensor)),
            ("u", h_u, weights.input * np.eye(len(h_u))),
            ("v", h_v, weights.input * np.eye(len(h_v))),
        )
        for name, rows, weight in measured:
            known = ~np.isnan(getattr(window, name).ravel())
            if known.any():
                pi = cp.Variable(len(rows))  # The slack of a missing entry is left free.
                cost += cp.sum_squares(pi @ np.linalg.cholesky(weight))
                constraints.append(rows[known] @ alpha == cp.Parameter(int(known.sum()), name=name) - pi[known])

        low = np.isfinite(problem.lower)
        high = np.isfinite(problem.upper)
        for j in range(length + 1):
            if low.any():
                constraints.append(problem.reconstruction[low] @ z[j] >= problem.lower[low])
            if high.any():
                constraints.append(problem.reconstruction[high] @ z[j] <= problem.upper[high])
        return cp.Problem(cp.Minimize(cost), constraints)


def _square_root(gram: Array) -> Array:
    """A lower triangular L with L·Lᵀ = gram, also where that is singular."""
    values, vectors = np.linalg.eigh(gram)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return np.transpose(np.linalg.qr(root.T, mode="r"))
