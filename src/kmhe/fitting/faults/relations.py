"""Learn the parity relations among sensors and inputs, by which a drifting sensor is found.

The features are in the order of `Parity`: a 1, the inputs, the sensors, the inputs' trends and, where they clearly
help, the sensors' trends. All is in the training data's units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from kmhe.arrays import Array, Mask
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.faults.power_transform import choose_curvatures, curvature_options, power_transform
from kmhe.fitting.faults.redundancy import find_redundancy
from kmhe.fitting.faults.settings import SETTINGS
from kmhe.fitting.faults.thresholds import set_alarm_thresholds
from kmhe.fitting.gp.features import readings_of
from kmhe.online.faults.parity import Parity
from kmhe.online.faults.settings import FAULTS
from kmhe.records.record import split_episodes


class Relations(NamedTuple):
    parities: dict[Fold, Parity]  # each from the rows that its fold learns from; they name a channel but distrust none
    has_redundancy: Mask  # (n_y,) whether the other sensors tell what this one should read


def learn_relations(learning: Fold, folds: Sequence[Fold]) -> Relations:
    """The simplest relations, unless a power transform or the sensors' trends detect clearly smaller offsets."""
    data = learning.data
    sensors = data.whole.sensors.shape[1]
    channels = sensors + data.whole.inputs.shape[1]

    def fit_parities(features: Array, curvatures: Array) -> dict[Fold, Parity]:
        parities = {fold: _fit_parity(_second_moments(features, fold), curvatures, data) for fold in [learning, *folds]}
        return set_alarm_thresholds(parities, learning)

    curvatures = np.full(channels, SETTINGS.straight_curvature)
    features = _smoothed_features(data, curvatures)
    best = fit_parities(features[:, :-sensors], curvatures)

    proposed = _learn_curvatures(learning) if channels <= SETTINGS.max_transformed_channels else curvatures
    if (proposed != curvatures).any():
        transformed = _smoothed_features(data, proposed)
        with_transform = fit_parities(transformed[:, :-sensors], proposed)
        if _detection_gain(with_transform[learning], best[learning], sensors) > SETTINGS.transform_gain:
            best = with_transform
            curvatures = proposed
            features = transformed
        del transformed  # It is twice as large as the readings.

    with_trends = fit_parities(features, curvatures)
    if _detection_gain(with_trends[learning], best[learning], sensors) > SETTINGS.trend_gain:
        best = with_trends
    return Relations(best, find_redundancy(_second_moments(features, learning), sensors))


def _detection_gain(new: Parity, old: Parity, sensors: int) -> float:
    """The factor by which the smallest detectable offset shrinks, for the sensors that gain most."""
    after = np.minimum(new.alarm_threshold * new.residual_scale, SETTINGS.undetectable_offset)
    before = np.minimum(old.alarm_threshold * old.residual_scale, SETTINGS.undetectable_offset)
    return float(np.quantile((before / after)[:sensors], SETTINGS.gain_quantile))


def _learn_curvatures(learning: Fold) -> Array:
    data = learning.data
    readings = readings_of(data.whole)[data.usable & ~learning.held]
    options = curvature_options(readings)
    stride = len(readings) // SETTINGS.transform_rows + 1
    means = np.empty((len(options), *readings[::stride].shape))
    for option, curvatures in enumerate(options):
        means[option] = _running_mean(power_transform(readings, curvatures), FAULTS.residual_rate)[::stride]
    return choose_curvatures(options, readings[::stride], means, data.whole.sensors.shape[1])


def _running_mean(rows: Array, rate: float) -> Array:
    """The exponential moving average of each column, which starts at the first row."""
    means, _ = lfilter([rate], [1, rate - 1], rows, axis=0, zi=(1 - rate) * rows[:1])
    return np.asarray(means)


def _smoothed_features(data: TrainingData, curvatures: Array) -> Array:
    """(rows, 1 + 2·channels) the features' running means, since the alarm is on the running mean of a residual."""
    sensors = data.whole.sensors.shape[1]
    channels = len(curvatures)
    features = np.ones((sum(data.lengths), 1 + 2 * channels))
    blocks = np.split(features, np.cumsum(data.lengths)[:-1])
    for episode, block in zip(split_episodes(data.whole, data.lengths), blocks, strict=True):
        inputs_first = np.roll(power_transform(readings_of(episode), curvatures), -sensors, axis=1)
        block[:, 1 : 1 + channels] = _running_mean(inputs_first, FAULTS.residual_rate)
        trends = inputs_first - _running_mean(inputs_first, FAULTS.trend_rate)
        block[:, 1 + channels :] = _running_mean(trends, FAULTS.residual_rate)
    return features


def _second_moments(features: Array, fold: Fold) -> Array:
    """Over the rows that the fold learns from."""
    stretches = [features[rows] for rows in fold.stretches]
    rows = sum(map(len, stretches))
    count = features.shape[1]
    ridge = SETTINGS.min_ridge + SETTINGS.ridge * count / rows
    return sum(stretch.T @ stretch for stretch in stretches) / rows + ridge * np.eye(count)


def _fit_parity(moments: Array, curvatures: Array, data: TrainingData) -> Parity:
    """The relations alone: no channel has a threshold yet, and none may be distrusted."""
    inputs, sensors, states = (block.shape[1] for block in data.whole)
    channels = sensors + inputs
    precision = np.linalg.inv(moments)
    sensor_levels = np.arange(1 + inputs, 1 + channels)
    sensor_trends = np.arange(1 + channels + inputs, len(precision))
    predicted = np.concatenate([sensor_levels, sensor_trends])
    # A feature's row of the precision gives its residual on all the others, up to a factor.
    raw_weights = precision[predicted]
    raw_covariance = precision[np.ix_(predicted, predicted)]

    # The residuals are those of the sensors, the inputs, and any sensors' trends. An input has no relation of its own:
    # an offset in it looks like offsets in the sensors that it drives.
    input_signatures = np.linalg.solve(raw_covariance, raw_weights[:, 1 : 1 + inputs]).T
    identity = np.eye(len(predicted))
    signatures = np.vstack([identity[:sensors], input_signatures, identity[sensors:]])
    covariance = signatures @ raw_covariance @ signatures.T
    residual_scale = np.maximum(covariance.diagonal(), 1e-12) ** -0.5
    weights = residual_scale[:, None] * signatures @ raw_weights

    never = np.full(channels, np.inf)
    return Parity(
        power_transform=np.roll([curvatures, np.ones(channels), 1 / curvatures], inputs, axis=1),
        weights=weights.astype(np.float32),
        residual_correlation=covariance * np.outer(residual_scale, residual_scale),
        residual_scale=residual_scale[:channels],
        alarm_threshold=never,
        has_redundancy=np.zeros(channels),
        exclusion_threshold=never,
        error_per_offset=np.zeros((2 * channels, states)),
    )
