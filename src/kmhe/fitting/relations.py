"""Learn the relations among sensors and inputs by which a drifting sensor is found, and how closely they hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from kmhe.arrays import Array
from kmhe.fitting.bending import STRAIGHT, bend_options, bent, best_bends
from kmhe.fitting.features import readings_of
from kmhe.fitting.study import Fold, Study
from kmhe.jit import packed
from kmhe.online.parity import MEAN_RATE, TREND_RATE, Parity, parity_state, track_rows
from kmhe.records.record import separated

_LEAST_RIDGE, _RIDGE = 1e-6, 0.003  # the second for each feature per row
_LEAST_PEAK, _MARGIN, _MARGIN_IF_LASTING, _SHORT_RECORD, _BLOCKS = 2.75, 1.4, 1.25, 100, 8
_PEAK = 0.999  # the quantile that counts as one
_LEAST_LIMIT = 5.0
_LOOSEST = 0.5  # standard deviations; a channel that the others tell less well may do as it likes
_FAR = 4.0  # standard deviations; an offset that must be larger is as good as never found
_GAIN_OF_BENDS, _MOST_BENT, _ROWS_FOR_BENDS = 1.25, 100, 4000
_GAIN_OF_TRENDS = 1.6  # what the sensors' trends must gain, since they slow the answer to a step
_MOST_UNEXPLAINED = 0.25  # of a sensor's variance, if the other sensors are to vouch for it


class Relations(NamedTuple):
    """In the study's units."""

    parities: dict[Fold, Parity]  # each from the rows that its fold learns from; they name a channel but distrust none
    vouched: np.ndarray  # (n_y,) whether the other sensors tell what this one should read


def learn_relations(learning: Fold, folds: Sequence[Fold]) -> Relations:
    """The plainest form is kept, unless bent scales or the sensors' trends clearly find smaller offsets."""
    study, sensors = learning.study, learning.study.whole.sensors.shape[1]

    def gain(new: dict[Fold, Parity], old: dict[Fold, Parity]) -> float:
        after, before = (np.minimum(each[learning].named_at * each[learning].unit, _FAR) for each in (new, old))
        return float(np.quantile((before / after)[:sensors], 0.75))

    bends = np.full(sensors + study.whole.inputs.shape[1], STRAIGHT)
    features = _mean_features(study, bends)
    best = _limited(features[:, :-sensors], bends, learning, folds)
    if len(bends) <= _MOST_BENT and ((tried := _bends(learning)) != bends).any():
        curved = _mean_features(study, tried)
        if gain(other := _limited(curved[:, :-sensors], tried, learning, folds), best) > _GAIN_OF_BENDS:
            best, bends, features = other, tried, curved
    if gain(other := _limited(features, bends, learning, folds), best) > _GAIN_OF_TRENDS:
        best = other
    return Relations(best, _vouched(features[study.usable & ~learning.held], sensors))


def _bends(learning: Fold) -> Array:
    whole = learning.study.whole
    readings = readings_of(whole)[learning.study.usable & ~learning.held]
    options, some = bend_options(readings), slice(None, None, len(readings) // _ROWS_FOR_BENDS + 1)
    means = np.array([_running_mean(bent(readings, bends), MEAN_RATE)[some] for bends in options])
    return best_bends(options, readings[some], means, whole.sensors.shape[1])


def _limited(features: Array, bends: Array, learning: Fold, folds: Sequence[Fold]) -> dict[Fold, Parity]:
    """With limits that are wide enough for the rows that `learning` learns from, and those that each fold holds out."""
    study, sensors = learning.study, learning.study.whole.sensors.shape[1]
    parities = {fold: _parity(features[study.usable & ~fold.held], bends, study) for fold in [learning, *folds]}
    own = _running_means(parities[learning], study)[study.usable & ~learning.held]
    held_out = [_running_means(parities[fold], study)[study.usable & fold.held] for fold in folds]
    pooled = np.concatenate(held_out[::-1])
    size = max(float(np.median(np.sqrt(np.mean(pooled[:, :sensors] ** 2, axis=0)))), 1.0) if len(pooled) else 1.0
    runs = zip([own, *held_out], [learning, *folds], strict=True)
    peak = np.max([_peaks(means / size, parities[fold].overlap, sensors) for means, fold in runs], axis=0)
    margin = _MARGIN + _MARGIN_IF_LASTING * _lasting_share(pooled) + _SHORT_RECORD / len(own)
    is_checked = parities[learning].unit * size < _LOOSEST
    named_at = np.where(is_checked, np.maximum(peak * margin, _LEAST_LIMIT), np.inf)
    return {
        fold: parity._replace(weights=parity.weights / size, unit=parity.unit * size, named_at=named_at)
        for fold, parity in parities.items()
    }


def _running_mean(rows: Array, rate: float) -> Array:
    return np.asarray(lfilter([rate], [1, rate - 1], rows, axis=0, zi=(1 - rate) * rows[:1])[0])


def _mean_features(study: Study, bends: Array) -> Array:
    """The relations are fitted to running means, since it is those of the residuals that must be small."""
    found, sensors = [], study.whole.sensors.shape[1]
    for episode in separated(study.whole, study.lengths):
        now = np.roll(bent(readings_of(episode), bends), -sensors, axis=1)
        trends = now - _running_mean(now, TREND_RATE)
        found.append(_running_mean(np.hstack([np.ones((len(now), 1)), now, trends]), MEAN_RATE))
    return np.concatenate(found)


def _moments(rows: Array) -> Array:
    return rows.T @ rows / len(rows) + (_LEAST_RIDGE + _RIDGE * rows.shape[1] / len(rows)) * np.eye(rows.shape[1])


def _parity(features: Array, bends: Array, study: Study) -> Parity:
    """A feature's row of the precision is its residual given all the others."""
    inputs, sensors, states = (block.shape[1] for block in study.whole)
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
        np.roll([bends, np.ones(channels), 1 / bends], inputs, axis=1),
        weights,
        overlap * np.outer(unit, unit),
        unit[:channels],
        never,
        np.zeros(channels),
        never,
        np.zeros((2 * channels, states)),
    )


def _running_means(parity: Parity, study: Study) -> Array:
    """(rows, channels), by the estimator's own code, which knows what to do about a missing reading."""
    found, flags = [], np.zeros(len(parity.unit), np.uint8)
    packs = packed(parity.tiled()), packed(parity_state(parity))
    for read, whole in zip(study.as_read, separated(study.whole, study.lengths), strict=True):
        y, u_prev = study.signals.scaling.sensors.apply(read.sensors), readings_of(whole)[:, read.sensors.shape[1] :]
        found.append(np.empty((read.rows, len(flags))))
        track_rows(*packs, np.array(y, order="C"), np.array(u_prev, order="C"), flags, found[-1])
    return np.concatenate(found)


def _peaks(means: Array, overlap: Array, sensors: int) -> Array:
    """The largest of each running mean, over the unrest that would remain among the sensors without that channel."""
    overlap = overlap[: means.shape[1], : means.shape[1]]
    weights = 1 / np.maximum(1 - overlap**2, 1e-6) * (1 - np.eye(len(overlap)))
    weights[sensors:] = 0
    unrest = means**2 @ weights - 2 * means * (means @ (weights * overlap)) + means**2 * (weights * overlap**2).sum(0)
    others = np.maximum(np.count_nonzero(weights, axis=0), 1)
    sizes = np.abs(means) / np.sqrt(np.maximum(unrest / others, 1))
    return np.maximum(np.quantile(sizes, _PEAK, axis=0) if len(sizes) else 0, np.full(len(overlap), _LEAST_PEAK))


def _lasting_share(means: Array) -> Array:
    """Residuals that keep to one side for long come from changes in the plant, of which later ones may be larger."""
    if len(means) < _BLOCKS:
        return np.ones(means.shape[1])
    blocks = np.array([block.mean(axis=0) for block in np.array_split(means, _BLOCKS)])
    return np.asarray(np.mean(blocks**2, axis=0) / np.maximum(np.mean(means**2, axis=0), 1e-12))


def _vouched(features: Array, sensors: int) -> np.ndarray:
    """Inputs cannot vouch for a sensor, since it may be the only one to show a disturbance that they know nothing of.

    So the other sensors must explain most of it by themselves, or much of what the inputs leave unexplained.
    """
    moments, columns = _moments(features), np.arange(features.shape[1])
    of_sensors = columns[1:].reshape(2, -1)[:, -sensors:].T  # each one's reading and trend
    of_inputs, found = np.setdiff1d(columns[1:], of_sensors), []

    def left(target: int, *groups: np.ndarray) -> float:
        used = np.concatenate([[0], *groups])
        return float(
            moments[target, target]
            - moments[target, used] @ np.linalg.solve(moments[np.ix_(used, used)], moments[used, target])
        )

    for sensor, (own, _) in enumerate(of_sensors):
        others, enough = np.delete(of_sensors, sensor, axis=0).ravel(), _MOST_UNEXPLAINED * left(own)
        found.append(left(own, others) < enough or left(own, others, of_inputs) < min(enough, left(own, of_inputs) / 2))
    return np.array(found)
