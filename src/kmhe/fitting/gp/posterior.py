"""A fitted regression, and the `Readout` that evaluates a weighted sum of regressions in the estimator.

    prediction = intercept + wᵀ·φ + Σ_i a_i·k(‖P·φ − c_i‖)

φ holds the used features, clamped to their limits, and k is the Matérn kernel. For a skewed state that is the
logarithm of the shifted lab value, and an `Exponential` turns it back.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.gp.features import Features
from kmhe.fitting.gp.matern import matern
from kmhe.fitting.gp.settings import SETTINGS
from kmhe.mhe.readout import Readout


class Exponential(NamedTuple):
    """value = factor·exp(min(prediction, limit)) − shift"""

    limit: float
    factor: float  # above 1, since the mean of a lognormal variable lies above its median
    shift: float

    def __call__(self, predictions: Array) -> Array:
        return self.factor * np.exp(np.minimum(predictions, self.limit)) - self.shift


class Regression(NamedTuple):
    """The posterior of one state, in the units of the lab values that it was fitted on."""

    used: Indices  # the features that matter
    limits: Array  # (2, used) the low and high at which each is clamped
    weights: Array  # (1 + d, used): w, then P
    intercept: float
    inducing_points: Array  # c, (m, d)
    amplitudes: Array  # a, (m,)
    posterior_variance: Array  # at the `probe_rows`
    offsets: Array  # (2, n) the times of the lab values, and what the smoothed offsets add to the prediction there
    exponential: Exponential | None = None

    @classmethod
    def constant(cls, value: float) -> Self:
        return cls(
            used=np.zeros(0, np.int64),
            limits=np.zeros((2, 0)),
            weights=np.zeros((1, 0)),
            intercept=value,
            inducing_points=np.zeros((0, 0)),
            amplitudes=np.zeros(0),
            posterior_variance=np.zeros(SETTINGS.probe_rows),
            offsets=np.zeros((2, 1)),
        )

    def __call__(self, features: Features, rows: Indices, offsets: Array | float = 0.0) -> Array:
        """The prediction at these rows of the record, with some of `self.offsets` if those are given."""
        predictions = features.predict(self._posterior_mean, rows, self.used) + offsets
        return self.exponential(predictions) if self.exponential else predictions

    def _posterior_mean(self, values: np.ndarray) -> Array:
        projected = np.clip(values, *self.limits) @ self.weights.T
        smooth = matern(projected[:, 1:], self.inducing_points) @ self.amplitudes
        return np.asarray(projected[:, 0] + self.intercept + smooth)


def probe_rows(rows: int) -> Indices:
    """The rows at which every regression on a record of this length keeps its posterior variance."""
    return np.random.default_rng(0).integers(rows, size=SETTINGS.probe_rows)


def readout_of(features: Features, terms: Sequence[tuple[int, float, Regression]], bias: Array) -> Readout:
    """The readout of `bias`, (n_x,), plus the terms. A term is a state, a weight and a regression for that state."""
    clamped_features, columns = _merge_features([regression for _, _, regression in terms])
    linear = np.zeros((len(bias), len(clamped_features)))
    bias = bias.copy()
    smooth_terms = []
    for (state, weight, regression), own_columns in zip(terms, columns, strict=True):
        if regression.exponential:
            bias[state] -= weight * regression.exponential.shift
        else:
            linear[state, own_columns] += weight * regression.weights[0]
            bias[state] += weight * regression.intercept
        if len(regression.amplitudes):
            smooth_terms.append((state, weight, regression, own_columns))

    # The compiled readout needs smooth terms of one shape, so the smaller ones are padded with zeros.
    shapes = [regression.inducing_points.shape for _, _, regression, _ in smooth_terms]
    max_points, max_directions = np.max([(0, 0), *shapes], axis=0)
    projections = np.zeros((len(smooth_terms), max_directions, len(clamped_features)))
    centres = np.zeros((len(smooth_terms), max_directions, max_points))
    amplitudes = np.zeros((len(smooth_terms), max_points))
    targets = np.zeros(len(smooth_terms), np.int64)
    inner_linear = np.zeros((len(smooth_terms), len(clamped_features)))
    exponentials = np.zeros((len(smooth_terms), 3))
    for term, (state, weight, regression, own_columns) in enumerate(smooth_terms):
        points, directions = regression.inducing_points.shape
        projections[term][:directions, own_columns] = regression.weights[1:]
        centres[term, :directions, :points] = regression.inducing_points.T
        amplitudes[term, :points] = regression.amplitudes if regression.exponential else weight * regression.amplitudes
        if regression.exponential:
            inner_linear[term, own_columns] = regression.weights[0]
            exponentials[term] = [
                regression.intercept,
                regression.exponential.limit,
                weight * regression.exponential.factor,
            ]
        targets[term] = state

    used = clamped_features[:, 0].astype(np.int64)
    low, high = clamped_features[:, 1:].T
    scale = np.array([features.mean[used], features.inverse_std[used], low, high])
    kept = len(smooth_terms) if exponentials.any() else 0
    weights = np.vstack([linear, *projections, inner_linear[:kept]]).astype(np.float32)
    return Readout(features.bank, used, scale, weights, bias, centres, amplitudes, targets, exponentials[:kept])


def _merge_features(regressions: Sequence[Regression]) -> tuple[Array, list[list[int]]]:
    """List once each feature that several regressions clamp to the same limits.

    Returns:
        (n, 3) the index, low and high of each distinct feature, and the places in it of each regression's features.
    """
    places: dict[tuple[float, ...], int] = {}
    columns = []
    for regression in regressions:
        keys = zip(regression.used, *regression.limits, strict=True)
        columns.append([places.setdefault(key, len(places)) for key in keys])
    return np.array(list(places), float).reshape(-1, 3), columns
