"""Assemble a model from a lift, a Hankel record and weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.mhe.condensing import CondensedWindows
from kmhe.mhe.hankel import Lifted, gram_of
from kmhe.mhe.lift import Lift
from kmhe.mhe.problem import Problem
from kmhe.online.details import Details
from kmhe.online.faults.monitor import no_limits
from kmhe.online.faults.settings import FAULTS
from kmhe.online.fitted import Calibration, Fitted
from kmhe.online.uncertainty.skew import NO_SKEW, Skew
from kmhe.records.record import Columns, Period, Scaling


@dataclass(frozen=True)
class Signals:
    """What every model of one plant shares."""

    columns: Columns
    period: Period | None
    scaling: Scaling
    bounds: Array  # (2, n_x) in plant units
    cycles: Indices | None = None  # (n_y,) rows from one reading to the next
    skew: Skew = NO_SKEW

    @classmethod
    def of(cls, model: Fitted) -> "Signals":
        calibration = model.calibration
        return cls(model.columns, model.period, model.scaling, model.bounds, calibration.cycles, calibration.skew)


def build(signals: Signals, lift: Lift, lifted: Sequence[Lifted], details: Details) -> Fitted:
    """A model that estimates. Until it is checked, it checks no sensor and its standard deviations mean little."""
    gram = gram_of(lifted, details.tuning.horizon)
    lower, upper = signals.scaling.states.apply(signals.bounds)
    problem = Problem(gram, details.tuning.weights(gram), lift.reconstruction, lower, upper, lift.readout.outputs)
    calibration = Calibration(
        variance=np.ones(len(signals.columns.states)),
        usual_loo_residual=np.full(gram.layout.y, np.inf),
        lifted_range=_plausible_range(lifted),
        upset_threshold=np.inf,
        limits=no_limits(gram.layout.y, gram.layout.u),
        cycles=signals.cycles,
        skew=signals.skew,
    )
    return Fitted(
        columns=signals.columns,
        period=signals.period,
        scaling=signals.scaling,
        bounds=signals.bounds,
        lift=lift,
        windows=CondensedWindows(problem),
        calibration=calibration,
        details=replace(details, tracks_lost_sensors=True),
    )


def _plausible_range(lifted: Sequence[Lifted]) -> Array:
    """(2, n_z) beyond which the estimator has diverged, and restarts."""
    low = np.fmin.reduce([np.fmin.reduce(episode.z) for episode in lifted])
    high = np.fmax.reduce([np.fmax.reduce(episode.z) for episode in lifted])
    margin = FAULTS.absurd_margin * np.maximum(high - low, 1)
    return np.array([low - margin, high + margin])
