"""Give a model its standard deviations, its bias model for lab results, and the errors that it reports.

All three come from one replay of held-out rows, with the fault checks switched on. `fitting/uncertainty` and
`fitting/bias` have the mathematics.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.fitting.bias.identification import identify_bias_model
from kmhe.fitting.data import Fold, TrainingData, training_means
from kmhe.fitting.replay import Replay, replay
from kmhe.fitting.uncertainty import inflation, intervals
from kmhe.fitting.uncertainty.settings import SETTINGS
from kmhe.fitting.uncertainty.unsampled import find_unsampled
from kmhe.fitting.uncertainty.variance_model import VarianceModel, identify_variance_model
from kmhe.online.details import Validation
from kmhe.online.fitted import Fitted
from kmhe.online.uncertainty.skew import as_symmetric
from kmhe.scoring import last_lab_values, state_errors
from kmhe.tables.names import quote_names

ByFold = Sequence[tuple[Fold, Fitted]]  # each fold, with the model that was fitted without its held rows


def calibrate(unchecked: Fitted, model: Fitted, learning: Fold, run: Replay, by_fold: ByFold) -> tuple[Fitted, ByFold]:
    """Calibrate the final model, and give the folds' models the same variances.

    Args:
        unchecked: The final model without its fault checks.
        model: The same with them.
        learning: The rows that it learned from.
        run: The estimates whose errors it is to report.
        by_fold: The models that made `run`. Empty if the final model made it, on its own rows.
    """
    data = learning.data
    data_scale = data.signals.scaling.states
    model_scale = model.scaling.states
    residuals = run.residuals(data) * data_scale.std / model_scale.std
    tested = run.estimated_span
    loo_squares = (run.loo_residual[tested] / model.calibration.usual_loo_residual) ** 2

    unsampled = find_unsampled(learning)
    uncertainty = identify_variance_model(unchecked, data, residuals[tested], loo_squares, unsampled)
    estimates = model_scale.apply(data_scale.undo(data.as_estimated(run.x)))
    bias = identify_bias_model(data, residuals, estimates, uncertainty.variance)
    validation = _validation(data, run, [fold for fold, _ in by_fold], residuals, uncertainty.includes_lab_noise)
    notes = list(unsampled.notes)

    stale_variances = inflation.stale_reading_variances(unchecked, data)
    is_notable = np.asarray((stale_variances > SETTINGS.notable_staleness * uncertainty.variance).any(axis=1))
    uncertainty = _match_coverage(uncertainty, data, run, residuals, by_fold, model.skew_shifts)
    if is_notable.any():
        missed_variance = stale_variances[is_notable].sum(axis=0)
        uncertainty = replace(uncertainty, variance=uncertainty.variance + missed_variance)
        validation = _add_error(validation, missed_variance, model_scale.std)
        notes.append(_stale_readings_note(list(compress(model.columns.sensors, is_notable))))

    model = uncertainty.install(model)
    model = replace(model, calibration=model.calibration._replace(bias=bias))
    model = model.with_details(validation=validation, notes=tuple(notes))
    return model, [(fold, uncertainty.install(tested)) for fold, tested in by_fold]


def _match_coverage(
    uncertainty: VarianceModel, data: TrainingData, run: Replay, residuals: Array, by_fold: ByFold, shifts: Array
) -> VarianceModel:
    """Replay the folds with these variances, and rescale the usual one so that the intervals cover the lab values."""
    std = replay(data, [(uncertainty.install(model), fold.held) for fold, model in by_fold], with_std=True).std
    np.maximum(std, 1e-100, out=std)  # A constant state has no error at all.
    scale = data.signals.scaling.states
    rows = ~np.isnan(run.x[:, 0])
    x = scale.undo(data.as_estimated(run.x)[rows])
    reached = as_symmetric(shifts, x, scale.undo(data.whole.states[rows])) / scale.std
    tested = run.estimated_span
    factors = np.where(
        uncertainty.includes_lab_noise,
        intervals.coverage_factors(reached / std[rows]),
        intervals.persistence_factors(
            residuals[tested], run.residuals(data)[tested] / std[tested], uncertainty.variance
        ),
    )
    return replace(
        uncertainty,
        variance=uncertainty.variance * factors,
        after_start=uncertainty.after_start * np.minimum(factors, 1),
    )


def _validation(
    data: TrainingData, run: Replay, folds: Sequence[Fold], residuals: Array, includes_lab_noise: Mask
) -> Validation:
    """The run's errors, beside those of the training mean and of the last lab value on the same rows."""
    states = data.signals.columns.states
    rows = ~np.isnan(run.x[:, 0])
    labels = data.whole.states[rows]

    def rmse_by_state(estimates: Array) -> dict[str, float | None]:
        errors = state_errors(estimates[rows], labels) * data.signals.scaling.states.std
        return {name: float(error) if np.isfinite(error) else None for name, error in zip(states, errors, strict=True)}

    row_errors = np.sqrt(pd.DataFrame(residuals[rows] ** 2).mean(axis=1)).dropna()
    return Validation(
        armse=float(row_errors.mean()) if len(row_errors) else 0.0,
        rmse=rmse_by_state(data.as_estimated(run.x)),
        rmse_of_mean=rmse_by_state(training_means(data, folds)),
        rmse_of_last=rmse_by_state(last_lab_values(data.whole.states)),
        std_includes_lab_noise=tuple(compress(states, includes_lab_noise)),
    )


def _add_error(validation: Validation, variance: Array, state_std: Array) -> Validation:
    """Add an independent error to the reported ones. Its variance, (n_x,), is in units of `state_std`²."""
    pairs = zip(validation.rmse.items(), np.sqrt(variance) * state_std, strict=True)
    rmse = {name: None if error is None else math.hypot(error, added) for (name, error), added in pairs}
    return replace(validation, armse=math.hypot(validation.armse, np.sqrt(variance.mean())), rmse=rmse)


def _stale_readings_note(sensors: list[str]) -> str:
    return (
        f"The lab mostly samples just after a reading of {quote_names(sensors)}. "
        "In the rows between readings the estimates are less sure, and the errors reported here allow for that. "
        "If such a column is a setting that really is constant, list it among the inputs."
    )
