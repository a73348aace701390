"""A Kalman filter on a linear model fitted to the record."""

from itertools import product

import numpy as np

from benchmarks.estimators import Starter, score
from benchmarks.rivals.standardised import Step, in_plant_units
from kmhe.arrays import Array
from kmhe.records.record import Episode, Scaling

_SETTLED_AFTER = 200  # rows; the gain is then kept


def _fit(features: Array, targets: Array, instruments: Array) -> tuple[Array, Array]:
    """Two-stage least squares, and the residuals' covariance. With the features as instruments it is ordinary."""
    explained = instruments @ np.linalg.solve(_gram(instruments), instruments.T @ features)
    coefficients = np.linalg.solve(_gram(explained), explained.T @ targets).astype(float)
    return coefficients.T, np.cov((targets - features @ coefficients).T)


def _gram(rows: Array) -> Array:
    return rows.T @ rows + 1e-6 * len(rows) * np.eye(rows.shape[1])


def _filter(dynamics: Array, response: Array, process: Array, noise: Array, scaling: Scaling) -> Starter:
    states = len(dynamics)
    covariance, gains = 10 * np.eye(states), []
    for _ in range(_SETTLED_AFTER):
        gains.append(np.linalg.solve(response @ covariance @ response.T + noise, response @ covariance).T)
        covariance = (
            dynamics[:, :states] @ (covariance - gains[-1] @ response @ covariance) @ dynamics[:, :states].T + process
        )

    def start(guess: Array) -> Step:
        x, remaining = guess, iter(gains)

        def step(y: Array, u_prev: Array | None) -> Array:
            nonlocal x
            if u_prev is not None:
                x = dynamics @ np.concatenate([x, u_prev])
            x = x + next(remaining, gains[-1]) @ (y - response @ x)
            return x

        return step

    return in_plant_units(start, scaling)


def fitted_kalman(training: Episode, validation: Episode, scaling: Scaling) -> tuple[Starter, dict[str, float]]:
    """Lab noise biases a regression on the states, so a fit with instruments is tried too."""
    u, y, x = scaling.apply(training)
    now, later, candidates = np.hstack([x[1:-1], u[1:-1]]), x[2:], []
    for instrumented in (False, True):
        earlier = np.hstack([x[:-2], u[:-2], u[1:-1], y[:-2]])
        dynamics, process = _fit(now, later, np.hstack([earlier, y[1:-1]]) if instrumented else now)
        response, noise = _fit(x[1:-1], y[1:-1], np.hstack([earlier, later]) if instrumented else x[1:-1])
        for ratio, diagonal in product((0.1, 0.3, 1.0, 3.0, 10.0), (False, True)):
            start = _filter(
                dynamics, response, ratio * process, np.diag(noise.diagonal()) if diagonal else noise, scaling
            )
            error = score(start, [validation], scaling.states.std, guess=False).armse[0]
            candidates.append(
                (error, start, {"instrumented": instrumented, "process_scale": ratio, "diagonal": diagonal})
            )
    return min(candidates, key=lambda candidate: candidate[0])[1:]
