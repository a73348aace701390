"""Design the filter bank of `mhe/bank.py` for a record, and run the record through it.

A feature is one filter of one channel. Features are ordered by filter, then by channel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from kmhe.arrays import Array, Indices
from kmhe.fitting.gp.settings import SETTINGS
from kmhe.fitting.ridge import solve_ridge
from kmhe.mhe.bank import PRESENT, Bank, bank_state, filter_rows
from kmhe.records.record import Episode, join_episodes, split_episodes

READING, DIFFERENCE, RECENT_LAG, OLD_LAG, RUNNING_MEAN = range(5)  # kinds of feature


@dataclass(frozen=True, eq=False)
class Features:
    """The bank's outputs over a record. All arrays but `values` are (features,)."""

    bank: Bank
    values: NDArray[np.float32]  # (rows, features), standardised
    mean: Array
    inverse_std: Array  # 0 for a constant feature
    channel: Indices
    group: Indices  # the filters of a group share one relevance
    kind: Indices

    def predict(self, model: Callable[[np.ndarray], Array], rows: Indices, used: Indices) -> Array:
        """(rows,) what a model of the `used` features gives. It gets a block of rows at a time, to bound the memory."""
        predictions = np.empty(len(rows))
        for start in range(0, len(rows), SETTINGS.block_rows):
            block = slice(start, start + SETTINGS.block_rows)
            predictions[block] = model(self.values[rows[block]][:, used])
        return predictions

    def as_filters(self, values: np.ndarray, features: Indices) -> Array:
        """Values of these features, with the standardisation undone."""
        inverse_std = self.inverse_std[features]
        std = np.divide(1, inverse_std, out=np.zeros_like(inverse_std), where=inverse_std > 0)
        return values * std + self.mean[features]


def features_of(episodes: Sequence[Episode], complete: Episode) -> Features:
    """The features of standardised episodes. `complete` is the same rows joined, with every gap filled.

    The bank is designed on `complete`. It is then run on the sensors with their gaps, as it will be in service.
    """
    bank = _design_bank(readings_of(complete))
    with_held_inputs = join_episodes(episodes)._replace(inputs=complete.inputs)
    values = _run_bank(bank, split_episodes(with_held_inputs, [episode.rows for episode in episodes]))

    mean = values.mean(axis=0, dtype=float)
    values -= mean
    std = np.sqrt(np.einsum("ij,ij->j", values, values, dtype=float) / len(values))
    inverse_std = np.divide(1, std, out=np.zeros_like(std), where=std > 1e-7)
    values *= inverse_std

    filters, channels = bank.shape
    channel = np.tile(np.arange(channels), filters)
    group = np.repeat(_filter_groups(bank), channels)
    kind = np.repeat(_filter_kinds(bank), channels)
    return Features(bank, values, mean, inverse_std, channel, group, kind)


def readings_of(episode: Episode) -> Array:
    """(rows, channels) the sensors of each row, then the inputs that acted on it: those of the row before."""
    previous_inputs = np.vstack([episode.inputs[:1], episode.inputs[:-1]])
    return np.hstack([episode.sensors, previous_inputs])


def _run_bank(bank: Bank, episodes: Sequence[Episode]) -> NDArray[np.float32]:
    state = bank_state(bank)
    values = np.empty((sum(episode.rows for episode in episodes), state.filters.size), np.float32)
    start = 0
    for episode in episodes:
        filter_rows(bank, state, readings_of(episode), values[start : start + episode.rows])
        start += episode.rows
    return values


def _filter_groups(bank: Bank) -> Indices:
    """Each difference and the reading stand alone. Lags are grouped by octave, and running means by span."""
    singles = np.arange(PRESENT + 1)
    octaves = np.ceil(np.log2(np.arange(1, bank.lags + 1))).astype(np.int64)
    lags = singles[-1] + 1 + octaves
    means = lags[-1] + 1 + np.arange(len(bank.start)) // 2
    return np.concatenate([singles, lags, means])


def _filter_kinds(bank: Bank) -> Indices:
    lags = np.where(np.arange(1, bank.lags + 1) <= SETTINGS.recent_lags, RECENT_LAG, OLD_LAG)
    means = np.full(len(bank.start), RUNNING_MEAN)
    return np.array([DIFFERENCE, DIFFERENCE, READING, *lags, *means])


def _design_bank(readings: Array) -> Bank:
    rows, channels = readings.shape
    lags = int(np.clip(SETTINGS.lag_features // channels, *SETTINGS.lags_per_channel))
    longest_span = np.clip(rows / SETTINGS.spans_in_record, *SETTINGS.longest_span)
    spans = 2.0 ** np.arange(1, np.log2(longest_span) + 1e-9)
    if channels > SETTINGS.many_channels:
        spans = spans[::2]
    rates = 1 / spans
    transition, precision = _one_step_predictor(readings)
    limits = np.array([readings.min(axis=0), readings.max(axis=0)])
    return Bank(lags, rates, _starting_slopes(readings, rates), transition, precision, limits)


def _starting_slopes(readings: Array, rates: Array) -> Array:
    """`Bank.start`: each running mean's regression on the present reading, which is near 1 for a slow channel."""
    slopes = []
    for rate in rates:
        once = lfilter([rate], [1, rate - 1], readings, axis=0)
        twice = lfilter([rate], [1, rate - 1], once, axis=0)
        slopes += [(once * readings).mean(axis=0), (twice * readings).mean(axis=0)]
    return np.array(slopes)


def _one_step_predictor(readings: Array) -> tuple[Array, Array]:
    """A stable first-order vector autoregression: its transition matrix, and the precision of its errors."""
    rows, channels = readings.shape
    before = readings[:-1]
    after = readings[1:]
    persistence = np.diag((before * after).sum(axis=0) / ((before * before).sum(axis=0) + 1))
    penalty = SETTINGS.predictor_ridge_per_row * rows + channels
    transition = solve_ridge(before.T @ before, before.T @ after, penalty, prior_mean=persistence).T
    spectral_radius = np.abs(np.linalg.eigvals(transition)).max()
    transition *= SETTINGS.max_spectral_radius / max(spectral_radius, SETTINGS.max_spectral_radius)

    errors = after - before @ transition.T
    covariance = errors.T @ errors / rows
    loading = SETTINGS.covariance_loading + channels / rows
    covariance += np.diag(loading * covariance.diagonal() + 1e-9)
    return np.ascontiguousarray(transition), np.linalg.inv(covariance)
