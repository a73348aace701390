"""What the sensors can reveal, judged on a fitted linear model: x⁺ = A·x + B·u and y = C·x + E·u + noise."""

from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.online.details import Detectability, Mode
from kmhe.records.record import Episode, joined_with_gaps

_WATCHED_ROWS = 20
_LASTING = 0.99  # a mode this slow cannot be told from one that never decays
_HIDDEN_SHARE = 0.8
_NOISE_FLOOR = 1e-4


def _regression(features: Array, targets: Array) -> tuple[Array, Array]:
    """Coefficients, and the covariance of the residuals."""
    features = np.pad(features, ((0, 0), (0, 1)), constant_values=1)
    ridge = 1e-6 * len(features) * np.eye(features.shape[1])
    coefficients: Array = np.asarray(np.linalg.solve(features.T @ features + ridge, features.T @ targets), float)
    residuals = targets - features @ coefficients
    return coefficients.T, residuals.T @ residuals / len(residuals)


def detectability(episodes: Sequence[Episode], names: tuple[str, ...]) -> Detectability:
    """For standardised, complete episodes.

    A state is hidden if watching the sensors for 20 rows leaves over 80% of its variance. The pair (A, C) is
    detectable if, in that time, every lasting mode of its usual size shows above the sensors' noise.
    """
    u, y, x = joined_with_gaps(episodes)
    now = np.flatnonzero(np.isfinite(x[:-1, 0]) & np.isfinite(x[1:, 0]))
    states = len(names)
    transition, disturbance = _regression(np.hstack([x[now], u[now]]), x[now + 1])
    response, noise = _regression(np.hstack([x[now + 1], u[now]]), y[now + 1])
    transition, response = transition[:, :states], response[:, :states]
    information = of_one_row = response.T @ np.linalg.solve(noise + _NOISE_FLOOR * np.eye(len(noise)), response)
    for _ in range(_WATCHED_ROWS - 1):  # A backward information filter: what later rows tell of the first state.
        blurred = np.linalg.solve(np.eye(states) + information @ disturbance, information)
        information = of_one_row + transition.T @ blurred @ transition

    spread = np.atleast_2d(np.cov(x[now].T))
    left = np.linalg.solve(np.eye(states) + spread @ information, spread)
    hidden = (left.diagonal() > _HIDDEN_SHARE * spread.diagonal()) & (spread.diagonal() > 1e-12)

    rates, shapes = np.linalg.eig(transition)
    coordinates = np.linalg.pinv(shapes)
    variances = np.einsum("ij,jk,ik->i", coordinates, spread, coordinates.conj()).real
    signals = variances * np.einsum("ji,jk,ki->i", shapes.conj(), information, shapes).real
    lasting = np.abs(rates) >= _LASTING
    return Detectability(
        hidden_states=tuple(name for name, flag in zip(names, hidden, strict=True) if flag),
        lasting_modes=int(lasting.sum()),
        unseen_modes=tuple(
            Mode(float(abs(rates[mode])), names[int(np.abs(shapes[:, mode]).argmax())])
            for mode in np.flatnonzero(lasting & (signals < 1))
        ),
    )
