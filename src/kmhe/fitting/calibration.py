"""Give a checked model its standard deviations, its way of using lab results, and its reported errors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.fitting.bias.identification import identify_bias_model
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.replay import Replay, replay
from kmhe.fitting.uncertainty import intervals
from kmhe.fitting.uncertainty.unsampled import unsampled
from kmhe.online.details import Validation
from kmhe.online.fitted import Fitted
from kmhe.online.uncertainty.inflation import VarianceInflation
from kmhe.online.uncertainty.outage import Outage
from kmhe.records.record import Episode, Scale
from kmhe.scoring import last_lab_values, state_errors
from kmhe.tables.names import listed

_LEAST_WIDENING = 0.04  # so that `std` doubles at nine times the spread of the lab's rows, or sooner
_NOTABLE = 0.1  # of the variance


def calibrated(
    plain: Fitted, model: Fitted, learning: Fold, run: Replay, by_fold: Sequence[tuple[Fold, Fitted]]
) -> tuple[Fitted, list[tuple[Fold, Fitted]]]:
    """The model, and the folds' models with the same intervals.

    `plain` is the model without its checks, and `run` is what the folds' models estimated with theirs.
    """
    data, scale = learning.data, model.scaling.states
    in_study, missed = data.signals.scaling.states, unsampled(learning)
    residuals = run.residuals(data) * in_study.std / scale.std
    rows = model.scaling.apply(Episode(*map(Scale.undo, data.signals.scaling, data.whole)))
    variance, includes_lab_noise = intervals.error_variance(model, residuals, rows)
    drift = identify_bias_model(data, residuals, scale.apply(in_study.undo(data.as_estimated(run.x))), variance)
    per_distance = np.maximum(missed.per_distance * (in_study.std / scale.std) ** 2, _LEAST_WIDENING * variance)
    starts, (losses, absence) = intervals.after_start(plain, data), intervals.sensor_lost(plain, data)
    outage = intervals.outage(plain, data, losses)
    surprises = (run.disagreement / model.calibration.usual_disagreement) ** 2
    calm_slopes = intervals.calm_slopes(residuals, variance, surprises, ~includes_lab_noise)

    def with_intervals(target: Fitted, variance: Array, starts: Array) -> Fitted:
        unit, channels = (scale.std / target.scaling.states.std) ** 2, Scale(*target.constants.channel_scale)
        slopes, constants = missed.directions[:, :-1], missed.directions[:, -1]
        directions = np.column_stack([slopes * channels.std, constants + slopes @ channels.mean]).copy(order="C")
        doubts = VarianceInflation(
            starts * unit, losses * unit, absence, directions, per_distance * missed.states * unit
        )
        lost = Outage(outage.variances * unit, outage.usual)
        own = target.calibration._replace(variance=variance * unit, doubts=doubts, calm_slopes=calm_slopes, outage=lost)
        return replace(target, calibration=own)

    std = replay(data, [(with_intervals(tested, variance, starts), fold.held) for fold, tested in by_fold]).std
    scores = run.residuals(data) / std
    by_persistence = intervals.persistence_factors(residuals, scores, variance)
    factors = np.where(includes_lab_noise, intervals.coverage_factors(scores), by_persistence)
    unseen = intervals.between_readings(plain, data)
    matters = (unseen > _NOTABLE * variance).sum(axis=1) > 0
    extra = unseen[matters].sum(axis=0)
    widened = variance * factors + extra, starts * np.minimum(factors, 1)
    model, by_fold = with_intervals(model, *widened), [(fold, with_intervals(own, *widened)) for fold, own in by_fold]

    validation = _validation(data, run, [fold for fold, _ in by_fold], residuals, includes_lab_noise)
    notes = list(missed.notes)
    if matters.any():
        validation = _with_more_error(validation, extra, scale.std)
        notes.append(
            f"The lab mostly samples just after a reading of {listed(list(compress(model.columns.sensors, matters)))}. "
            "In the rows between readings the estimates are less sure, and the errors reported here allow for that. "
            "If such a column is a setting that truly stays put, list it among the inputs."
        )
    model = replace(model, calibration=model.calibration._replace(drift=drift))
    return model.with_details(validation=validation, notes=tuple(notes)), by_fold


def _with_more_error(validation: Validation, variance: Array, std: Array) -> Validation:
    pairs = zip(validation.rmse.items(), np.sqrt(variance) * std, strict=True)
    rmse = {name: None if error is None else math.hypot(error, more) for (name, error), more in pairs}
    return replace(validation, armse=math.hypot(validation.armse, np.sqrt(variance.mean())), rmse=rmse)


def _validation(
    data: TrainingData, run: Replay, folds: Sequence[Fold], residuals: Array, noisy: np.ndarray
) -> Validation:
    states, labels = data.signals.columns.states, np.where(np.isnan(run.x), np.nan, data.whole.states)
    mean = np.zeros_like(labels)
    for fold in folds:
        mean[fold.held] = pd.DataFrame(fold.labels).mean().fillna(0)
    last = last_lab_values(data.whole.states)

    def by_state(estimates: Array) -> dict[str, float | None]:
        errors = state_errors(estimates, labels) * data.signals.scaling.states.std
        return {name: float(e) if np.isfinite(e) else None for name, e in zip(states, errors, strict=True)}

    errors = np.sqrt(pd.DataFrame(residuals**2).mean(axis=1)).dropna()
    return Validation(
        armse=float(errors.mean()) if len(errors) else 0.0,
        rmse=by_state(data.as_estimated(run.x)),
        rmse_of_mean=by_state(mean),
        rmse_of_last=by_state(last),
        std_includes_lab_noise=tuple(compress(states, noisy)),
    )
