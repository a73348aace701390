"""Checks of the theory's assumptions that need only a model's Hankel matrices. The notation is that of `mhe.problem`.

Excitation. The data must be persistently exciting: H_u must have full row rank, and for the paper's Theorem 1 it must
keep it with H_v and the first lifted state stacked on it.

Stability (kmhe's own check). With no bound active, the estimate at the end of a window of N steps is linear in the
window's data. Earlier estimates enter it as the prior z̄, and through the scheduled inputs v. With the scheduler
replaced by its linear fit over the record, v ≈ S·z + T·u, the estimation error e obeys

    e_k = G_prior·e_{k−N} + Σ_j G_{v,j}·S·e_{k−N+j},   j = 0 … N−1

where the G are the blocks of the estimator's gain. It decays if the spectral radius of the companion matrix is below 1.
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.settings import SETTINGS
from kmhe.mhe.condensing import final_gain
from kmhe.mhe.problem import Problem


class Rank(NamedTuple):
    found: int
    needed: int


def excitation(problem: Problem, *, with_state: bool) -> Rank:
    """The rank of H_u, or of [H_u; H_v] with the first lifted state on top."""
    layout = problem.gram.layout
    rows = np.concatenate([layout.rows(signal, problem.horizon).ravel() for signal in ("uv" if with_state else "u")])
    if with_state:
        rows = np.concatenate([layout.rows("z", 0)[0], rows])
    squared_singular_values = np.linalg.eigvalsh(problem.gram.matrix[np.ix_(rows, rows)])
    threshold = SETTINGS.rank_tolerance**2 * squared_singular_values.max(initial=1e-300)
    return Rank(int((squared_singular_values > threshold).sum()), len(rows))


def error_decay(problem: Problem) -> float:
    """The factor by which the slowest error shrinks in each step. Below 1 is stable."""
    n_z = problem.gram.layout.z
    n_v = problem.gram.layout.v
    horizon = problem.horizon
    gain = final_gain(problem, horizon)  # its last columns are those of v, then those of the prior
    prior_gain = gain[:, -n_z:]
    if not n_v:
        return _spectral_radius(prior_gain) ** (1 / horizon)

    slope = _scheduler_slope(problem)
    v_gains = np.split(gain[:, -n_z - horizon * n_v : -n_z], horizon, axis=1)
    companion = np.eye(horizon * n_z, k=n_z)
    companion[-n_z:] = np.hstack([v_gain @ slope for v_gain in v_gains])
    companion[-n_z:, :n_z] += prior_gain
    return _spectral_radius(companion)


def _scheduler_slope(problem: Problem) -> Array:
    """S, (n_v, n_z), from the least-squares fit of v on z and u."""
    layout = problem.gram.layout
    gram = problem.gram.matrix
    regressors = np.concatenate([layout.rows(signal, 1)[0] for signal in "zu"])
    targets = layout.rows("v", 1)[0]
    ridge = SETTINGS.scheduler_ridge * problem.gram.columns * np.eye(len(regressors))
    coefficients = np.linalg.solve(gram[np.ix_(regressors, regressors)] + ridge, gram[np.ix_(regressors, targets)])
    slope = coefficients[: layout.z].T
    slope[layout.v - problem.late :] = 0  # These entries are computed from readings, not from estimates.
    return slope


def _spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
