"""The condensed solver against cvxpy with SCS on the Hankel matrix itself."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.condensed_solver import CondensedSolver
from kmhe.mbr.simulation import simulate
from kmhe.mhe.hankel import Lifted, gram_of, hankel_blocks
from kmhe.mhe.problem import Problem, Weights, Window
from kmhe.mhe.reference import ReferenceSolver
from kmhe.mhe.tuning import PaperWeights
from kmhe.records.record import Scaling
from kmhe.training.paper import PaperModule
from kmhe.training.settings import PaperSettings


def positive_definite(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + np.eye(size)


def random_problem(rng):
    n_y, n_x, n_u, n_v, horizon = rng.integers([1, 1, 0, 0, 1], [4, 5, 4, 3, 5])
    sizes = (n_y, n_x + rng.integers(3), n_u, n_v)
    record = Lifted(*(rng.normal(size=(90, size)).cumsum(axis=0) / 4 for size in sizes))
    if n_u > 1:
        record.u[:, 1] = 2 * record.u[:, 0]  # not persistently exciting
    weights = Weights(*(positive_definite(rng, size) for size in (*[sizes[1]] * 3, n_y)), 100.0, rng.uniform(1, 50))
    lower, upper = np.where(rng.random((2, n_x)) < 0.8, rng.uniform(0, 0.3, (2, n_x)), np.inf) * [[-1], [1]]
    problem = Problem(gram_of([record], int(horizon)), weights, rng.normal(size=(n_x, sizes[1])), lower, upper)
    return problem, np.hstack(list(hankel_blocks(record, horizon)))


@pytest.mark.parametrize("case", ["free", "bounded", "bounded with missing sensors"])
def test_random_problems_at_every_window_length(case):
    active = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        problem, hankel = random_problem(rng)
        if case == "free":
            problem = replace(problem, lower=problem.lower - np.inf, upper=problem.upper + np.inf)
        fast = CondensedSolver(problem)
        reference = ReferenceSolver(problem, hankel)
        n = problem.gram.layout
        for length in range(problem.horizon + 1):
            window = Window(*(rng.normal(size=s) for s in ((length + 1, n.y), (length, n.u), (length, n.v), n.z)))
            if "missing" in case:
                window.y[rng.random(window.y.shape) < 0.4] = np.nan
            np.testing.assert_allclose(fast.solve(window), reference.solve(window), atol=1e-6, rtol=0)
            active.append(fast.active_bounds)
    if case == "free":
        assert set(active) == {0}
    else:
        assert min(active) >= 0 and np.median(active) >= 2


@pytest.fixture(scope="module")
def paper_size():
    """The plant's own record under untrained networks: N 5, n_z 80, T 1,344."""
    record = simulate(steps=1344, seed=5).recorded
    scaling = Scaling.of([record])
    torch.manual_seed(0)
    lift = PaperModule(PaperSettings(), scaling.apply(record).cut(0, 50)).export()
    lifted = lift(scaling.apply(record))
    online = lift(scaling.apply(simulate(steps=200, seed=6).recorded))
    gram = gram_of([lifted], 5)
    free = np.full(60, np.inf)
    problem = Problem(gram, PaperWeights().weights(gram), lift.reconstruction, -free, free)
    return problem, np.hstack(list(hankel_blocks(lifted, 5))), online


@pytest.mark.parametrize("length", range(6))
def test_the_papers_size(paper_size, length):
    problem, hankel, online = paper_size
    rows = slice(100, 100 + length)
    window = Window(online.y[100 : 101 + length].copy(), online.u[rows], online.v[rows], online.z[100])
    free = CondensedSolver(problem).solve(window)
    np.testing.assert_allclose(free, ReferenceSolver(problem, hankel).solve(window), atol=1e-6, rtol=0)

    # Bounds that cut off the free optimum, and a dead sensor.
    problem = replace(problem, lower=problem.reconstruction @ free + np.where(np.arange(60) % 10, -1.0, 0.02))
    window.y[:, 7] = np.nan
    fast = CondensedSolver(problem)
    np.testing.assert_allclose(fast.solve(window), ReferenceSolver(problem, hankel).solve(window), atol=1e-6, rtol=0)
    assert fast.active_bounds >= 4


def test_the_gram_matrix_skips_gaps_and_spans_blocks():
    rng = np.random.default_rng(0)
    episodes = [Lifted(*(rng.normal(size=(rows, n)) for n in (1, 2, 1, 1))) for rows in (5000, 2, 30)]
    episodes[0].z[4096] = np.nan
    columns = [np.hstack(e)[k : k + 3].ravel()[:-2] for e in episodes for k in range(len(e.y) - 2)]
    columns = np.array([column for column in columns if np.isfinite(column).all()])
    gram = gram_of(episodes, 2)
    assert gram.columns == 4998 - 3 + 28
    np.testing.assert_allclose(gram.matrix, columns.T @ columns, atol=1e-9)
