"""Learn from the held-out residuals how a model's bias moves, which tells the estimator how to use a lab result."""

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Indices
from kmhe.fitting.bias.settings import SETTINGS
from kmhe.fitting.data import TrainingData
from kmhe.fitting.gp.features import readings_of
from kmhe.fitting.gp.likelihood import map_estimate, neg_log_marginal_likelihood
from kmhe.fitting.uncertainty.unsampled import principal_directions
from kmhe.online.bias.correction import BiasModel
from kmhe.online.bias.settings import BIAS
from kmhe.online.uncertainty.settings import UNCERTAINTY


def identify_bias_model(data: TrainingData, residuals: Array, estimates: Array, variance: Array) -> BiasModel:
    """Fit the bias model. The arrays are in the model's standardised units.

    Args:
        data: The training data.
        residuals: (rows, n_x) the lab values less the held-out estimates; NaN where either is missing.
        estimates: (rows, n_x) the held-out estimates.
        variance: (n_x,) the variance of their error, as `std` reports it.
    """
    states = len(variance)
    readings = readings_of(data.whole)
    offset_taus, slope_tau = _time_constants(data)
    other_features = len(offset_taus) + 2  # with the upset and the estimate
    room = SETTINGS.max_unknowns // states - other_features
    directions = _scaled_directions(readings, int(np.clip(room, 0, SETTINGS.max_directions)))
    components = np.clip(readings @ directions.T, -BIAS.feature_limit, BIAS.feature_limit)
    time_constants = np.concatenate([offset_taus, [UNCERTAINTY.upset_rows], np.full(len(directions) + 1, slope_tau)])

    rng = np.random.default_rng(data.seed)
    max_labels = SETTINGS.max_labels_of_many_states if data.has_many_states else SETTINGS.max_labels
    variances = np.zeros((len(time_constants), states))
    noise = np.zeros(states)
    for state in range(states):
        rows = _sample_pairs(np.flatnonzero(~np.isnan(residuals[:, state]) & data.usable), max_labels, rng)
        sample = residuals[rows, state]
        mean_square = max(np.mean(sample**2) if len(rows) else variance[state], 1e-12)
        kernels = _kernels(data.times[rows], components[rows], estimates[rows, state], offset_taus, slope_tau)
        *offsets, on_readings, on_estimate, white = mean_square * _fit_shares(kernels, sample / np.sqrt(mean_square))

        error_variance = min(variance[state], mean_square)
        offset_variances = np.array(offsets)
        offset_variances[-2:] += SETTINGS.slow_offset_floor * error_variance
        slope_variances = np.append(np.full(len(directions), on_readings), on_estimate)
        slope_variances += SETTINGS.slope_floor * error_variance
        variances[:, state] = [*offset_variances, error_variance, *slope_variances]
        noise[state] = white + SETTINGS.noise_floor * mean_square
    estimate_noise = _estimate_noise(noise, residuals, variance)
    directions = np.ascontiguousarray(directions)
    return BiasModel(time_constants, variances, directions, noise, estimate_noise, _correlation(residuals))


def _time_constants(data: TrainingData) -> tuple[Array, float]:
    """The time constants τ of the offsets, and the one of all slopes, in rows."""
    lab_times = data.times[data.labelled]
    interval = np.median(np.diff(lab_times)) if len(lab_times) > 1 else 1.0
    duration = max(data.times[-1], SETTINGS.min_record_intervals * interval)
    fastest = SETTINGS.fastest_offset_intervals * interval
    slowest = SETTINGS.slowest_offset_records * duration
    fading = np.geomspace(fastest, slowest, SETTINGS.fading_offsets)
    return np.append(fading, SETTINGS.permanent_offset_records * duration), SETTINGS.slope_records * duration


def _scaled_directions(readings: Array, most: int) -> Array:
    """(n, channels) principal directions, half whitened: a component of variance λ gets the variance √λ / Σ√λ."""
    variances, directions = principal_directions(readings, most)
    return directions * variances[:, None] ** -0.25 / np.sqrt(np.sqrt(variances).sum())


def _sample_pairs(rows: Indices, most: int, rng: np.random.Generator) -> Indices:
    """Random pairs of neighbouring rows, so that both short and long time constants show in the sample."""
    if len(rows) <= most:
        return rows
    firsts = rng.choice(len(rows) - 1, most // 2, replace=False)
    return rows[np.union1d(firsts, firsts + 1)]


def _kernels(times: Array, components: Array, estimates: Array, offset_taus: Array, slope_tau: float) -> list[Array]:
    """The (n, n) kernels of each offset, of all components together and of the estimate, with a variance of 1."""
    time_apart = np.abs(times[:, None] - times)
    offsets = [np.exp(-time_apart / tau) for tau in offset_taus]
    slope_correlation = np.exp(-time_apart / slope_tau)
    clamped = estimates.clip(-BIAS.feature_limit, BIAS.feature_limit)
    return [*offsets, components @ components.T * slope_correlation, np.outer(clamped, clamped) * slope_correlation]


def _fit_shares(kernels: list[Array], residuals: Array) -> Array:
    """The most probable variance of each kernel, and last of white noise, for residuals with a mean square of 1."""
    prior_mean = np.append(np.full(len(kernels), SETTINGS.term_log_mean), SETTINGS.noise_log_mean)
    if len(residuals) < 2:
        return np.exp(prior_mean)
    identity = np.eye(len(residuals))
    terms = np.array([*kernels, identity])

    def cost(logs: Array) -> tuple[float, Array]:
        shares = np.exp(logs)
        covariance = np.tensordot(shares, terms, 1) + 1e-6 * identity
        value, by_covariance = neg_log_marginal_likelihood(covariance, residuals)
        return value, shares * np.tensordot(terms, by_covariance, 2)

    return np.exp(map_estimate(cost, prior_mean, np.full(len(prior_mean), SETTINGS.log_std)))


def _estimate_noise(noise: Array, residuals: Array, variance: Array) -> Array:
    """(n_x,) the part of the noise that is the estimate's. What the residuals hold beyond `variance` is the lab's."""
    mean_square = pd.DataFrame(residuals**2).mean().fillna(0).to_numpy()
    lab_noise = np.maximum(mean_square - variance, 0)
    floor = np.minimum(noise, SETTINGS.estimate_noise_floor * np.maximum(variance, 1e-12))
    return np.maximum(noise - lab_noise, floor)


def _correlation(residuals: Array) -> Array:
    """(n_x, n_x) the correlation of the states' lasting errors, shrunk towards none and made positive definite."""
    labelled = residuals[~np.isnan(residuals).all(axis=1)]
    bins = np.arange(len(labelled)) * SETTINGS.correlation_bins // max(len(labelled), SETTINGS.correlation_bins)
    means = pd.DataFrame(labelled).groupby(bins).mean()
    known = means.notna().to_numpy(float)
    shared_bins = known.T @ known
    correlation = means.corr().fillna(0).to_numpy() * shared_bins / (shared_bins + SETTINGS.half_shrinkage_bins)
    np.fill_diagonal(correlation, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    definite = (eigenvectors * np.maximum(eigenvalues, SETTINGS.min_eigenvalue)) @ eigenvectors.T
    return definite / np.sqrt(np.outer(definite.diagonal(), definite.diagonal()))
