"""Where the theory is exact, so is the estimator."""

import numpy as np
import pytest
from systems import linear_run, unscaled_model

from benchmarks.condensed_solver import CondensedSolver
from kmhe.mhe.hankel import Lifted, gram_of, hankel_blocks, layout_of
from kmhe.mhe.lift import Lift
from kmhe.mhe.problem import Problem, Window
from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.engine import Engine
from kmhe.scoring import step_errors

HORIZON = 4


def linear_system(rows, seed, noise=0.0):
    episode, x = linear_run(rows, seed, noise)
    return Lift.identity(3)(episode), x


def koopman_example(rows, seed, noise=0.0):
    """The paper's Remark 2: z = (x₁, x₂, x₁²) and p = (z, u), with both states measured."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (rows, 2))
    u = np.empty((rows, 1))
    for k in range(rows):
        u[k] = rng.uniform(-1, 1) - x[k, 0]  # keeps x₁ bounded
        if k + 1 < rows:
            x[k + 1] = x[k, 0] + u[k, 0], x[k, 1] - x[k, 0] ** 2 + x[k, 0] ** 2 * u[k, 0]
    y, seen = x + noise * rng.normal(size=(2, *x.shape))
    z = np.column_stack([seen, seen[:, 0] ** 2])
    return Lifted(y, z, u, schedule(z, u)), x


def schedule(z, u):
    return np.concatenate([z, u], axis=-1) * u


SYSTEMS = pytest.mark.parametrize("system", [linear_system, koopman_example])


def closed_loop_errors(system, noise):
    """From a wrong guess, with the scheduler fed the estimates."""
    gram = gram_of([system(12, seed, noise)[0] for seed in range(100)], HORIZON)
    online, truth = system(60, 999, noise)
    slack = max(noise**2, 1e-9)
    free = np.full(truth.shape[1], np.inf)
    weights = NoiseVariances(HORIZON, 100 * slack, 10 * slack, slack, slack, slack).weights(gram)
    solver = CondensedSolver(Problem(gram, weights, np.eye(len(free), 3), -free, free))
    guess = online.z[0] + [1.0, -2.0, 3.0]
    z = np.empty((60, 3))
    v = np.empty_like(online.v)
    for k in range(60):
        first = max(k - HORIZON, 0)
        z[k] = solver.solve(
            Window(online.y[first : k + 1], online.u[first:k], v[first:k], guess if k < HORIZON else z[first])
        )
        v[k] = schedule(z[k], online.u[k])[: v.shape[1]] if v.shape[1] else []
    return step_errors(z[:, : len(free)], truth)


@SYSTEMS
def test_the_trajectory_representation_is_exact(system):
    record = system(200, 0)[0]
    other = system(30, 1)[0]
    hankel, windows = (np.hstack(list(hankel_blocks(lifted, HORIZON))) for lifted in (record, other))
    layout = layout_of(record)
    given = np.concatenate([layout.rows(signal, HORIZON).ravel() for signal in "uvy"])
    alpha = np.linalg.lstsq(hankel[given], windows[given], rcond=1e-12)[0]
    np.testing.assert_allclose(hankel @ alpha, windows, atol=1e-8)


@SYSTEMS
def test_converges_from_a_wrong_guess(system):
    errors = closed_loop_errors(system, 0.0)
    assert errors[0] > 1e-3 and errors[-10:].max() < 1e-5


@SYSTEMS
def test_the_error_shrinks_with_the_noise(system):
    levels = np.array([1e-1, 1e-2, 1e-3])
    worst = np.array([closed_loop_errors(system, noise)[20:].max() for noise in levels])
    assert (worst < 6 * levels).all() and (np.diff(worst) < 0).all()


def test_the_running_estimator_converges_too():
    model = unscaled_model([linear_run(300, 0)[0]], NoiseVariances(3, *[1e-9] * 5))
    online, truth = linear_run(80, 1)
    errors = step_errors(Engine(model, [5, -5, 5]).run(online.inputs, online.sensors).x, truth)
    assert errors[0] > 1 and errors[-10:].max() < 1e-5
