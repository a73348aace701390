"""An extended Kalman filter that knows the plant's true equations and noise levels: the limit, rather than a rival.

Its state is the plant's 60 states x, then the log gains a of the 7 influent analysers and g of the 40 sensors:

    x⁺ = F(x, controls, readings·e^(−a)),     y = e^g ∘ sensors_of(x) + noise

The gains start from 0 with the standard deviations that they were drawn with, and may wander.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from benchmarks.estimators import Starter, score
from kmhe.arrays import Array
from kmhe.jit import compiled
from kmhe.mbr import columns
from kmhe.mbr.equations import derivative
from kmhe.mbr.integrator import advance
from kmhe.online.guess import guess_covariance
from kmhe.records.record import Episode, Scaling

_TUNING_ROWS = 672
_STATES = len(columns.COLUMNS.states)
_ANALYSED = np.array(columns.RECORDED_INFLUENT[1:])
_DYNAMIC = _STATES + len(_ANALYSED)  # the entries that x⁺ depends on
_RESPONSE = np.kron(np.eye(columns.TANKS), columns.SENSOR_MATRIX[1:].T)


class GainPrior(NamedTuple):
    sensors: float = 0.0  # the standard deviation of a log gain
    analysers: float = 0.0
    wander: float = 0.0  # the share of its variance that is added in a row


@compiled
def _jacobian(tanks: Array, controls: Array, influent: Array, analysed: Array) -> Array:
    """Of the rates of change of (x, a), with respect to (x, a)."""
    base = np.empty((5, 13))
    moved = np.empty((5, 13))
    jacobian = np.zeros((_DYNAMIC, _DYNAMIC))
    derivative(tanks, controls, influent, base)
    for j in range(_DYNAMIC):
        nudged = tanks.copy()
        feed = influent.copy()
        size = 1e-6
        if j < _STATES:
            size *= abs(tanks[j // 12, j % 12 + 1]) + 1e-2
            nudged[j // 12, j % 12 + 1] += size
        else:
            feed[analysed[j - _STATES]] *= 1 - size
        derivative(nudged, controls, feed, moved)
        for i in range(_STATES):
            jacobian[i, j] = (moved[i // 12, i % 12 + 1] - base[i // 12, i % 12 + 1]) / size
    return jacobian


class _Filter:
    def __init__(self, training: Episode, noise: float, disturbance: float, gains: GainPrior, guess: Array | None):
        reference = columns.REFERENCE_TANKS
        gain_variances = np.repeat([gains.analysers, gains.sensors], [len(_ANALYSED), len(_RESPONSE)]) ** 2
        disturbances = (disturbance * columns.states_of(reference)) ** 2
        self._guess = guess
        self._sensor_noise = np.diag((noise * columns.sensors_of(reference)) ** 2)
        self._process_noise = np.diag(np.append(disturbances, gains.wander * gain_variances))
        self._spread = np.cov(training.states.T)
        self._mean = np.append(training.states.mean(axis=0), np.zeros(len(gain_variances)))
        self._covariance = block_diag(self._spread, np.diag(gain_variances))

    def step(self, y: Array, u_prev: Array | None) -> Array:
        if u_prev is not None:
            self._predict(u_prev)
        gains = np.exp(self._mean[_DYNAMIC:])
        expected = gains * columns.sensors_of(self._tanks())
        rows = np.hstack([gains[:, None] * _RESPONSE, np.zeros((len(y), len(_ANALYSED))), np.diag(expected)])
        self._update(y - expected, rows, self._sensor_noise)
        if u_prev is None and self._guess is not None:  # It weighs the guess by the same rule as kmhe.
            x = self._mean[:_STATES]
            noise = guess_covariance(self._guess - x, self._covariance[:_STATES, :_STATES], x, self._spread)
            self._update(self._guess - x, np.eye(_STATES, len(self._mean)), noise)
        return self._mean[:_STATES].copy()

    def _tanks(self) -> Array:
        tanks = columns.REFERENCE_TANKS.copy()
        tanks[:, 1:] = self._mean[:_STATES].reshape(columns.TANKS, -1)
        return tanks

    def _predict(self, u_prev: Array) -> None:
        controls = u_prev[: len(columns.CONTROLS)].copy()
        influent = columns.REFERENCE_INFLUENT.copy()
        influent[columns.RECORDED_INFLUENT] = u_prev[len(controls) :]
        influent[_ANALYSED] *= np.exp(-self._mean[_STATES:_DYNAMIC])
        tanks = advance(self._tanks(), controls, influent)
        self._mean[:_STATES] = columns.states_of(tanks)
        transition = expm(_jacobian(tanks, controls, influent, _ANALYSED) * columns.SAMPLE_DAYS)
        self._covariance[:_DYNAMIC] = transition @ self._covariance[:_DYNAMIC]
        self._covariance[:, :_DYNAMIC] = self._covariance[:, :_DYNAMIC] @ transition.T
        self._covariance += self._process_noise

    def _update(self, innovation: Array, rows: Array, noise: Array) -> None:
        cross_covariance = rows @ self._covariance
        gain = np.linalg.solve(cross_covariance @ rows.T + noise, cross_covariance).T
        self._mean += gain @ innovation
        self._mean[:_STATES] = np.maximum(self._mean[:_STATES], 0)
        kept = np.eye(len(gain)) - gain @ rows
        self._covariance = kept @ self._covariance @ kept.T + gain @ noise @ gain.T


def extended_kalman(
    training: Episode, validation: Episode, scaling: Scaling, noise: float, gains: GainPrior
) -> tuple[Starter, dict[str, float]]:
    def starter(disturbance: float) -> Starter:
        return lambda guess: _Filter(training, noise, disturbance, gains, guess).step

    def error(disturbance: float) -> float:
        return score(starter(disturbance), [validation.cut(0, _TUNING_ROWS)], scaling.states.std, guess=False).armse[0]

    best = min((1e-5, 1e-4, 1e-3), key=error)
    return starter(best), {"process_noise": best}
