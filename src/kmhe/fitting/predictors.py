"""The predictors that `memory` stacks, their held-out estimates, and the readout of their weighted sum."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting import narx, trees
from kmhe.fitting.cross_validation import CrossValidation
from kmhe.fitting.data import KERNELS, SMOOTH_KERNEL, Fold, TrainingData, View
from kmhe.fitting.fallback import fit_fallback
from kmhe.fitting.gp.hyperparameters import KernelSpec
from kmhe.fitting.gp.posterior import Regression, readout_of
from kmhe.fitting.stacking import Reach
from kmhe.mhe.readout import Readout
from kmhe.threads import in_threads

Regressor = Regression | trees.Trees | narx.FreeRun  # called with features and rows, each gives its values there


class Predictor(NamedTuple):
    fit: Callable[[Fold, int], list[Regressor]]  # those whose sum estimates a state; a fold remembers them
    reach: Reach

    def estimate(self, fold: Fold, state: int, rows: Indices) -> Array:
        return np.sum([regressor(fold.data.features, rows) for regressor in self.fit(fold, state)], axis=0)


def _gaussian_process(kernel: KernelSpec) -> Predictor:
    def fit(fold: Fold, state: int) -> list[Regressor]:
        regression = fold.regression(kernel, state)
        may_refine = kernel == SMOOTH_KERNEL and fold.data.lab_counts[state] >= trees.SETTINGS.labels_to_refine
        refinement = fold.refinement(kernel, state) if may_refine else None
        return [regression, refinement] if refinement else [regression]

    return Predictor(fit, Reach.NEAR if kernel.smooth else Reach.FAR)


SMOOTH = "memory, smooth"
LINEAR_PART = "memory, linear"
PRESENT_ROW = "memory, present row"
TREES = "memory, trees"
NARX = "memory, NARX"
PREDICTORS = {f"memory, {kernel.name}": _gaussian_process(kernel) for kernel in KERNELS} | {
    TREES: Predictor(lambda fold, state: [fold.trees(state)], Reach.BOUNDED),
    NARX: Predictor(lambda fold, state: [fold.narx(state)], Reach.FAR),
}


def cross_validate_predictors(cv: CrossValidation) -> list[str]:
    """Give `cv` the held-out estimates of each predictor that suits the record, and return their names."""
    data = cv.data
    if tried := [name for name in PREDICTORS if name in cv]:
        return tried
    names = _suitable(data)
    blocked = {name: np.full(data.whole.states.shape, np.nan) for name in names}
    forward = {name: np.full(data.whole.states.shape, np.nan) for name in names}
    _ = data.features  # before the threads need them

    def estimate(job: tuple[str, Fold, int]) -> None:
        name, fold, state = job
        rows = np.flatnonzero(fold.tested & (data.labelled | data.is_composite[state]))
        estimates = blocked if fold in cv.folds else forward
        estimates[name][rows, state] = PREDICTORS[name].estimate(fold, state, rows)

    jobs = list(product(names, [*cv.folds, *cv.forward_folds], range(len(data.spans))))
    for _ in zip(cv.with_progress(jobs, "regressions"), in_threads(estimate, jobs), strict=True):
        pass
    for name in names:
        cv.add(name, blocked[name], cv.folds, forward[name], PREDICTORS[name].reach)
    return names


def _suitable(data: TrainingData) -> list[str]:
    if data.has_many_states:  # Each would take minutes.
        return list(PREDICTORS)[:1]
    is_dense = data.labelled.mean() >= narx.SETTINGS.least_labelled_share and not data.is_composite.any()
    suits_narx = is_dense and data.features.bank.shape[1] <= narx.SETTINGS.most_channels
    # Held-out lab values cannot show that trees fail beyond the lab's range.
    suits_trees = not any(data.leaves_lab_range(state) for state in range(len(data.spans)))
    return [name for name in PREDICTORS if {NARX: suits_narx, TREES: suits_trees}.get(name, True)]


def stack_predictors(view: View, weights: Mapping[str, Array], unexplained: Array) -> tuple[Readout, list[Array]]:
    """The readout r in the view's units, and its outputs (rows, n_x) on each stretch that the fold learns from.

    `unexplained`, (n_x,), is the held-out mean square error over that of the mean.
    """
    fold = view.fold
    data = fold.data
    features = data.features
    scale = view.own.states
    rows = np.flatnonzero(data.usable & ~fold.held)

    def estimate(job: tuple[str, int]) -> Array:
        name, state = job
        return PREDICTORS[name].estimate(fold, state, rows)

    jobs = [(name, state) for name, by_state in weights.items() for state in np.flatnonzero(by_state).tolist()]
    outputs = np.tile(-sum(weights.values()) * scale.mean / scale.std, (len(data.usable), 1))
    terms: dict[type, list[Any]] = {Regression: [], trees.Trees: [], narx.FreeRun: []}
    for (name, state), estimates in zip(jobs, in_threads(estimate, jobs), strict=True):
        weight = weights[name][state] / scale.std[state]
        outputs[rows, state] += weight * estimates
        for regressor in PREDICTORS[name].fit(fold, state):
            terms[type(regressor)].append((state, weight, regressor))

    # The view is centred, so the mean that the readout falls back to is 0. The trees take their own share off.
    bias = -sum(by_state for name, by_state in weights.items() if name != TREES) * scale.mean / scale.std
    readout = readout_of(features, terms[Regression], bias)._replace(
        narx=narx.narx_of(terms[narx.FreeRun]),
        fallback=fit_fallback(fold, unexplained),
        forest=trees.forest_of(features, terms[trees.Trees], scale.mean),
    )
    return readout, [outputs[stretch] for stretch in fold.stretches]
