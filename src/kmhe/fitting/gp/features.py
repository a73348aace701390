"""A record through the filter bank: the columns among which a regression chooses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from kmhe.arrays import Array, Indices
from kmhe.mhe.bank import PRESENT, Bank, bank_state, filter_rows
from kmhe.records.record import Episode, joined, separated

NOW, CHANGE, RECENT, LAG, MEAN = range(5)  # kinds of feature

_LAG_FEATURES, _LAGS = 128, (2, 64)  # the channels share the first
_LONGEST_SPAN, _SPANS_IN_RECORD = 512, 16
_MANY_CHANNELS = 24  # which get every second span only
_STABLE = 0.999


@dataclass(frozen=True, eq=False)
class Features:
    bank: Bank
    values: NDArray[np.float32]  # (rows, features), standardised
    mean: Array
    inverse_std: Array
    channel: Indices  # of each feature
    group: Indices  # the filters of a group share one relevance
    kind: Indices


def features_of(episodes: Sequence[Episode], complete: Episode) -> Features:
    """Both are standardised. The episodes lack the sensor readings that were missing; `complete` has them filled in."""
    bank = _bank(readings_of(complete))
    whole, state = joined(episodes), bank_state(bank)
    values, start = np.empty((whole.rows, state.filters.size), np.float32), 0
    for episode in separated(whole._replace(inputs=complete.inputs), [episode.rows for episode in episodes]):
        filter_rows(bank, state, readings_of(episode), values[start : start + episode.rows])
        start += episode.rows
    mean = values.mean(axis=0, dtype=float)
    values -= mean
    std = np.sqrt(np.einsum("ij,ij->j", values, values, dtype=float) / len(values))
    inverse_std = np.divide(1, std, out=np.zeros_like(std), where=std > 1e-7)
    values *= inverse_std

    lags = np.arange(1, bank.lags + 1)
    group = np.concatenate([np.arange(PRESENT + 1), PRESENT + 1 + np.ceil(np.log2(lags))])
    group = np.concatenate([group, group[-1] + 1 + np.arange(len(bank.start)) // 2]).astype(np.int64)
    kind = np.array([CHANGE, CHANGE, NOW, *np.where(lags <= 2, RECENT, LAG), *[MEAN] * len(bank.start)])
    filters, channels = bank.shape
    channel = np.tile(np.arange(channels), filters)
    return Features(bank, values, mean, inverse_std, channel, np.repeat(group, channels), np.repeat(kind, channels))


def readings_of(episode: Episode) -> Array:
    """The sensors of each row, and the inputs that acted on it: those of the row before."""
    return np.hstack([episode.sensors, np.vstack([episode.inputs[:1], episode.inputs[:-1]])])


def _bank(readings: Array) -> Bank:
    rows, channels = readings.shape
    spans = 2.0 ** np.arange(1, np.log2(np.clip(rows / _SPANS_IN_RECORD, 4, _LONGEST_SPAN)) + 1e-9)
    rates, start = 1 / spans[:: 2 if channels > _MANY_CHANNELS else 1], []
    for rate in rates:  # A mean starts at its regression on the first reading: near it if the channel is slow.
        mean = readings
        for _ in range(2):
            mean = lfilter([rate], [1, rate - 1], mean, axis=0)
            start.append((mean * readings).mean(axis=0))
    before, after = readings[:-1], readings[1:]
    ridge = (1e-3 * rows + channels) * np.eye(channels)  # towards each channel's own persistence
    own = np.diag((before * after).sum(axis=0) / ((before * before).sum(axis=0) + 1))
    transition = np.linalg.solve(before.T @ before + ridge, before.T @ after + ridge @ own).T
    transition *= _STABLE / max(np.abs(np.linalg.eigvals(transition)).max(), _STABLE)
    errors = after - before @ transition.T
    covariance = errors.T @ errors / rows
    covariance += np.diag((0.01 + channels / rows) * covariance.diagonal() + 1e-9)
    limits = np.array([readings.min(axis=0), readings.max(axis=0)])
    lags = int(np.clip(_LAG_FEATURES // channels, *_LAGS))
    return Bank(lags, rates, np.array(start), np.ascontiguousarray(transition), np.linalg.inv(covariance), limits)
