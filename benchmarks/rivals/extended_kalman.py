"""An extended Kalman filter that knows the plant's true equations and noise levels: the limit, rather than a rival."""

import numpy as np
from scipy.linalg import expm

from benchmarks.estimators import Starter, score
from benchmarks.rivals.standardised import Step
from kmhe.arrays import Array
from kmhe.jit import compiled
from kmhe.mbr import columns
from kmhe.mbr.equations import derivative
from kmhe.mbr.integrator import advance
from kmhe.online.guess import guess_covariance
from kmhe.records.record import Episode, Scaling

_TUNING_ROWS = 672


@compiled
def _jacobian(tanks: Array, controls: Array, influent: Array) -> Array:
    base, moved, jacobian = np.empty((5, 13)), np.empty((5, 13)), np.empty((60, 60))
    derivative(tanks, controls, influent, base)
    for j in range(60):
        nudged, size = tanks.copy(), 1e-6 * (abs(tanks[j // 12, j % 12 + 1]) + 1e-2)
        nudged[j // 12, j % 12 + 1] += size
        derivative(nudged, controls, influent, moved)
        for i in range(60):
            jacobian[i, j] = (moved[i // 12, i % 12 + 1] - base[i // 12, i % 12 + 1]) / size
    return jacobian


def _filter(training: Episode, noise: float, disturbance: float) -> Starter:
    reference = columns.REFERENCE_TANKS
    response = np.kron(np.eye(columns.TANKS), columns.SENSOR_MATRIX[1:].T)
    sensor_noise = np.diag((noise * columns.sensors_of(reference)) ** 2)
    process, spread = np.diag((disturbance * columns.states_of(reference)) ** 2), np.cov(training.states.T)
    mean = training.states.mean(axis=0)

    def start(guess: Array | None) -> Step:
        tanks, influent, covariance = reference.copy(), columns.REFERENCE_INFLUENT.copy(), spread
        tanks[:, 1:] = mean.reshape(columns.TANKS, -1)

        def update(miss: Array, rows: Array, noise: Array) -> Array:
            nonlocal covariance
            gain = np.linalg.solve(rows @ covariance @ rows.T + noise, rows @ covariance).T
            x, kept = np.maximum(columns.states_of(tanks) + gain @ miss, 0), np.eye(len(mean)) - gain @ rows
            covariance = kept @ covariance @ kept.T + gain @ noise @ gain.T
            tanks[:, 1:] = x.reshape(columns.TANKS, -1)
            return x

        def step(y: Array, u_prev: Array | None) -> Array:
            nonlocal tanks, covariance
            if u_prev is not None:
                controls, influent[columns.RECORDED_INFLUENT] = u_prev[:4].copy(), u_prev[4:]
                tanks = advance(tanks, controls, influent)
                transition = expm(_jacobian(tanks, controls, influent) * columns.SAMPLE_DAYS)
                covariance = transition @ covariance @ transition.T + process
            x = update(y - columns.sensors_of(tanks), response, sensor_noise)
            if u_prev is None and guess is not None:  # It weighs the guess by the same rule as kmhe.
                x = update(guess - x, np.eye(len(x)), guess_covariance(guess - x, covariance, x, spread))
            return x

        return step

    return start


def extended_kalman(
    training: Episode, validation: Episode, scaling: Scaling, noise: float
) -> tuple[Starter, dict[str, float]]:
    def error(disturbance: float) -> float:
        start = _filter(training, noise, disturbance)
        return score(start, [validation.cut(0, _TUNING_ROWS)], scaling.states.std, guess=False).armse[0]

    best = min((1e-5, 1e-4, 1e-3), key=error)
    return _filter(training, noise, best), {"process_noise": best}
