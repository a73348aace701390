"""What a careful engineer builds with scikit-learn: many regressions, and the best on held-out values is kept."""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor

from kmhe.arrays import Array

_WINDOWS, _SPANS = (1, 3, 5, 10, 20, 40), (4, 16, 64, 256)
_GAINS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0)


class Regression(NamedTuple):
    choice: str
    estimates: Array
    gain: float  # of the bias update


def _candidates(readings: pd.DataFrame, runs: pd.Series, values: int) -> Iterator[tuple[str, Array, BaseEstimator]]:
    by_run = readings.groupby(runs)
    lags = [by_run.shift(lag).fillna(by_run.transform("first")).to_numpy() for lag in range(max(_WINDOWS))]
    means = [by_run.ewm(span=span).mean().to_numpy() for span in _SPANS]
    for rows in _WINDOWS:
        window = np.hstack(lags[:rows])
        for alpha in (1e-4, 1e-2, 1.0, 10.0, 100.0, 1e3, 1e4):
            yield f"ridge, {rows} rows", window, Ridge(alpha)
        for count in (1, 2, 4, 8, 16):
            if count <= min(window.shape[1], values // 2):
                yield f"PLS, {rows} rows", window, PLSRegression(count, scale=False)
    learners = {
        "boosted trees": HistGradientBoostingRegressor(min_samples_leaf=min(20, max(values // 30, 2)), random_state=0),
        "extra trees": ExtraTreesRegressor(100, max_features=0.33, min_samples_leaf=2, random_state=0),
        "MLP": MLPRegressor(
            hidden_layer_sizes=(64,), alpha=1e-2, learning_rate_init=3e-3, max_iter=300, random_state=0
        ),
    }
    features = {"present row": lags[0], "lags and means": np.hstack([*lags[:4], *means])}
    for (name, learner), (seen, columns) in product(learners.items(), features.items()):
        yield f"{name}, {seen}", columns, learner


def bias_updated(estimates: Array, labels: Array, gain: float, delay: int) -> Array:
    """b ← b + g·(lab − estimate − b), from `delay` rows after each sample."""
    biases, bias = np.full(len(estimates) + delay, np.nan), 0.0
    for row in np.flatnonzero(np.isfinite(labels)):
        bias += gain * (labels[row] - estimates[row] - bias)
        biases[row + delay] = bias
    return estimates + pd.Series(biases[: len(estimates)]).ffill().fillna(0).to_numpy()


def best_regression(readings: pd.DataFrame, time: pd.Series, labels: Array, cut: int, delay: int) -> Regression:
    """For one state. Family, settings and gain are chosen on the last quarter of the lab values before row `cut`."""
    readings = ((readings.ffill() - readings[:cut].mean()) / readings[:cut].std().replace(0, 1)).fillna(0)
    known = np.flatnonzero(np.isfinite(labels[:cut]))
    mean, std = labels[known].mean(), labels[known].std()
    targets, (earlier, later) = (labels - mean) / std, np.split(known, [round(0.75 * len(known))])

    def predicted(features: Array, learner: BaseEstimator, rows: np.ndarray, wanted: np.ndarray | slice) -> Array:
        with warnings.catch_warnings(action="ignore"):  # about convergence
            return clone(learner).fit(features[rows], targets[rows]).predict(features[wanted]).ravel()

    def error(estimates: Array) -> float:
        return float(np.mean((estimates - targets[later]) ** 2))

    candidates = _candidates(readings, (time.diff() > 1).cumsum(), len(earlier))
    choice, *best = min(candidates, key=lambda candidate: error(predicted(*candidate[1:], earlier, later)))
    held_out = predicted(*best, earlier, slice(cut))
    gain = min(_GAINS, key=lambda gain: error(bias_updated(held_out, targets[:cut], gain, delay)[later]))
    return Regression(choice, mean + std * predicted(*best, known, slice(None)), gain)
