"""Decide what a model does about a drifting sensor: what its offset would cost, and whether to do without it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.faults.feedback import has_feedback
from kmhe.fitting.faults.relations import learn_relations
from kmhe.fitting.faults.settings import SETTINGS
from kmhe.fitting.replay import Replay
from kmhe.fitting.sensitivity import add_offset, estimate_probe, longest_episode, sensor_loss_errors
from kmhe.online.faults.parity import Parity
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode, Scale, Scaling
from kmhe.threads import in_threads


def learn_drift_checks(model: Fitted, learning: Fold, folds: Sequence[Fold], error: Array) -> dict[Fold, Parity]:
    """A complete `Parity` for `learning` and for each fold; none if the model has no sensors.

    They are in the training data's units, as is the model's held-out `error`, (n_x,).
    """
    sensors = model.layout.y
    if not sensors:
        return {}
    parities, has_redundancy = learn_relations(learning, folds)

    scaling = learning.data.signals.scaling
    probe = longest_episode(learning.data.episodes).cut(-SETTINGS.probe_lead_in_rows - SETTINGS.probe_rows)
    first_row = min(SETTINGS.probe_lead_in_rows, probe.rows // 4)
    error_per_offset = _offset_errors(model, probe, first_row, scaling)
    error_of_loss = sensor_loss_errors(model, probe, first_row) / scaling.states.std**2
    # A cost is the mean over the states of the added squared error, relative to the usual one.
    offset_cost = np.mean(error_per_offset[:sensors] / error**2, axis=1)
    loss_cost = np.mean(error_of_loss / error**2, axis=1)

    may_distrust = has_redundancy | (loss_cost < SETTINGS.negligible_loss)
    may_distrust &= not has_feedback(learning)
    break_even_offset = np.sqrt(loss_cost / np.maximum(offset_cost, 1e-12))
    exclusion_threshold = break_even_offset / parities[learning].residual_scale[:sensors]
    # On a transformed scale an offset is not known well enough to subtract, so the sensor is always left out.
    is_transformed = parities[learning].power_transform[0, -sensors:] != SETTINGS.straight_curvature
    exclusion_threshold[is_transformed] = 0.0
    for_inputs = np.zeros(model.layout.u)
    return {
        fold: parity._replace(
            has_redundancy=np.append(may_distrust, for_inputs),
            exclusion_threshold=np.append(exclusion_threshold, for_inputs),
            error_per_offset=error_per_offset,
        )
        for fold, parity in parities.items()
    }


def convert_parity(parity: Parity, scaling: Scaling, model: Fitted, may_distrust: Mask) -> Parity:
    """From the units of `scaling` to the model's own. Sensors outside `may_distrust`, (n_y,), are only named."""
    inputs = model.layout.u
    old_scale = Scale(*np.hstack([scaling.sensors, scaling.inputs]))
    new_scale = model.constants.channel_scale
    # A channel in the old units is ratio·(the channel in the new units) + shift.
    ratio = new_scale.std / old_scale.std
    shift = old_scale.apply(new_scale.mean)
    state_ratio = scaling.states.std / model.scaling.states.std
    slope, constant, factor = parity.power_transform  # These have the inputs first.
    return parity._replace(
        power_transform=np.array([slope * np.roll(ratio, inputs), constant + slope * np.roll(shift, inputs), factor]),
        residual_scale=parity.residual_scale / ratio,
        has_redundancy=parity.has_redundancy * np.pad(may_distrust, (0, inputs)),
        error_per_offset=parity.error_per_offset * np.outer(np.tile(ratio, 2), state_ratio) ** 2,
    )


def most_wrongly_distrusted(data: TrainingData, runs: Sequence[Replay], unchecked: Sequence[Replay]) -> int | None:
    """The sensor whose being distrusted did most to make the runs worse than the unchecked ones, if any did notably."""
    harm = np.zeros(data.whole.sensors.shape[1])
    for run, baseline in zip(runs, unchecked, strict=True):
        squares = np.nansum(run.residuals(data) ** 2, axis=1)
        baseline_squares = np.nansum(baseline.residuals(data) ** 2, axis=1)
        lately_distrusted = pd.DataFrame(run.distrusted).rolling(SETTINGS.aftermath_rows, min_periods=1).max()
        harm += (squares - baseline_squares) @ lately_distrusted.to_numpy() / max(baseline_squares.sum(), 1e-300)
    return int(harm.argmax()) if harm.max(initial=0) > SETTINGS.notable_harm else None


def _offset_errors(model: Fitted, probe: Episode, first_row: int, scaling: Scaling) -> Array:
    """(2·channels, n_x) the mean square error that an offset of 1 in each channel causes, in the units of `scaling`.

    The first half holds while the offset lasts, and the second is what remains some time after it has ended.
    """
    duration = max((probe.rows - first_row) // 3, 1)
    offset_rows = slice(first_row, first_row + duration)
    baseline = estimate_probe(model, probe)
    stds = np.append(scaling.sensors.std, scaling.inputs.std)

    def errors_of(channel: int) -> tuple[Array, Array]:
        disturbed = add_offset(probe, channel, SETTINGS.probe_offset * stds[channel], offset_rows)
        change = (estimate_probe(model, disturbed) - baseline)[first_row:] / scaling.states.std
        squares = (change / SETTINGS.probe_offset) ** 2
        return squares[:duration].mean(axis=0), SETTINGS.ramp_share * squares[-3 * duration // 2 :].mean(axis=0)

    during, after = zip(*in_threads(errors_of, range(len(stds))), strict=True)
    return np.array([*during, *after])
