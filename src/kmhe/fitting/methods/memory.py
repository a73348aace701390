"""`memory`: a fixed lift. Gaussian processes read the states out of a filter bank of the readings.

    r_k = Σ_p w_p ∘ g_p(φ_k)        φ: the filter bank;  g_p (n_x,): the regressions of kernel p;  w_p (n_x,): stacking

The Hankel record has z_k = r_k and v_k = r_{k+1}. So the readout carries the dynamics, and the estimator adds the
bounds and the sensor checks.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.checks import require_positive
from kmhe.fitting.building import build
from kmhe.fitting.cross_validation import CrossValidation, Learned
from kmhe.fitting.data import KERNELS, Fold, View
from kmhe.fitting.gp.hyperparameters import KernelSpec
from kmhe.fitting.gp.posterior import readout_of
from kmhe.fitting.methods.base import Method, TrainingJob
from kmhe.mhe.hankel import Lifted
from kmhe.mhe.lift import Lift
from kmhe.mhe.readout import Readout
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
    weights: Mapping[KernelSpec, Array]  # (n_x,) each


class Memory(Method):
    name = "memory"
    Settings = MemorySettings

    def train(self, fold: Fold, job: TrainingJob) -> Learned:
        return Learned(Lift.identity(len(fold.data.spans)), fold.uncentred.signals.scaling)

    def tune(self, cv: CrossValidation) -> Stack:
        kernels = cross_validate_kernels(cv)
        weights = dict(zip(kernels.values(), cv.weights(list(kernels)), strict=True))
        return Stack(NoiseVariances(super().tune(cv).horizon, prior=1.0), weights)

    def build(self, fold: Fold, tuning: Stack, learned: Learned) -> Fitted:
        view = fold.in_units(learned.scaling)
        readout, outputs = stack_regressions(view, tuning.weights)
        episodes = view.training(filled=False)
        lifted = [Lifted(each.sensors, r, each.inputs, next_rows(r)) for each, r in zip(episodes, outputs, strict=True)]
        # The readings serve only to check each other, and a short record tells less of how they go together.
        window_readings = (tuning.variances.horizon + 1) * len(view.signals.columns.sensors)
        rows = sum(episode.rows for episode in episodes)
        variances = replace(tuning.variances, sensor=1e-4 + 0.1 * window_readings / rows)
        return build(view.signals, replace(learned.lift, readout=readout), lifted, Details(self.name, variances))


def cross_validate_kernels(cv: CrossValidation) -> dict[str, KernelSpec]:
    """Give `cv` each kernel's held-out estimates, unless it has them. Returns the kernels by their names there."""
    data = cv.data
    kernels = {f"memory, {kernel.name}": kernel for kernel in (KERNELS[:1] if data.has_many_states else KERNELS)}
    estimates = {name: np.full(data.whole.states.shape, np.nan) for name in kernels if name not in cv}
    jobs = list(product(estimates, cv.folds, range(len(data.spans))))
    for name, fold, state in cv.with_progress(jobs, "regressions"):
        rows = np.flatnonzero(fold.held & (data.labelled | data.is_composite[state]))
        estimates[name][rows, state] = fold.regression(kernels[name], state)(data.features, rows)
    for name, x in estimates.items():
        cv.add(name, x, cv.folds)
    return kernels


def stack_regressions(view: View, weights: Mapping[KernelSpec, Array]) -> tuple[Readout, list[Array]]:
    """The readout r in the view's units, and its outputs (rows, n_x) on each stretch that the fold learns from."""
    fold = view.fold
    data = fold.data
    scale = view.own.states
    terms = []
    for kernel, by_state in weights.items():
        for state in np.flatnonzero(by_state).tolist():
            terms.append((state, by_state[state] / scale.std[state], fold.regression(kernel, state)))
    bias = -sum(weights.values()) * scale.mean / scale.std

    rows = np.flatnonzero(data.usable & ~fold.held)
    outputs = np.tile(bias, (len(data.usable), 1))
    for state, weight, regression in terms:
        outputs[rows, state] += weight * regression(data.features, rows)
    return readout_of(data.features, terms, bias), [outputs[stretch] for stretch in fold.stretches]


def next_rows(outputs: Array) -> Array:
    """v_k = r_{k+1}. An episode's last v is in no window, so any value will do there."""
    return np.roll(outputs, -1, axis=0)


METHOD = Memory()
