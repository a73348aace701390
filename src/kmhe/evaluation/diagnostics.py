"""Checks of the theory's assumptions that need only a model's Hankel matrices."""

from typing import NamedTuple

import numpy as np

from kmhe.mhe.condensing import final_gain
from kmhe.mhe.problem import Problem

RANK_TOLERANCE = 1e-3  # relative to the largest singular value


class Rank(NamedTuple):
    found: int
    needed: int


def excitation(problem: Problem, *, with_state: bool) -> Rank:
    """Of [H(u); H(v)], or with the first lifted state on top, as in the paper's Theorem 1."""
    layout, horizon = problem.gram.layout, problem.horizon
    rows = np.concatenate([layout.rows(signal, horizon).ravel() for signal in "uv"])
    if with_state:
        rows = np.concatenate([layout.rows("z", 0)[0], rows])
    squares = np.linalg.eigvalsh(problem.gram.matrix[np.ix_(rows, rows)])
    return Rank(int((squares > RANK_TOLERANCE**2 * squares.max(initial=1e-300)).sum()), len(rows))


def error_decay(problem: Problem) -> float:
    """The factor by which the slowest error shrinks each step, with no bound active; below 1 is stable.

    An error returns through the prior and through the scheduler, which is replaced by its linear fit over the record.
    """
    layout, horizon, gram = problem.gram.layout, problem.horizon, problem.gram.matrix
    gain = final_gain(problem, horizon)
    through_prior = gain[:, -layout.z :]
    if not layout.v:
        return float(np.abs(np.linalg.eigvals(through_prior)).max() ** (1 / horizon))
    causes, v = np.concatenate([layout.rows(signal, 1)[0] for signal in "zu"]), layout.rows("v", 1)[0]
    ridge = 1e-8 * problem.gram.columns * np.eye(len(causes))
    slope = np.linalg.solve(gram[np.ix_(causes, causes)] + ridge, gram[np.ix_(causes, v)])[: layout.z].T
    slope[len(v) - problem.late :] = 0  # The readout sees no estimate.
    through_v = np.split(gain[:, -layout.z - horizon * layout.v : -layout.z], horizon, axis=1)
    recursion = np.eye(horizon * layout.z, k=layout.z)
    recursion[-layout.z :] = np.hstack([block @ slope for block in through_v])
    recursion[-layout.z :, : layout.z] += through_prior
    return float(np.abs(np.linalg.eigvals(recursion)).max())
