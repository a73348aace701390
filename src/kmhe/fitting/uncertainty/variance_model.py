"""All terms of the estimates' variance, gathered so that the final model and the folds' models can share them."""

from dataclasses import dataclass, replace

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.fitting.data import TrainingData
from kmhe.fitting.uncertainty import inflation, intervals
from kmhe.fitting.uncertainty.settings import SETTINGS
from kmhe.fitting.uncertainty.unsampled import Unsampled
from kmhe.online.fitted import Fitted
from kmhe.online.uncertainty.inflation import VarianceInflation
from kmhe.online.uncertainty.outage import Outage


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """The fields are those of `Calibration` and `VarianceInflation`, with variances in units of `state_std`²."""

    state_std: Array  # (n_x,) in plant units
    variance: Array
    includes_lab_noise: Mask  # (n_x,) the states whose error could not be told from the lab's noise
    calm_slopes: Array | None
    after_start: Array
    sensor_lost: Array
    usual_missing_share: Array
    outage: Outage
    unsampled: Array  # for readings in plant units
    per_distance: Array

    def install(self, model: Fitted) -> Fitted:
        """A copy of the model with these variances, in its own units."""
        to_model = (self.state_std / model.scaling.states.std) ** 2
        channel_scale = model.constants.channel_scale
        slopes = self.unsampled[:, :-1]
        constants = self.unsampled[:, -1] + slopes @ channel_scale.mean
        directions = np.column_stack([slopes * channel_scale.std, constants]).copy(order="C")
        terms = VarianceInflation(
            after_start=self.after_start * to_model,
            sensor_lost=self.sensor_lost * to_model,
            usual_missing_share=self.usual_missing_share,
            unsampled=directions,
            per_distance=self.per_distance * to_model,
        )
        calibration = model.calibration._replace(
            variance=self.variance * to_model,
            inflation=terms,
            calm_slopes=self.calm_slopes,
            outage=self.outage._replace(variances=self.outage.variances * to_model),
        )
        return replace(model, calibration=calibration)


def identify_variance_model(
    unchecked: Fitted, data: TrainingData, residuals: Array, loo_squares: Array, unsampled: Unsampled
) -> VarianceModel:
    """Find every term, in the model's standardised units.

    Args:
        unchecked: The model without its fault checks, which would react to the disturbed readings of a probe.
        data: The training data.
        residuals: (rows, n_x) the lab values less the held-out estimates, in the model's units.
        loo_squares: (rows, n_y) the squares of the sensors' leave-one-out residuals in those rows, 1 when usual.
        unsampled: The conditions that the lab values miss.
    """
    state_std = unchecked.scaling.states.std
    in_model_units = data.everything.in_units(unchecked.scaling).own.apply(data.whole)
    variance, includes_lab_noise = intervals.error_variance(unchecked, residuals, in_model_units)
    del in_model_units  # It is as large as the record.
    sensor_lost = inflation.sensor_loss_variances(unchecked, data)
    per_distance = unsampled.per_distance * (data.signals.scaling.states.std / state_std) ** 2
    per_distance = np.maximum(per_distance, SETTINGS.min_slope * variance)
    return VarianceModel(
        state_std=state_std,
        variance=variance,
        includes_lab_noise=includes_lab_noise,
        calm_slopes=intervals.calm_slopes(residuals, variance, loo_squares, ~includes_lab_noise),
        after_start=inflation.start_variances(unchecked, data),
        sensor_lost=sensor_lost,
        usual_missing_share=inflation.usual_missing_shares(data),
        outage=inflation.measure_outage(unchecked, data, sensor_lost),
        unsampled=unsampled.directions,
        per_distance=np.where(unsampled.states, per_distance, 0.0),
    )
