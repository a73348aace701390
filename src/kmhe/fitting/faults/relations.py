"""Learn the relations among sensors and inputs by which a drifting sensor is found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from kmhe.arrays import Array
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.faults.power_transform import STRAIGHT, bend_options, bent, best_bends
from kmhe.fitting.faults.thresholds import with_limits
from kmhe.fitting.gp.features import readings_of
from kmhe.online.faults.parity import MEAN_RATE, TREND_RATE, Parity
from kmhe.records.record import separated

_LEAST_RIDGE, _RIDGE = 1e-6, 0.003  # the second for each feature per row
_FAR = 4.0  # standard deviations; an offset that must be larger is as good as never found
_MOST_BENT, _ROWS_FOR_BENDS = 100, 4000
_GAIN_OF_BENDS, _GAIN_OF_TRENDS = 1.25, 1.6  # The sensors' trends must gain more, since they slow the answer to a step.
_MOST_UNEXPLAINED = 0.25  # of a sensor's variance, if the other sensors are to vouch for it


class Relations(NamedTuple):
    """In the training data's units."""

    parities: dict[Fold, Parity]  # each from the rows that its fold learns from; they name a channel but distrust none
    vouched: np.ndarray  # (n_y,) whether the other sensors tell what this one should read


def learn_relations(learning: Fold, folds: Sequence[Fold]) -> Relations:
    """The plainest form is kept, unless bent scales or the sensors' trends clearly find smaller offsets."""
    data, sensors = learning.data, learning.data.whole.sensors.shape[1]

    def learned(features: Array, bends: Array) -> dict[Fold, Parity]:
        by_fold = {fold: _parity(features[data.usable & ~fold.held], bends, data) for fold in [learning, *folds]}
        return with_limits(by_fold, learning)

    def gain(new: dict[Fold, Parity], old: dict[Fold, Parity]) -> float:
        after, before = (np.minimum(each[learning].named_at * each[learning].unit, _FAR) for each in (new, old))
        return float(np.quantile((before / after)[:sensors], 0.75))

    bends = np.full(sensors + data.whole.inputs.shape[1], STRAIGHT)
    features = _mean_features(data, bends)
    best = learned(features[:, :-sensors], bends)
    if len(bends) <= _MOST_BENT and ((tried := _bends(learning)) != bends).any():
        curved = _mean_features(data, tried)
        if gain(other := learned(curved[:, :-sensors], tried), best) > _GAIN_OF_BENDS:
            best, bends, features = other, tried, curved
    if gain(other := learned(features, bends), best) > _GAIN_OF_TRENDS:
        best = other
    return Relations(best, _vouched(features[data.usable & ~learning.held], sensors))


def _bends(learning: Fold) -> Array:
    whole = learning.data.whole
    readings = readings_of(whole)[learning.data.usable & ~learning.held]
    options, some = bend_options(readings), slice(None, None, len(readings) // _ROWS_FOR_BENDS + 1)
    means = np.array([_running_mean(bent(readings, bends), MEAN_RATE)[some] for bends in options])
    return best_bends(options, readings[some], means, whole.sensors.shape[1])


def _running_mean(rows: Array, rate: float) -> Array:
    return np.asarray(lfilter([rate], [1, rate - 1], rows, axis=0, zi=(1 - rate) * rows[:1])[0])


def _mean_features(data: TrainingData, bends: Array) -> Array:
    """The relations are fitted to running means, since it is those of the residuals that must be small."""
    found, sensors = [], data.whole.sensors.shape[1]
    for episode in separated(data.whole, data.lengths):
        now = np.roll(bent(readings_of(episode), bends), -sensors, axis=1)
        trends = now - _running_mean(now, TREND_RATE)
        found.append(_running_mean(np.hstack([np.ones((len(now), 1)), now, trends]), MEAN_RATE))
    return np.concatenate(found)


def _moments(rows: Array) -> Array:
    return rows.T @ rows / len(rows) + (_LEAST_RIDGE + _RIDGE * rows.shape[1] / len(rows)) * np.eye(rows.shape[1])


def _parity(features: Array, bends: Array, data: TrainingData) -> Parity:
    """A feature's row of the precision is its residual given all the others."""
    inputs, sensors, states = (block.shape[1] for block in data.whole)
    precision, channels = np.linalg.inv(_moments(features)), sensors + inputs
    of_sensors = np.r_[1 + inputs : 1 + channels, 1 + channels + inputs : len(precision)]
    weights, among = precision[of_sensors], precision[np.ix_(of_sensors, of_sensors)]
    # An offset in an input looks like offsets in the sensors that it drives.
    of_inputs = np.linalg.solve(among, weights[:, 1 : 1 + inputs]).T
    looks_like = np.insert(np.eye(len(among)), [sensors] * inputs, of_inputs, axis=0)
    overlap = looks_like @ among @ looks_like.T
    unit, never = np.maximum(overlap.diagonal(), 1e-12) ** -0.5, np.full(channels, np.inf)
    weights = (unit[:, None] * looks_like @ weights).astype(np.float32)
    return Parity(
        bends=np.roll([bends, np.ones(channels), 1 / bends], inputs, axis=1),
        weights=weights,
        overlap=overlap * np.outer(unit, unit),
        unit=unit[:channels],
        named_at=never,
        vouched=np.zeros(channels),
        left_out_at=never,
        effect=np.zeros((2 * channels, states)),
    )


def _vouched(features: Array, sensors: int) -> np.ndarray:
    """Inputs cannot vouch for a sensor, since it may be the only one to show a disturbance that they know nothing of.

    So the other sensors must explain most of it by themselves, or half of what the inputs leave unexplained.
    """
    moments, columns = _moments(features), np.arange(1, features.shape[1]).reshape(2, -1)
    of_inputs, of_sensors = columns[:, :-sensors].ravel(), columns[:, -sensors:].T  # each sensor's reading and trend

    def variances_given(known: np.ndarray) -> Array:
        across = moments[np.ix_(known := np.r_[0, known], of_sensors[:, 0])]
        explained = (across * np.linalg.solve(moments[np.ix_(known, known)], across)).sum(axis=0)
        return np.asarray(moments.diagonal()[of_sensors[:, 0]] - explained)

    def variances_given_other_sensors_and(known: np.ndarray) -> Array:
        used = np.r_[of_sensors.ravel(), 0, known]
        precision, pairs = np.linalg.inv(moments[np.ix_(used, used)]), np.arange(2 * sensors).reshape(-1, 2)
        return np.asarray(np.linalg.inv(precision[pairs[:, :, None], pairs[:, None]])[:, 0, 0])

    nothing = np.zeros(0, int)
    enough = _MOST_UNEXPLAINED * variances_given(nothing)
    with_inputs = variances_given_other_sensors_and(of_inputs) < np.minimum(enough, variances_given(of_inputs) / 2)
    return np.asarray((variances_given_other_sensors_and(nothing) < enough) | with_inputs)
