"""Ridge regression of the states on the latest rows of sensors and inputs."""

from collections.abc import Sequence

import numpy as np
from sklearn.linear_model import Ridge

from benchmarks.estimators import Starter
from benchmarks.rivals.standardised import Step, in_plant_units
from kmhe.arrays import Array
from kmhe.records.record import Episode, Scaling
from kmhe.scoring import armse


def _windows(episode: Episode, lags: int) -> tuple[Array, Array]:
    """Features and labels of the rows that have a lab value."""
    rows = np.hstack([episode.sensors, np.vstack([0 * episode.inputs[:1], episode.inputs[:-1]])])
    labelled = np.flatnonzero(np.isfinite(episode.states).all(axis=1))
    return np.hstack([rows[np.maximum(labelled - lag, 0)] for lag in range(lags + 1)]), episode.states[labelled]


def windowed_ridge(
    training: Episode, validation: Episode, scaling: Scaling, lags: Sequence[int] = (0, 2, 5, 12, 20)
) -> tuple[Starter, dict[str, float]]:
    def attempt(count: int, alpha: float) -> tuple[float, int, Ridge]:
        fitted = Ridge(alpha).fit(*_windows(scaling.apply(training), count))
        features, labels = _windows(scaling.apply(validation), count)
        return armse(fitted.predict(features), labels), count, fitted

    _, count, fitted = min(
        (attempt(n, alpha) for n in lags for alpha in (0.03, 0.3, 3.0, 30.0)), key=lambda tried: tried[0]
    )

    def start(_guess: Array) -> Step:
        window: list[Array] = []

        def step(y: Array, u_prev: Array | None) -> Array:
            row = np.concatenate([y, np.zeros_like(scaling.inputs.mean) if u_prev is None else u_prev])
            # Until the window is full, the oldest row that has an input stands in for those before it.
            window[:] = [row, *window[:count]] if len(window) > 1 else [row] * (count + 1 if u_prev is not None else 1)
            return fitted.coef_ @ np.resize(window, fitted.coef_.shape[1]) + fitted.intercept_

        return step

    return in_plant_units(start, scaling), {"lags": count, "alpha": fitted.alpha}
