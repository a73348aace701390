"""Regress one state on the filter bank, with a sparse Gaussian process.

The hyperparameters are learned on a subset of a few hundred lab values. With them fixed, and the smooth term reduced to
m inducing points c, the model is linear in weights β with a standard normal prior:

    lab = X·β + offsets + noise,      X = [σ_c,  φ·√s,  σ_f·k(P·φ, c)·L⁻ᵀ],      L·Lᵀ = k(c, c)

P projects φ·√m on its principal directions. X is (n, 1 + used + m). With K the covariance of offsets and noise, β has
the posterior precision I + Xᵀ·K⁻¹·X.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from kmhe.arrays import Array, Indices, Mask
from kmhe.fitting.gp.correlated_noise import SLOW, smooth_offsets, whiten
from kmhe.fitting.gp.features import Features
from kmhe.fitting.gp.hyperparameters import Hyperparameters, KernelSpec, learn_hyperparameters
from kmhe.fitting.gp.matern import matern
from kmhe.fitting.gp.posterior import Exponential, Regression, probe_rows
from kmhe.fitting.gp.settings import SETTINGS

_CONSTANT_STD = np.sqrt(SETTINGS.constant_variance)


class Labels(NamedTuple):
    """The lab values of one state. The arrays are (n,)."""

    rows: Indices
    values: Array
    times: Array
    span: int  # each value is the mean over this many rows, ending at its own

    def subsample(self, most: int, rng: np.random.Generator) -> "Labels":
        """A stratified sample. An evenly spaced one could pick the same hour of every day."""
        if len(self.rows) <= most:
            return self
        positions = (np.arange(most) + rng.random(most)) * len(self.rows) / most
        chosen = np.unique(positions.astype(int))
        return Labels(self.rows[chosen], self.values[chosen], self.times[chosen], self.span)

    def affordable(self, rng: np.random.Generator, most: int = SETTINGS.max_labels) -> "Labels":
        """As many as a regression is fitted on."""
        return self.subsample(min(most, SETTINGS.max_composite_rows // self.span + 1), rng)


def covered_rows(rows: Indices, span: int) -> Indices:
    """(n, span) the rows that each lab value is the mean of."""
    return np.maximum(rows[:, None] - np.arange(span), 0)


def regress(features: Features, ranges: Array, labels: Labels, kernel: KernelSpec, seed: int) -> Regression:
    """Fit one state. `ranges`, (2, features), holds the low and high of each feature over the training rows."""
    mean = labels.values.mean()
    std = labels.values.std()
    if std <= 1e-12 * abs(mean) or len(labels.rows) < SETTINGS.min_labels:
        return Regression.constant(mean)
    rng = np.random.default_rng(seed)
    labels = labels._replace(values=(labels.values - mean) / std)
    labels = labels.affordable(rng, kernel.labels)

    channels = features.bank.shape[1]
    subset_size = int(np.clip(SETTINGS.search_labels_per_channel * channels, *SETTINGS.search_labels))
    subset = labels.subsample(subset_size, rng)
    subset_rows = covered_rows(subset.rows, subset.span)
    subset_values = np.array([features.values[rows].mean(axis=0, dtype=float) for rows in subset_rows])
    hyper = learn_hyperparameters(features, subset_values, subset.values, subset.times, kernel)

    used = np.union1d(_most_relevant(hyper.linear_variances), _most_relevant(hyper.metric))
    values = features.values[covered_rows(labels.rows, labels.span).ravel()][:, used]
    directions = int(np.clip(channels, *SETTINGS.directions)) if kernel.smooth else 0
    projection = _principal_projection(subset_values[:, used], hyper.metric[used], directions)
    points = inducing_points(values @ projection.T, SETTINGS.inducing_points if kernel.smooth else 0, rng)
    basis = _Basis(hyper, used, projection, points)

    design = basis.design(values, labels.span)
    posterior = _fit_weights(design, labels, np.isin(labels.rows, subset.rows), hyper)
    constant, linear_weights, amplitudes = basis.unpack(std * posterior.mean)
    residuals = labels.values - design @ posterior.mean
    offsets = smooth_offsets(
        residuals, labels.times, hyper.offset_variances, hyper.time_constants, hyper.noise_variance
    )
    lasting_offset = SETTINGS.lasting_offset_share * posterior.last_slow_offset

    probes = features.values[probe_rows(len(features.values))][:, used]
    margin = kernel.reach * np.ptp(ranges[:, used], axis=0)
    return Regression(
        used=used,
        limits=ranges[:, used] + np.array([-margin, margin]),
        weights=np.vstack([linear_weights, projection]),
        intercept=mean + constant + std * lasting_offset,
        inducing_points=points,
        amplitudes=amplitudes,
        posterior_variance=std**2 * basis.posterior_variance(probes, posterior.precision_factor),
        offsets=np.array([labels.times, std * (offsets - lasting_offset)]),
    )


def regress_logarithm(
    features: Features, ranges: Array, labels: Labels, kernel: KernelSpec, seed: int, shift: float
) -> Regression:
    """Like `regress`, on log(lab + shift). The effects on a skewed state tend to multiply, and so does its noise.

    The kernel must be smooth. The factor makes the estimates' mean that of the lab values (Snowdon 1991, A ratio
    estimator for bias correction in logarithmic regressions).
    """
    labels = labels.affordable(np.random.default_rng(seed), kernel.labels)
    shifted = labels.values + shift
    regression = regress(features, ranges, labels._replace(values=np.log(shifted)), kernel, seed)
    if not len(regression.amplitudes):
        return Regression.constant(labels.values.mean())
    factor = shifted.sum() / np.exp(regression(features, labels.rows)).sum()
    return regression._replace(
        exponential=Exponential(np.log(SETTINGS.exponential_reach * shifted.max()), factor, shift),
        posterior_variance=regression.posterior_variance * shifted.mean() ** 2,
    )


def inducing_points(points: Array, most: int, rng: np.random.Generator) -> Array:
    """Some of the points, spread out by the seeding of k-means++ (Arthur and Vassilvitskii, 2007).

    Each is drawn with a probability in proportion to its squared distance from the nearest one drawn before.
    """
    if len(points) <= most or not most:
        return points[:most]
    candidates = points[rng.permutation(len(points))[: SETTINGS.candidates_per_point * most]]
    nearest = np.full(len(candidates), 1e9)  # equal and finite, so that the first draw is uniform
    squares = np.einsum("ij,ij->i", candidates, candidates)
    chosen = []
    for _ in range(most):
        totals = nearest.cumsum()
        drawn = totals.searchsorted(rng.random() * totals[-1])
        chosen.append(drawn)
        squared_distances = np.abs(squares + squares[drawn] - 2 * (candidates @ candidates[drawn]))
        nearest = np.minimum(nearest, squared_distances + 1e-12)
    return candidates[chosen]


def _most_relevant(relevances: Array) -> Indices:
    order = np.argsort(-relevances, kind="stable")[: SETTINGS.max_features]
    return order[relevances[order] > 0]


def _principal_projection(values: Array, metric: Array, directions: int) -> Array:
    """P, (directions, used), which keeps as much of the Matérn distance between these rows as it can."""
    scale = np.sqrt(metric)
    centred = (values - values.mean(axis=0)) * scale
    in_metric = np.flatnonzero(scale)
    principal_directions = np.zeros((min(directions, len(in_metric)), len(scale)))
    if directions:
        _, vectors = np.linalg.eigh(centred[:, in_metric].T @ centred[:, in_metric])
        principal_directions[:, in_metric] = vectors.T[::-1][:directions]
    return principal_directions * scale


class _Basis:
    """The functions that make up the columns of X. Its methods take the values of the used features, (rows, used)."""

    def __init__(self, hyper: Hyperparameters, used: Indices, projection: Array, points: Array) -> None:
        self._linear_std = np.sqrt(hyper.linear_variances[used])
        self._smooth_variance = hyper.smooth_variance
        self._projection = projection
        self._points = points
        identity = np.eye(len(points))
        factor = np.linalg.cholesky(matern(points, points) + SETTINGS.jitter * identity)
        self._to_amplitudes = np.sqrt(hyper.smooth_variance) * solve_triangular(factor, identity, lower=True).T

    def design(self, values: np.ndarray, span: int = 1) -> Array:
        """X, with one row for the mean over each `span` rows."""
        similarities = matern(values @ self._projection.T, self._points)
        if span > 1:
            count = len(values) // span
            values = values.reshape(count, span, -1).mean(axis=1)
            similarities = similarities.reshape(count, span, -1).mean(axis=1)
        design = np.empty((len(values), 1 + len(self._linear_std) + len(self._points)))
        constant, linear, smooth = np.hsplit(design, [1, 1 + len(self._linear_std)])
        constant[:] = _CONSTANT_STD
        np.multiply(values, self._linear_std, out=linear)
        np.matmul(similarities, self._to_amplitudes, out=smooth)
        return design

    def unpack(self, weights: Array) -> tuple[float, Array, Array]:
        """From β to the constant, the weights of the features, and the amplitudes of the inducing points."""
        constant, linear, smooth = np.split(weights, [1, 1 + len(self._linear_std)])
        return constant[0] * _CONSTANT_STD, linear * self._linear_std, self._to_amplitudes @ smooth

    def posterior_variance(self, values: np.ndarray, precision_factor: Array) -> Array:
        """(rows,) the variance from β, plus the part of the smooth term's that the inducing points cannot express."""
        design = self.design(values)
        from_weights = (solve_triangular(precision_factor, design.T, lower=True) ** 2).sum(axis=0)
        expressed = (design[:, 1 + len(self._linear_std) :] ** 2).sum(axis=1)
        return from_weights + self._smooth_variance - expressed


class _WeightPosterior(NamedTuple):
    mean: Array  # of β
    precision_factor: Array  # the lower Cholesky factor of its precision
    last_slow_offset: float  # the mean of the slow offset at the last lab value


def _fit_weights(design: Array, labels: Labels, in_subset: Mask, hyper: Hyperparameters) -> _WeightPosterior:
    """`in_subset` marks the lab values on which the hyperparameters were learned."""
    on_subset = _solve_weights(design[in_subset], labels.values[in_subset], labels.times[in_subset], hyper)
    if in_subset.all():
        return on_subset
    inflation = _noise_inflation(labels.values - design @ on_subset.mean, in_subset)
    inflated = hyper._replace(noise_variance=hyper.noise_variance * inflation)
    return _solve_weights(design, labels.values, labels.times, inflated)


def _solve_weights(design: Array, labels: Array, times: Array, hyper: Hyperparameters) -> _WeightPosterior:
    augmented = np.column_stack([design, labels])
    last_offsets = whiten(augmented, times, hyper.offset_variances, hyper.time_constants, hyper.noise_variance)
    gram = augmented.T @ augmented
    factor = cholesky(gram[:-1, :-1] + np.eye(design.shape[1]), lower=True)
    mean = cho_solve((factor, True), gram[:-1, -1])
    # The filter is linear, so the offset of the residuals follows from those of the columns.
    last_slow_offset = last_offsets[SLOW, -1] - last_offsets[SLOW, :-1] @ mean
    return _WeightPosterior(mean, factor, last_slow_offset)


def _noise_inflation(residuals: Array, in_subset: Mask) -> float:
    """How many neighbouring lab values count as one: from 1 to the subset's stride.

    What looks like white noise in the subset may be correlated over the values in between. The mean of `stride` white
    residuals has 1/stride of their variance, and the inflation is the factor by which it has more. Variances are taken
    of differences, which removes the offsets.
    """
    stride = len(in_subset) / in_subset.sum()
    block_size = int(stride)
    whole_blocks = len(residuals) // block_size
    block_means = residuals[: whole_blocks * block_size].reshape(-1, block_size).mean(axis=1)
    of_means = np.mean(np.diff(block_means) ** 2)
    of_singles = np.mean(np.diff(residuals[in_subset]) ** 2)
    return float(np.clip(stride * of_means / max(of_singles, 1e-300), 1, stride))
