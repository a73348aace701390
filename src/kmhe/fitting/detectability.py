"""What the sensors can reveal of the states, judged on a linear model that is fitted to the record:

    x(k + 1) = A·x(k) + B·u(k) + w,   w ~ N(0, Q)          y(k + 1) = C·x(k + 1) + E·u(k) + e,   e ~ N(0, R)

The information J, (n_x, n_x), that the readings of some rows give on the state in the first of them, is that of a
backward information filter (Fraser and Potter, "The optimum linear smoother as a combination of two optimum linear
filters", 1969):

    J ← Cᵀ·R⁻¹·C + Aᵀ·(I + J·Q)⁻¹·J·A

With Σ the states' covariance in the record, (I + Σ·J)⁻¹·Σ is what remains of it after those readings. A state is hidden
if most of its variance remains. The pair (A, C) is detectable if every lasting mode of A, at its usual size, shows
above the noise. Those two tests are kmhe's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.ridge import solve_ridge
from kmhe.online.details import Detectability, Mode
from kmhe.records.record import Episode, join_with_gaps


@dataclass(frozen=True)
class DetectabilitySettings:
    """Every value was chosen. They change what a model says of itself, and no estimate."""

    watched_rows: int = 20  # whose readings count
    hidden_share: float = 0.8  # of a state's variance; if more remains, the state is hidden
    lasting_rate: float = 0.99  # the size of an eigenvalue from which a mode cannot be told from one that never decays
    noise_floor: float = 1e-4  # added to the diagonal of R, in standardised units
    ridge_per_row: float = 1e-6  # the penalty of both regressions


SETTINGS = DetectabilitySettings()


def detectability(episodes: Sequence[Episode], names: tuple[str, ...]) -> Detectability:
    """For standardised, complete episodes. `names` are those of the states."""
    u, y, x = join_with_gaps(episodes)
    now = np.flatnonzero(np.isfinite(x[:-1, 0]) & np.isfinite(x[1:, 0]))
    transition, process_noise = _regress_on_states(x[now + 1], x[now], u[now])
    response, sensor_noise = _regress_on_states(y[now + 1], x[now + 1], u[now])
    information = _backward_information(transition, process_noise, response, sensor_noise)

    covariance = np.atleast_2d(np.cov(x[now].T))
    remaining = np.linalg.solve(np.eye(len(names)) + covariance @ information, covariance)
    is_varying = covariance.diagonal() > 1e-12
    is_hidden = is_varying & (remaining.diagonal() > SETTINGS.hidden_share * covariance.diagonal())

    eigenvalues, modes = np.linalg.eig(transition)
    is_lasting = np.abs(eigenvalues) >= SETTINGS.lasting_rate
    is_unseen = is_lasting & (_signal_to_noise(modes, covariance, information) < 1)
    main_states = np.abs(modes).argmax(axis=0)
    unseen = [Mode(float(abs(eigenvalues[mode])), names[main_states[mode]]) for mode in np.flatnonzero(is_unseen)]
    return Detectability(
        hidden_states=tuple(compress(names, is_hidden)),
        lasting_modes=int(is_lasting.sum()),
        unseen_modes=tuple(unseen),
    )


def _regress_on_states(targets: Array, states: Array, inputs: Array) -> tuple[Array, Array]:
    """Regress on the states, the inputs and 1. Returns the states' coefficients, and the residuals' covariance."""
    rows = len(states)
    regressors = np.hstack([states, inputs, np.ones((rows, 1))])
    coefficients = solve_ridge(regressors.T @ regressors, regressors.T @ targets, SETTINGS.ridge_per_row * rows)
    residuals = targets - regressors @ coefficients
    return coefficients[: states.shape[1]].T, residuals.T @ residuals / rows


def _backward_information(transition: Array, process_noise: Array, response: Array, sensor_noise: Array) -> Array:
    """J, from A, Q, C and R."""
    floored_noise = sensor_noise + SETTINGS.noise_floor * np.eye(len(sensor_noise))
    of_one_row = response.T @ np.linalg.solve(floored_noise, response)
    information = of_one_row
    for _ in range(SETTINGS.watched_rows - 1):
        through_noise = np.linalg.solve(np.eye(len(transition)) + information @ process_noise, information)
        information = of_one_row + transition.T @ through_noise @ transition
    return information


def _signal_to_noise(modes: Array, covariance: Array, information: Array) -> Array:
    """For each mode, a column of `modes`: its variance in the record, times the information on it."""
    coordinates = np.linalg.pinv(modes)
    variances = np.einsum("ij,jk,ik->i", coordinates, covariance, coordinates.conj()).real
    return variances * np.einsum("ji,jk,ki->i", modes.conj(), information, modes).real
