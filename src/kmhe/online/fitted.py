"""A fitted soft sensor as a plain value: all that estimating needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from kmhe.arrays import Array
from kmhe.mhe.condensing import Condensed, CondensedWindows
from kmhe.mhe.lift import Lift
from kmhe.mhe.problem import Problem
from kmhe.online.details import Details
from kmhe.online.kernel import Constants
from kmhe.online.monitor import Limits
from kmhe.records.record import Columns, Period, Scaling


class Calibration(NamedTuple):
    """What the training and validation records say of errors and of normal operation, in standardised units."""

    variance: Array  # (n_x,) of the error, with a full window and every sensor
    usual_disagreement: Array  # (n_y,)
    plausible: Array  # (2, n_z)
    upset_at: float
    limits: Limits


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """The public `Model` wraps it."""

    columns: Columns
    period: Period | None
    scaling: Scaling
    bounds: Array  # (2, n_x) in plant units
    lift: Lift
    problem: Problem
    calibration: Calibration
    details: Details

    def with_details(self, **changes: Any) -> Self:
        return replace(self, details=replace(self.details, **changes))

    @cached_property
    def windows(self) -> CondensedWindows:
        return CondensedWindows(self.problem)

    @cached_property
    def constants(self) -> Constants:
        return Constants(
            scheduler=self.lift.scheduler,
            kronecker=self.lift.kronecker,
            limits=self.calibration.limits,
            channel_scale=np.hstack([self.scaling.sensors, self.scaling.inputs]),
            state_scale=np.vstack([*self.scaling.states, self.bounds]),
            plausible=self.calibration.plausible,
            upset_at=self.calibration.upset_at,
            variance_unit=self.problem.weights.alpha / self.problem.gram.columns,
            usual_disagreement=self.calibration.usual_disagreement,
        )

    def variance(self, window: Condensed) -> Array:
        """The calibrated variance, plus what a shorter window leaves open."""
        states, lifted = window.reconstruction.shape
        extra = (
            window.covariance.diagonal()[: lifted + states] - self.windows.full.covariance.diagonal()[: lifted + states]
        )
        return self.calibration.variance + self.constants.variance_unit * np.maximum(extra[lifted:], 0)
