"""Regress one state on the filter bank: learn the sizes on a few hundred lab values, then the weights on all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from kmhe.arrays import Array, Indices
from kmhe.fitting.gp.correlated_noise import smoothed, whiten
from kmhe.fitting.gp.features import Features
from kmhe.fitting.gp.hyperparameters import (
    CONSTANT_VARIANCE,
    Hyperparameters,
    KernelSpec,
    learn_hyperparameters,
    matern,
)
from kmhe.mhe.readout import Readout

_VALUES_FOR_SIZES, _PER_CHANNEL = (256, 448), 8
_MOST_VALUES, _MOST_COMPOSITE_ROWS = 8000, 40_000
_MOST_FEATURES, _NEGLIGIBLE = 256, 1e-4
_DIRECTIONS, _CENTRES = (12, 24), 256
_LASTING_DRIFT = 0.5  # the share of the slow drift at the record's end that is expected to stay
_BLOCK_ROWS, _PROBES = 4096, 256


class Regression(NamedTuple):
    """In the terms of `mhe/readout.py`, and in the labels' units."""

    used: Indices
    limits: Array  # (2, used)
    weights: Array  # (1 + d, used): W, then P
    bias: float
    centres: Array  # (m, d)
    amplitudes: Array  # (m,)
    doubt: Array  # the posterior variance at `probe_rows`
    drift: Array  # rows: the times of the lab values, and what drift adds to the regression there

    def __call__(self, features: Features, rows: Indices) -> Array:
        out = np.empty(len(rows))
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            projected = np.clip(features.values[rows[block]][:, self.used], *self.limits) @ self.weights.T
            out[block] = projected[:, 0] + self.bias + matern(projected[:, 1:], self.centres) @ self.amplitudes
        return out


class Labels(NamedTuple):
    rows: Indices
    values: Array
    times: Array
    span: int  # each is the mean over this many rows, ending at its own

    def some(self, most: int, rng: np.random.Generator) -> "Labels":
        """Spread over the record, but not evenly, which could pick one hour of the day."""
        if len(self.rows) <= most:
            return self
        chosen = np.unique(((np.arange(most) + rng.random(most)) * len(self.rows) / most).astype(int))
        return Labels(self.rows[chosen], self.values[chosen], self.times[chosen], self.span)

    def covered(self) -> Indices:
        """(values, span): the rows behind each."""
        return np.maximum(self.rows[:, None] - np.arange(self.span), 0)


def probe_rows(rows: int) -> Indices:
    return np.random.default_rng(0).integers(rows, size=_PROBES)


def regress(features: Features, ranges: Array, labels: Labels, prior: KernelSpec, seed: int) -> Regression:
    """`ranges` holds the low and high of each feature over the training rows."""
    rng, mean, std, channels = (
        np.random.default_rng(seed),
        labels.values.mean(),
        labels.values.std(),
        features.bank.shape[1],
    )
    if std <= 1e-12 * abs(mean) or len(labels.rows) < 3:
        return Regression(
            np.zeros(0, np.int64),
            np.zeros((2, 0)),
            np.zeros((1, 0)),
            mean,
            np.zeros((0, 0)),
            np.zeros(0),
            np.zeros(_PROBES),
            np.zeros((2, 1)),
        )
    labels = labels._replace(values=(labels.values - mean) / std)
    labels = labels.some(min(_MOST_VALUES, _MOST_COMPOSITE_ROWS // labels.span + 1), rng)
    few = labels.some(int(np.clip(_PER_CHANNEL * channels, *_VALUES_FOR_SIZES)), rng)
    at_few = np.array([features.values[rows].mean(axis=0, dtype=float) for rows in few.covered()])
    sizes = learn_hyperparameters(features, at_few, few.values, few.times, prior)

    used = np.union1d(_largest(sizes.linear), _largest(sizes.metric))
    linear, metric = np.sqrt(sizes.linear[used]), np.sqrt(sizes.metric[used])
    placed = (at_few[:, used] - at_few[:, used].mean(axis=0)) * metric
    directions = int(np.clip(channels, *_DIRECTIONS)) * prior.smooth
    projection = np.linalg.svd(placed, full_matrices=False)[2][:directions] * metric
    values = features.values[labels.covered().ravel()][:, used]
    projected = values @ projection.T
    centres = inducing_points(projected, _CENTRES * prior.smooth, rng)
    root = np.linalg.cholesky(matern(centres, centres) + 1e-6 * np.eye(len(centres)))
    to_amplitudes = np.sqrt(sizes.smooth) * solve_triangular(root, np.eye(len(centres)), lower=True).T

    def averaged(block: np.ndarray) -> Array:
        return block.reshape(len(labels.rows), labels.span, -1).mean(axis=1) if labels.span > 1 else block

    constant = np.full((len(labels.rows), 1), np.sqrt(CONSTANT_VARIANCE))
    design = np.hstack([constant, averaged(values) * linear, averaged(matern(projected, centres)) @ to_amplitudes])
    weights, recent, root = _weights(design, labels, np.isin(labels.rows, few.rows), sizes)
    offset, on_linear, on_smooth = np.split(std * weights, [1, 1 + len(used)])
    bias = mean + offset[0] * constant[0, 0] + _LASTING_DRIFT * std * recent
    probes = features.values[probe_rows(len(features.values))][:, used]
    smooth = matern(probes @ projection.T, centres) @ to_amplitudes
    at_probes = np.hstack([np.full((_PROBES, 1), constant[0, 0]), probes * linear, smooth])
    doubt = (solve_triangular(root, at_probes.T, lower=True) ** 2).sum(axis=0) + sizes.smooth - (smooth**2).sum(axis=1)
    drift = smoothed(labels.values - design @ weights, labels.times, sizes.drift, sizes.drift_spans, sizes.noise)
    limits = ranges[:, used] + prior.reach * np.ptp(ranges[:, used], axis=0) * [[-1], [1]]
    return Regression(
        used,
        limits,
        np.vstack([on_linear * linear, projection]),
        bias,
        centres,
        to_amplitudes @ on_smooth,
        std**2 * doubt,
        np.array([labels.times, std * (drift - _LASTING_DRIFT * recent)]),
    )


def _largest(sizes: Array) -> Indices:
    order = np.argsort(-sizes, kind="stable")[:_MOST_FEATURES]
    return order[sizes[order] > _NEGLIGIBLE**2 * sizes.max()]


def inducing_points(points: Array, most: int, rng: np.random.Generator) -> Array:
    """As k-means++ begins."""
    if len(points) <= most or not most:
        return points[:most]
    points = points[rng.permutation(len(points))[: 8 * most]]
    nearest, chosen = np.full(len(points), 1e9), []
    for _ in range(most):
        chosen.append(np.searchsorted(np.cumsum(nearest), rng.random() * nearest.sum()))
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(axis=1) + 1e-12)
    return points[chosen]


def _weights(design: Array, labels: Labels, few: np.ndarray, sizes: Hyperparameters) -> tuple[Array, float, Array]:
    """The posterior mean of weights with a standard normal prior, and of the slow drift at the last lab value.

    The third result is the Cholesky factor of the weights' precision.
    """

    def solve(rows: np.ndarray | slice, noise: float) -> tuple[Array, float, Array]:
        both = np.column_stack([design[rows], labels.values[rows]])
        drifts = whiten(both, labels.times[rows], sizes.drift, sizes.drift_spans, noise)
        gram = both.T @ both
        root = cholesky(gram[:-1, :-1] + np.eye(len(gram) - 1), lower=True)
        weights = cho_solve((root, True), gram[:-1, -1])
        return weights, drifts[1, -1] - drifts[1, :-1] @ weights, root

    first = solve(few, sizes.noise)
    if few.all():
        return first
    # What looked like noise among the few may last over neighbouring values, which then count as one.
    residuals, stride = labels.values - design @ first[0], len(few) / few.sum()
    blocks = residuals[: len(few) // int(stride) * int(stride)].reshape(-1, int(stride)).mean(axis=1)
    lasting = stride * np.mean(np.diff(blocks) ** 2) / max(np.mean(np.diff(residuals[few]) ** 2), 1e-300)
    return solve(slice(None), sizes.noise * float(np.clip(lasting, 1, stride)))


def readout_of(features: Features, terms: Sequence[tuple[int, float, Regression]], bias: Array) -> Readout:
    """The sum of `bias` and of regressions, each with its state and its weight."""
    places: dict[tuple[float, ...], int] = {}  # a filter with its limits
    columns = [
        [places.setdefault(key, len(places)) for key in zip(term.used, *term.limits, strict=True)] for *_, term in terms
    ]
    smooth = [term for *_, term in terms if len(term.amplitudes)]
    count, size = np.max([(0, 0), *(term.centres.shape for term in smooth)], axis=0)
    linear, bias = np.zeros((len(bias), len(places))), bias.copy()
    targets: list[int] = []
    projections = np.zeros((len(smooth), size, len(places)))
    centres, amplitudes = np.zeros((len(smooth), size, count)), np.zeros((len(smooth), count))
    for (state, weight, term), at in zip(terms, columns, strict=True):
        linear[state, at] += weight * term.weights[0]
        bias[state] += weight * term.bias
        if len(term.amplitudes):
            n, (m, d) = len(targets), term.centres.shape
            projections[n][:d, at], centres[n, :d, :m] = term.weights[1:], term.centres.T
            amplitudes[n, :m] = weight * term.amplitudes
            targets.append(state)
    filters, low, high = np.array(list(places), float).reshape(-1, 3).T
    used = filters.astype(np.int64)
    scale = np.array([features.mean[used], features.inverse_std[used], low, high])
    weights = np.vstack([linear, *projections]).astype(np.float32)
    return Readout(features.bank, used, scale, weights, bias, centres, amplitudes, np.array(targets, np.int64))
