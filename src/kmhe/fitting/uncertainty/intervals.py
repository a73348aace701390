"""The usual variance of a model's error, from its held-out residuals.

Residuals are lab values less estimates, (rows, n_x), in the model's standardised units and NaN where either is missing.
Scores are residuals divided by the `std` that the estimator gave in their row.
"""

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.fitting.uncertainty.settings import SETTINGS
from kmhe.mhe.condensing import late_entries
from kmhe.online.fitted import Fitted
from kmhe.online.uncertainty.settings import UNCERTAINTY
from kmhe.records.record import Episode


def error_variance(model: Fitted, residuals: Array, record: Episode) -> tuple[Array, Mask]:
    """(n_x,) the variance of the estimate's error, and the states for which it includes the lab's noise.

    The error is the part of the residual that persists to the next row, plus the noise that the newest readings bring
    in. It takes lab values in neighbouring rows to tell that from the lab's noise. `record` is in the model's units.
    """
    squares = pd.DataFrame(residuals**2, copy=False)
    small_sample_factor = 1 + SETTINGS.small_sample_labels / squares.count()
    with_lab_noise = (squares.mean() * small_sample_factor).fillna(1.0).to_numpy()
    products = _lag_products(residuals)
    without_lab_noise = np.maximum(products.mean().to_numpy(), 0) + _variance_from_readings(model, record)
    has_pairs = products.count().to_numpy() >= SETTINGS.min_pairs
    # Where the lab's share is small, leaving it in costs little and covers errors that do not persist.
    is_separable = has_pairs & (without_lab_noise < SETTINGS.max_error_share * with_lab_noise)
    return np.where(is_separable, without_lab_noise, with_lab_noise), ~is_separable


def coverage_factors(scores: Array) -> Array:
    """(n_x,) what to multiply each variance by, so that the intervals cover the held-out lab values.

    Real errors are not normal, so the factor comes from the scores' empirical quantile, shrunk towards 1 if they are
    few. The quantile is a geometric mean over a few blocks: one fold that lacked a whole operating range has errors
    that the final model will not make. The factor is larger if the errors last for long stretches. Those come from
    changes in the plant, of which a record shows few, and of which later ones may be larger.
    """
    factors = np.ones(scores.shape[1])
    for state, column in enumerate(scores.T):
        values = column[~np.isnan(column)]
        if len(values) < SETTINGS.min_block_labels or not np.any(values):
            continue
        blocks = np.clip(len(values) // SETTINGS.quantile_labels, 1, SETTINGS.quantile_blocks)
        quantiles = [np.quantile(np.abs(block), SETTINGS.coverage) for block in np.array_split(values, blocks)]
        quantile_ratio = np.prod(quantiles) ** (1 / blocks) / SETTINGS.normal_quantile
        weight = len(values) / (len(values) + SETTINGS.half_weight_labels)
        for_lasting = 1 + SETTINGS.lasting_widening * _within_block_correlation(values)
        factors[state] = max(quantile_ratio**2, 1e-6) ** weight * for_lasting
    return factors


def persistence_factors(residuals: Array, scores: Array, variance: Array) -> Array:
    """(n_x,) like `coverage_factors`, for states whose errors are hidden by the lab's noise.

    `std` widens after starts and upsets, so the errors there must not also count in full towards the usual variance.
    Its persisting part is therefore taken again, from residuals that are scaled to the usual `std`.
    """
    unscaled = _lag_products(residuals).mean().to_numpy()
    scaled = _lag_products(scores * variance**0.5).mean().to_numpy()
    factors = 1 + np.nan_to_num(scaled - unscaled) / np.maximum(variance, 1e-300)
    return np.clip(factors, *SETTINGS.persistence_limits)


def calm_slopes(residuals: Array, variance: Array, loo_squares: Array, is_separable: Mask) -> Array | None:
    """(n_x,) how fast the variance falls as the sensors' residual mean square falls below its usual value of 1.

    A line is fitted through the persisting errors of those calm rows. The result is None if there are too few, or if
    the errors do not fall.

    Args:
        residuals: (rows, n_x).
        variance: (n_x,) from `error_variance`.
        loo_squares: (rows, n_y) the squares of the sensors' leave-one-out residuals, 1 when usual.
        is_separable: (n_x,) the states whose error can be told from the lab's noise.
    """
    products = _lag_products(residuals) / np.maximum(variance, 1e-300)
    errors = products.loc[:, is_separable].mean(axis=1).to_numpy()
    residual_mean_square = (
        pd.DataFrame(loo_squares[1:]).mean(axis=1).ewm(alpha=UNCERTAINTY.mean_square_rate).mean().to_numpy()
    )
    is_calm = (residual_mean_square < 1) & ~np.isnan(errors)
    levels = residual_mean_square[is_calm]
    if len(levels) < SETTINGS.min_calm_rows or np.ptp(levels) == 0:
        return None
    slope, at_usual = np.polyfit(levels - 1, errors[is_calm], 1)
    if not (slope > 0 and at_usual > 0):
        return None
    persisting_share = np.clip(products.mean().fillna(0).to_numpy(), 0, 1)  # The readings' noise stays in a calm.
    return persisting_share * min(slope / at_usual, SETTINGS.max_calm_slope)


def _lag_products(residuals: Array) -> pd.DataFrame:
    """r(k)·r(k + 1), whose mean is the variance of the error that persists to the next row. Lab noise does not."""
    return pd.DataFrame(residuals[1:] * residuals[:-1], copy=False)


def _within_block_correlation(values: Array) -> float:
    """The correlation ρ ≥ 0 of values in one block: a block's mean has (1 + (size − 1)·ρ)/size of their variance."""
    size = max(len(values) // SETTINGS.lasting_blocks, SETTINGS.min_block_labels)
    block_means = values[: len(values) // size * size].reshape(-1, size).mean(axis=1)
    variance_ratio = size * np.mean(block_means**2) / np.mean(values**2)
    return max((variance_ratio - 1) / (size - 1), 0)


def _variance_from_readings(model: Fitted, record: Episode) -> Array:
    """(n_x,) the variance that the noise of the newest readings brings into the estimate, through the gain K."""
    window = model.windows.full
    layout = model.layout
    horizon = model.problem.horizon
    newest_sensors = horizon * layout.y + np.arange(layout.y)
    newest = np.concatenate([newest_sensors, late_entries(model.problem, horizon)])  # their places in θ
    gain = window.gain[layout.z : layout.z + record.states.shape[1], newest]
    precision = window.precision[np.ix_(newest, newest)] / model.constants.variance_unit
    if model.problem.late:  # A readout passes the readings on with their noise, so all that is new in them counts.
        return np.asarray(((gain @ np.linalg.inv(precision)) * gain).sum(axis=1))
    noise_shares = np.clip(1 - _signal_shares(gain, record), SETTINGS.min_noise_share, 1)
    return np.asarray(gain**2 @ (noise_shares / precision.diagonal()))


def _signal_shares(gain: Array, record: Episode) -> Array:
    """(n_y,) the share of what is new in a reading that the estimate follows, and which is therefore signal.

    That is the diagonal of C·K, where C regresses the sensors on the states. It is 0 with too few lab values.
    """
    complete = ~np.isnan(record.states).any(axis=1)
    if complete.sum() < max(SETTINGS.min_pairs, SETTINGS.rows_per_state * len(gain)):
        return np.zeros(gain.shape[1])
    states = record.states[complete]
    states -= states.mean(axis=0)
    sensors = record.sensors[complete]  # Their mean drops out, since the states have none.
    response = np.linalg.lstsq(states.T @ states, states.T @ sensors)[0]
    return (response * gain).sum(axis=0)
