"""Learn from the held-out residuals how a model's error moves, which tells how to use a lab result."""

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.fitting.data import TrainingData
from kmhe.fitting.gp.features import readings_of
from kmhe.fitting.gp.hyperparameters import map_estimate, surprise
from kmhe.fitting.uncertainty.unsampled import principal_directions
from kmhe.online.bias.correction import FEATURE_LIMIT, UPSET_ROWS, BiasModel

_OFFSETS = 4  # from a lab interval and a half to a quarter of the record; one more hardly fades
_MOST_DIRECTIONS, _MOST_UNKNOWNS = 4, 640
_MOST_VALUES, _MOST_VALUES_OF_MANY = 256, 128
# Shares of the error's variance. A record that never drifted does not promise that the plant will not.
_SLOW_FLOOR, _WEIGHT_FLOOR, _NOISE_FLOOR = 0.03, 0.02, 0.003
_BINS, _VALUES_TO_TRUST = 250, 20


def identify_bias_model(data: TrainingData, residuals: Array, x: Array, variance: Array) -> BiasModel:
    """The held-out residuals and estimates, and the variance behind `std`, are in the model's standardised units."""
    states, readings = len(variance), readings_of(data.whole)
    interval = np.median(np.diff(data.times[data.labelled])) if data.labelled.sum() > 1 else 1.0
    length = max(data.times[-1], 50 * interval)
    count = int(np.clip(_MOST_UNKNOWNS // states - _OFFSETS - 3, 0, _MOST_DIRECTIONS))
    spreads, directions = principal_directions(readings, count)
    directions = directions * spreads[:, None] ** -0.25 / np.sqrt(np.sqrt(spreads).sum())
    offset_spans = np.append(np.geomspace(1.5 * interval, length / 4, _OFFSETS), 10 * length)
    spans = np.concatenate([offset_spans, [UPSET_ROWS], np.full(len(directions) + 1, length / 2)])
    along = np.clip(readings @ directions.T, -FEATURE_LIMIT, FEATURE_LIMIT)

    variances, noise, rng = np.zeros((len(spans), states)), np.zeros(states), np.random.default_rng(data.seed)
    most = _MOST_VALUES_OF_MANY if data.has_many_states else _MOST_VALUES
    for i in range(states):
        rows = _in_pairs(np.flatnonzero(~np.isnan(residuals[:, i]) & data.usable), most, rng)
        whole = max(np.mean(residuals[rows, i] ** 2) if len(rows) else variance[i], 1e-12)
        apart, estimates = (
            np.abs(data.times[rows, None] - data.times[rows]),
            x[rows, i].clip(-FEATURE_LIMIT, FEATURE_LIMIT),
        )
        wandering = np.exp(-apart / spans[-1])
        kernels = [np.exp(-apart / span) for span in offset_spans]
        kernels += [along[rows] @ along[rows].T * wandering, np.outer(estimates, estimates) * wandering]
        *offsets, on_readings, on_estimate, noise[i] = whole * _shares(kernels, residuals[rows, i] / np.sqrt(whole))
        own = min(variance[i], whole)
        weights = np.array([*[on_readings] * len(directions), on_estimate]) + _WEIGHT_FLOOR * own
        variances[:, i] = [*offsets, own, *weights]
        variances[_OFFSETS - 1 : _OFFSETS + 1, i] += _SLOW_FLOOR * own
        noise[i] += _NOISE_FLOOR * whole
    lab_noise = np.maximum(pd.DataFrame(residuals**2).mean().fillna(0).to_numpy() - variance, 0)
    own_noise = np.maximum(noise - lab_noise, np.minimum(noise, 0.2 * np.maximum(variance, 1e-12)))
    return BiasModel(spans, variances, np.ascontiguousarray(directions), noise, own_noise, _correlation(residuals))


def _in_pairs(rows: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Some of the rows, with neighbours among them, so that both short and long spans show."""
    if len(rows) <= most:
        return rows
    return rows[np.unique(rng.choice(len(rows) - 1, most // 2, replace=False)[:, None] + [0, 1])]


def _shares(kernels: list[Array], residuals: Array) -> Array:
    """The variance of each kernel, and last of the noise."""
    stacked, mean = np.array([*kernels, np.eye(len(residuals))]), np.array([*[-3.0] * len(kernels), -1.0])
    if len(residuals) < 2:
        return np.exp(mean)

    def cost(logs: Array) -> tuple[float, Array]:
        value, by_kernel = surprise(np.tensordot(np.exp(logs), stacked, 1) + 1e-6 * stacked[-1], residuals)
        return value, np.exp(logs) * np.tensordot(stacked, by_kernel, 2)

    return np.exp(map_estimate(cost, mean, np.full(len(mean), 2.0)))


def _correlation(residuals: Array) -> Array:
    """Of the lasting errors: averaging neighbours takes out the lab's noise. Shrunk, the more the fewer the values."""
    rows = residuals[~np.isnan(residuals).all(axis=1)]
    means = pd.DataFrame(rows).groupby(np.arange(len(rows)) * _BINS // max(len(rows), _BINS)).mean()
    known = means.notna().to_numpy(float)
    pairs = known.T @ known
    correlation = means.corr().fillna(0).to_numpy() * pairs / (pairs + _VALUES_TO_TRUST)
    np.fill_diagonal(correlation, 1.0)
    sizes, vectors = np.linalg.eigh(correlation)
    correlation = (vectors * np.maximum(sizes, 0.01)) @ vectors.T
    return correlation / np.sqrt(np.outer(correlation.diagonal(), correlation.diagonal()))
