"""A trained soft sensor: all that estimating needs."""

import hashlib
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kmhe.estimation.condensing import Condensed, CondensedWindows
from kmhe.estimation.estimator import Estimator, Values
from kmhe.estimation.kernel import Constants
from kmhe.estimation.lift import Lift
from kmhe.estimation.monitor import Limits
from kmhe.estimation.problem import Problem
from kmhe.records.record import Array, Columns, Period, Scaling

if TYPE_CHECKING:
    import pandas as pd


class Calibration(NamedTuple):
    """What the training and validation records say of errors and of normal operation, in standardised units."""

    variance: Array  # (n_x,) of the error, with a full window and every sensor
    usual_disagreement: Array  # (n_y,)
    plausible: Array  # (2, n_z)
    upset_at: float
    limits: Limits


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Made by `kmhe.fit` or `kmhe.load`. It never changes, so threads may share it."""

    columns: Columns
    period: Period | None
    scaling: Scaling
    _bounds: Array  # (2, n_x) in plant units
    _lift: Lift
    _problem: Problem
    _calibration: Calibration
    _details: dict[str, Any] = field(default_factory=dict)  # JSON: method, provenance, validation errors, notes

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.columns.inputs

    @property
    def sensors(self) -> tuple[str, ...]:
        return self.columns.sensors

    @property
    def states(self) -> tuple[str, ...]:
        return self.columns.states

    def estimator(self, initial: Values | None = None) -> Estimator:
        """A new estimator. `initial` guesses the states in plant units; the default is the training mean."""
        return Estimator(self, initial)

    def estimate(self, frame: "pd.DataFrame", initial: Values | None = None) -> "pd.DataFrame":
        """One row for each row in: the time, the states by name, `<state>_std` and `status`."""
        from kmhe.estimation.frames import estimate_frame

        return estimate_frame(self, frame, initial)

    def save(self, path: str | os.PathLike[str]) -> None:
        from kmhe.estimation.model_file import write_model

        write_model(self, path)

    def __repr__(self) -> str:
        return (
            f"<kmhe.Model {self._details.get('method', '')}: {len(self.inputs)} inputs, {len(self.sensors)} sensors, "
            f"{len(self.states)} states, horizon {self._problem.horizon}>"
        )

    @cached_property
    def _fingerprint(self) -> str:
        """Equal for models that estimate alike, whatever their provenance."""
        from kmhe.estimation.model_file import contents

        header, arrays = contents(self)
        digest = hashlib.sha256(repr({key: value for key, value in header.items() if key != "details"}).encode())
        for array in arrays.values():
            digest.update(array.tobytes())
        return digest.hexdigest()

    @cached_property
    def _windows(self) -> CondensedWindows:
        return CondensedWindows(self._problem)

    @cached_property
    def _constants(self) -> Constants:
        return Constants(
            scheduler=self._lift.scheduler,
            kronecker=self._lift.kronecker,
            limits=self._calibration.limits,
            channel_scale=np.hstack([self.scaling.sensors, self.scaling.inputs]),
            state_scale=np.vstack([*self.scaling.states, self._bounds]),
            plausible=self._calibration.plausible,
            upset_at=self._calibration.upset_at,
            variance_unit=self._problem.weights.alpha / self._problem.gram.columns,
            usual_disagreement=self._calibration.usual_disagreement,
        )

    def _variance(self, window: Condensed) -> Array:
        """The calibrated variance, plus what a shorter window leaves open."""
        states, lifted = window.reconstruction.shape
        extra = (
            window.covariance.diagonal()[: lifted + states]
            - self._windows.full.covariance.diagonal()[: lifted + states]
        )
        return self._calibration.variance + self._constants.variance_unit * np.maximum(extra[lifted:], 0)
