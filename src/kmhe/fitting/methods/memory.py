"""`memory`: a fixed lift. Regressions read the states out of a filter bank of the readings.

    r_k = Σ_p w_p ∘ g_p(φ_k)        φ: the filter bank;  g_p (n_x,): those of predictor p;  w_p (n_x,): stacking

The Hankel record has z_k = r_k and v_k = r_{k+1}. So the readout carries the dynamics, and the estimator adds the
bounds and the sensor checks.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.checks import require_positive
from kmhe.fitting.building import build
from kmhe.fitting.cross_validation import CrossValidation, Learned
from kmhe.fitting.data import Fold
from kmhe.fitting.methods.base import Method, TrainingJob
from kmhe.fitting.predictors import cross_validate_predictors, stack_predictors
from kmhe.mhe.hankel import Lifted
from kmhe.mhe.lift import Lift
from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.details import Details
from kmhe.online.fitted import Fitted


@dataclass(frozen=True)
class MemorySettings:
    horizon: int = 1

    def __post_init__(self) -> None:
        require_positive(self)


class Stack(NamedTuple):
    variances: NoiseVariances
    weights: Mapping[str, Array]  # (n_x,) for each predictor
    unexplained: Array  # (n_x,) the held-out mean square error over that of the mean


class Memory(Method):
    name = "memory"
    Settings = MemorySettings

    def train(self, fold: Fold, job: TrainingJob) -> Learned:
        return Learned(Lift.identity(len(fold.data.spans)), fold.uncentred.signals.scaling)

    def tune(self, cv: CrossValidation) -> Stack:
        predictors = cross_validate_predictors(cv)
        weights = dict(zip(predictors, cv.weights(predictors), strict=True))
        variances = NoiseVariances(super().tune(cv).horizon, prior=1.0)
        return Stack(variances, weights, cv.unexplained(cv.stacked(predictors)))

    def build(self, fold: Fold, tuning: Stack, learned: Learned) -> Fitted:
        view = fold.in_units(learned.scaling)
        readout, outputs = stack_predictors(view, tuning.weights, tuning.unexplained)
        episodes = view.training(filled=False)
        lifted = [Lifted(each.sensors, r, each.inputs, next_rows(r)) for each, r in zip(episodes, outputs, strict=True)]
        # The readings serve only to check each other, and a short record tells less of how they go together.
        window_readings = (tuning.variances.horizon + 1) * len(view.signals.columns.sensors)
        rows = sum(episode.rows for episode in episodes)
        variances = replace(tuning.variances, sensor=1e-4 + 0.1 * window_readings / rows)
        return build(view.signals, replace(learned.lift, readout=readout), lifted, Details(self.name, variances))


def next_rows(outputs: Array) -> Array:
    """v_k = r_{k+1}. An episode's last v is in no window, so any value will do there."""
    return np.roll(outputs, -1, axis=0)


METHOD = Memory()
