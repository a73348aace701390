"""The alarm thresholds of the parity residuals, from how large their running means get on the training record."""

from collections.abc import Mapping

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.faults.settings import SETTINGS
from kmhe.fitting.gp.features import readings_of
from kmhe.jit import packed
from kmhe.online.faults.parity import Parity, parity_state, track_rows
from kmhe.records.record import split_episodes

_BLOCK_ROWS = 2048  # handled at once, so that the temporaries stay in the cache


def set_alarm_thresholds(parities: Mapping[Fold, Parity], learning: Fold) -> dict[Fold, Parity]:
    """Rescale the residuals to their held-out size, and give all parities the same thresholds.

    The thresholds are wide enough for the rows that `learning` learns from, and for those that each fold holds out.
    """
    data = learning.data
    sensors = data.whole.sensors.shape[1]
    means = {fold: _running_means(parity, data) for fold, parity in parities.items()}
    in_sample = means[learning][data.usable & ~learning.held]
    held_out = {fold: rows[data.usable & fold.held] for fold, rows in means.items()}
    all_held_out = np.concatenate(list(held_out.values()))
    size = _typical_size(all_held_out[:, :sensors])

    samples = [(learning, in_sample), *held_out.items()]
    peaks = [_peaks(rows / size, parities[fold].residual_correlation, sensors) for fold, rows in samples if len(rows)]
    peak = np.maximum(np.max(peaks, axis=0), SETTINGS.min_peak)
    for_lasting = SETTINGS.lasting_margin * _lasting_share(all_held_out)
    margin = SETTINGS.margin + for_lasting + SETTINGS.short_record_rows / len(in_sample)

    is_predictable = parities[learning].residual_scale * size < SETTINGS.max_residual_scale
    alarm_threshold = np.where(is_predictable, np.maximum(peak * margin, SETTINGS.min_threshold), np.inf)
    return {
        fold: parity._replace(
            weights=parity.weights / size, residual_scale=parity.residual_scale * size, alarm_threshold=alarm_threshold
        )
        for fold, parity in parities.items()
    }


def _running_means(parity: Parity, data: TrainingData) -> Array:
    """(rows, channels) of the residuals, by the estimator's own code, which allows for missing readings."""
    channels = len(parity.residual_scale)
    sensors = data.whole.sensors.shape[1]
    packed_parity = packed(parity.to_tiles())
    packed_state = packed(parity_state(parity))
    no_flags = np.zeros(channels, np.uint8)
    blocks = []
    for as_read, completed in zip(data.as_read, split_episodes(data.whole, data.lengths), strict=True):
        y = np.array(data.signals.scaling.sensors.apply(as_read.sensors), order="C")
        u_prev = np.array(readings_of(completed)[:, sensors:], order="C")
        means = np.empty((as_read.rows, channels))
        track_rows(packed_parity, packed_state, y, u_prev, no_flags, means)
        blocks.append(means)
    return np.concatenate(blocks)


def _typical_size(means: Array) -> float:
    """The median over the columns of their root mean square. It is at least 1, as on the fitted rows."""
    if not len(means):
        return 1.0
    return max(float(np.median(np.sqrt(np.mean(means**2, axis=0)))), 1.0)


def _peaks(means: Array, residual_correlation: Array, sensors: int) -> Array:
    """(channels,) the peak of each running mean r_j, relative to how much the other sensors disagree in that row.

    In service a threshold grows in the same way during an upset. With R the residuals' correlation, what the other
    sensors leave once channel j is eliminated is the mean over i of (r_i − R_ij·r_j)² / (1 − R_ij²).
    """
    channels = means.shape[1]
    correlation = residual_correlation[:channels, :channels]
    weights = 1 / np.maximum(1 - correlation**2, 1e-6)
    np.fill_diagonal(weights, 0)
    weights[sensors:] = 0
    # The square is expanded, so that no array has rows × channels × channels entries.
    of_squares = weights + np.diag((weights * correlation**2).sum(axis=0))
    of_products = 2 * weights * correlation
    other_sensors = np.maximum(np.count_nonzero(weights, axis=0), 1)
    relative = np.empty((channels, len(means)))
    for start in range(0, len(means), _BLOCK_ROWS):
        block = means[start : start + _BLOCK_ROWS]
        mean_square_left = (block**2 @ of_squares - block * (block @ of_products)) / other_sensors
        relative[:, start : start + _BLOCK_ROWS] = (np.abs(block) / np.sqrt(np.maximum(mean_square_left, 1))).T
    return np.asarray(np.quantile(relative, SETTINGS.peak_quantile, axis=1, overwrite_input=True))


def _lasting_share(means: Array) -> Array:
    """(channels,) the share of each residual's mean square that is in its means over long blocks.

    Residuals that keep to one side for long come from changes in the plant, of which later ones may be larger.
    """
    if len(means) < SETTINGS.lasting_blocks:
        return np.ones(means.shape[1])
    block_means = np.array([block.mean(axis=0) for block in np.array_split(means, SETTINGS.lasting_blocks)])
    return np.asarray(np.mean(block_means**2, axis=0) / np.maximum(np.mean(means**2, axis=0), 1e-12))
