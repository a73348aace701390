"""A fitted soft sensor as a plain value: all that estimating needs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.mhe.condensing import Condensed, CondensedWindows
from kmhe.mhe.hankel import Layout
from kmhe.mhe.lift import Lift
from kmhe.mhe.problem import Problem
from kmhe.mhe.tiles import tiled
from kmhe.online.bias.correction import KEPT_ROWS, BiasModel, default_bias_model
from kmhe.online.context import Constants
from kmhe.online.details import Details
from kmhe.online.faults.monitor import Limits
from kmhe.online.faults.parity import Parity, no_parity
from kmhe.online.uncertainty.inflation import VarianceInflation, no_inflation
from kmhe.online.uncertainty.outage import Outage, no_outage
from kmhe.records.record import Columns, Period, Scaling

_DAY, _USUAL_ROWS_A_DAY = 86400.0, 48.0
_OLDEST_LAB_DAYS, _LEAST_STRIDE = 30, 8
_START_SIZE = 5.0
_LEAST_VARIANCE = 1e-12


class Calibration(NamedTuple):
    """What the training and validation records say of errors and of normal operation, in standardised units."""

    variance: Array  # (n_x,) of the error, with a full window and every sensor
    usual_disagreement: Array  # (n_y,)
    plausible: Array  # (2, n_z)
    upset_at: float
    limits: Limits
    doubts: VarianceInflation | None = None  # version 1 of the model file has none of these six
    drift: BiasModel | None = None
    cycles: Indices | None = None  # (n_y,) rows from one reading to the next
    parity: Parity | None = None
    calm_slopes: Array | None = None  # (n_x,) how fast the variance falls as the sensors disagree less than usual
    outage: Outage | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """The public `Model` wraps it."""

    columns: Columns
    period: Period | None
    scaling: Scaling
    bounds: Array  # (2, n_x) in plant units
    lift: Lift
    windows: CondensedWindows  # the problem, with what has been computed from it
    calibration: Calibration
    details: Details

    def with_details(self, **changes: Any) -> Self:
        return replace(self, details=replace(self.details, **changes))

    @property
    def problem(self) -> Problem:
        return self.windows.problem

    @property
    def layout(self) -> Layout:
        return self.problem.gram.layout

    @property
    def weighs_guess(self) -> bool:
        """A model of version 1 keeps its fixed weight, and with it its estimates."""
        return self.details.tuning.weighs_guess and self.calibration.doubts is not None

    @property
    def _rows_a_day(self) -> float:
        return _DAY / self.period.length if self.period and self.period.in_seconds else _USUAL_ROWS_A_DAY

    @property
    def past_stride(self) -> int:
        """Of the estimates that are kept thinly, so that they reach back far enough for a late lab result."""
        return max(_LEAST_STRIDE, math.ceil(_OLDEST_LAB_DAYS * self._rows_a_day / (KEPT_ROWS - 2)))

    @cached_property
    def constants(self) -> Constants:
        layout, calibration = self.layout, self.calibration
        variance = np.maximum(calibration.variance, _LEAST_VARIANCE)
        low, high = calibration.plausible
        return Constants(
            scheduler=self.lift.scheduler.tiled(),
            kronecker=self.lift.kronecker,
            readout=self.lift.readout,
            readout_weights=tiled(self.lift.readout.weights),
            limits=calibration.limits,
            parity=(calibration.parity or no_parity()).tiled(),
            cycles=np.ones(layout.y, np.int64) if calibration.cycles is None else calibration.cycles,
            channel_scale=np.hstack([self.scaling.sensors, self.scaling.inputs]),
            state_scale=np.vstack([*self.scaling.states, self.bounds]),
            # A start lies near zero, and must not itself call for a restart.
            plausible=np.array([np.minimum(low, -_START_SIZE), np.maximum(high, _START_SIZE)]),
            upset_at=calibration.upset_at,
            variance_unit=self.problem.weights.alpha / self.problem.gram.columns,
            usual_disagreement=calibration.usual_disagreement,
            usual_variance=variance,
            calm_slopes=np.zeros(len(variance)) if calibration.calm_slopes is None else calibration.calm_slopes,
            doubts=calibration.doubts or no_inflation(layout.y, layout.u, len(variance)),
            outage=calibration.outage or no_outage(len(variance)),
            drift=calibration.drift or default_bias_model(variance, layout.y + layout.u, max(self._rows_a_day, 4)),
        )

    def variance(self, window: Condensed) -> Array:
        """The calibrated variance, plus what a shorter window leaves open."""
        states, lifted = window.states, window.lifted
        extra = (
            window.covariance.diagonal()[: lifted + states] - self.windows.full.covariance.diagonal()[: lifted + states]
        )
        return self.calibration.variance + self.constants.variance_unit * np.maximum(extra[lifted:], 0)
