"""What a careful engineer builds by hand: several families of regressions, each tuned on the folds that kmhe gets."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor

from benchmarks.rivals.narx import Narx
from kmhe.arrays import Array, Indices
from kmhe.fitting.folds import forward_splits, held_blocks

_WINDOWS = (1, 3, 5, 10, 20, 40)
_SPANS = (4, 16, 64, 256)
_GAINS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0)

Candidate = Callable[[Array, Indices], Array]  # learns from the targets in these rows, and estimates all rows


class Regression(NamedTuple):
    """A family's best model of one state. The arrays have a value for each row, in plant units."""

    estimates: Array
    held_out: Array  # NaN after the training rows
    error: float  # the mean square on all folds, by which it was chosen
    gain: float  # of the bias update


def _regress(features: Array, learner: BaseEstimator, targets: Array, rows: Indices) -> Array:
    with warnings.catch_warnings(action="ignore"):  # about convergence
        return clone(learner).fit(features[rows], targets[rows]).predict(features).ravel()


def _candidates(readings: pd.DataFrame, runs: pd.Series, values: int) -> Iterator[tuple[str, Candidate]]:
    """Each with its family. `values` is the fewest lab values that a fold learns from."""
    from lightgbm import LGBMRegressor

    by_run = readings.groupby(runs)
    lags = [by_run.shift(lag).fillna(by_run.transform("first")).to_numpy() for lag in range(max(_WINDOWS))]
    means = [by_run.ewm(span=span).mean().to_numpy() for span in _SPANS]
    lags_and_means = np.hstack([*lags[:4], *means])
    yield "mean", partial(_regress, lags[0], DummyRegressor())

    for rows in _WINDOWS:
        window = np.hstack(lags[:rows])
        for alpha in (1e-4, 1e-2, 1.0, 10.0, 100.0, 1e3, 1e4):
            yield "ridge", partial(_regress, window, Ridge(alpha))
        for count in (1, 2, 4, 8, 16):
            if count <= min(window.shape[1], values // 2):
                yield "PLS", partial(_regress, window, PLSRegression(count, scale=False))

    leaf = min(20, max(values // 30, 2))
    learners = {
        "boosted trees": HistGradientBoostingRegressor(min_samples_leaf=leaf, random_state=0),
        "extra trees": ExtraTreesRegressor(100, max_features=0.33, min_samples_leaf=2, random_state=0),
        "MLP": MLPRegressor(
            hidden_layer_sizes=(64,), alpha=1e-2, learning_rate_init=3e-3, max_iter=300, random_state=0
        ),
    }
    for (family, learner), features in product(learners.items(), (lags[0], lags_and_means)):
        yield family, partial(_regress, features, learner)

    for leaves, rounds in ((4, 100), (15, 100), (15, 300), (63, 300)):
        learner = LGBMRegressor(
            num_leaves=leaves,
            n_estimators=rounds,
            learning_rate=0.04,
            min_child_samples=leaf,
            colsample_bytree=0.5,
            n_jobs=1,
            verbose=-1,
        )
        yield "LightGBM", partial(_regress, lags_and_means, learner)

    starts = (runs.diff() != 0).to_numpy()
    for order, degree, penalty in product((1, 2, 3, 5, 10), (1, 2, 3), (1e-9, 1e-6, 1e-4, 1e-2)):
        yield "NARX", Narx(lags[: order + 1], starts, degree, penalty)


def bias_updated(estimates: Array, labels: Array, gain: float, delay: int) -> Array:
    """b ← b + g·(lab − estimate − b), from `delay` rows after each sample."""
    biases = np.full(len(estimates) + delay, np.nan)
    bias = 0.0
    for row in np.flatnonzero(np.isfinite(labels - estimates)):
        bias += gain * (labels[row] - estimates[row] - bias)
        biases[row + delay] = bias
    return estimates + pd.Series(biases[: len(estimates)]).ffill().fillna(0).to_numpy()


def conformal_margin(held_out: Array, labels: Array) -> float:
    """Half the width of a 95% interval: a quantile of the held-out errors (Vovk 2015, Cross-conformal predictors)."""
    errors = np.sort(np.abs(labels - held_out)[np.isfinite(labels - held_out)])
    rank = int(np.ceil(0.95 * (len(errors) + 1)))
    return float(errors[min(rank, len(errors)) - 1])


def tune_families(
    readings: pd.DataFrame, time: pd.Series, labels: Array, cut: int, delay: int
) -> dict[str, Regression]:
    """For one state. Each family's settings and gain are chosen on the lab values before row `cut`."""
    readings = ((readings.ffill() - readings[:cut].mean()) / readings[:cut].std().replace(0, 1)).fillna(0)
    is_known = np.isfinite(labels[:cut])
    known = np.flatnonzero(is_known)
    mean = labels[known].mean()
    std = labels[known].std()
    targets = (labels - mean) / std
    blocks = held_blocks(is_known)
    splits = [(block, block) for block in blocks] + forward_splits(blocks)

    def cross_validate(candidate: Candidate) -> tuple[float, Array]:
        held_out = np.full(len(targets), np.nan)
        squares = []
        for held, tested in splits:
            estimates = candidate(targets, np.flatnonzero(is_known & ~held))[:cut]
            squares.append((estimates - targets[:cut])[tested & is_known] ** 2)
            if held is tested:
                held_out[:cut][held] = estimates[held]
        return float(np.concatenate(squares).mean()), held_out

    fewest_values = min((is_known & ~held).sum() for held, _ in splits)
    trials = defaultdict(list)
    for family, candidate in _candidates(readings, (time.diff() > 1).cumsum(), fewest_values):
        trials[family].append((*cross_validate(candidate), candidate))

    regressions = {}
    for family, results in trials.items():
        error, held_out, candidate = min(results, key=lambda result: result[0])
        updated_errors = [np.nanmean((bias_updated(held_out, targets, gain, delay) - targets) ** 2) for gain in _GAINS]
        estimates = mean + std * candidate(targets, known)
        regressions[family] = Regression(estimates, mean + std * held_out, error, _GAINS[np.argmin(updated_errors)])
    return regressions
