"""Decide what a model does about a drifting sensor: what its offset would cost, and whether to do without it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.faults.power_transform import STRAIGHT
from kmhe.fitting.faults.relations import learn_relations
from kmhe.fitting.replay import Replay
from kmhe.online.engine import Engine
from kmhe.online.faults.parity import Parity
from kmhe.online.fitted import Fitted
from kmhe.records.record import Scale

_WARM_ROWS, _PROBED_ROWS, _PROBED_OFFSET = 64, 192, 0.5
_OF_A_RAMP = 0.25  # what an offset that grew steadily leaves behind, beside one that stood, in variance
_NEGLIGIBLE = 0.1  # of the error's variance
_AFTERMATH_ROWS, _NOTABLE_HARM = 48, 0.01


def drift_checks(model: Fitted, learning: Fold, folds: Sequence[Fold], error: Array) -> dict[Fold, Parity]:
    """For `learning` and each fold, in the training data's units, as is the held-out `error`. Empty without sensors."""
    if not (sensors := model.layout.y):
        return {}
    parities, vouched = learn_relations(learning, folds)
    effect, loss = _costs(model, learning.data)
    per_offset, of_loss = (np.mean(cost / np.maximum(error, 1e-9) ** 2, axis=1) for cost in (effect, loss))
    own = parities[learning]
    break_even = np.sqrt(of_loss / np.maximum(per_offset[:sensors], 1e-12)) / own.unit[:sensors]
    break_even *= own.bends[0, -sensors:] == STRAIGHT  # On a bent scale an offset is not known well enough to take off.
    may_distrust, left_out_at = np.pad([vouched | (of_loss < _NEGLIGIBLE), break_even], ((0, 0), (0, model.layout.u)))
    return {
        fold: parity._replace(vouched=may_distrust, left_out_at=left_out_at, effect=effect)
        for fold, parity in parities.items()
    }


def parity_for(model: Fitted, parity: Parity | None, data: TrainingData, distrusts: np.ndarray) -> Parity | None:
    """In the model's own units. Only the sensors that are marked in `distrusts` may be distrusted."""
    if parity is None:
        return None
    scaling, channels = data.signals.scaling, Scale(*model.constants.channel_scale)
    in_study = Scale(*np.hstack([scaling.sensors, scaling.inputs]))
    ratio, shift = channels.std / in_study.std, in_study.apply(channels.mean)
    (slope, constant, factor), inputs = parity.bends, model.layout.u
    return parity._replace(
        bends=np.array([slope * np.roll(ratio, inputs), constant + slope * np.roll(shift, inputs), factor]),
        unit=parity.unit / ratio,
        vouched=parity.vouched * np.pad(distrusts, (0, inputs)),
        effect=parity.effect * np.outer(np.tile(ratio, 2), scaling.states.std / model.scaling.states.std) ** 2,
    )


def most_wrongly_distrusted(data: TrainingData, runs: Sequence[Replay], plain: Sequence[Replay]) -> int | None:
    """The sensor whose being distrusted did most to make the runs worse than the plain ones, if any did notably."""
    harm = np.zeros(data.whole.sensors.shape[1])
    for run, without in zip(runs, plain, strict=True):
        with_rules, as_it_was = (np.nansum(each.residuals(data) ** 2, axis=1) for each in (run, without))
        affected = pd.DataFrame(run.distrusted).rolling(_AFTERMATH_ROWS, min_periods=1).max().to_numpy()
        harm += (with_rules - as_it_was) @ affected / max(as_it_was.sum(), 1e-300)
    return int(harm.argmax()) if harm.max(initial=0) > _NOTABLE_HARM else None


def _costs(model: Fitted, data: TrainingData) -> tuple[Array, Array]:
    """`Parity.effect`, and the mean square change of each estimate from losing each sensor."""
    scaling, sensors = data.signals.scaling, model.layout.y
    episode = max(data.episodes, key=lambda episode: episode.rows).cut(-_WARM_ROWS - _PROBED_ROWS)
    probe, first = np.hstack([episode.sensors, episode.inputs]), min(_WARM_ROWS, episode.rows // 4)
    span = max((len(probe) - first) // 3, 1)

    def estimates(channel: int, offset: float, length: int) -> Array:
        rows = probe.copy()
        rows[first : first + length, channel] += offset
        return Engine(model).run(rows[:, sensors:], rows[:, :sensors]).x[first:] / scaling.states.std

    plain, offsets = estimates(0, 0.0, 0), _PROBED_OFFSET * np.r_[scaling.sensors.std, scaling.inputs.std]
    squares = (np.array([estimates(*pair, span) for pair in enumerate(offsets)]) - plain) ** 2 / _PROBED_OFFSET**2
    effect = np.vstack([squares[:, :span].mean(axis=1), _OF_A_RAMP * squares[:, -3 * span // 2 :].mean(axis=1)])
    loss = [np.mean((estimates(sensor, np.nan, len(probe)) - plain) ** 2, axis=0) for sensor in range(sensors)]
    return effect, np.array(loss)
