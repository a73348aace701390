"""One fit's folds, what its caller has fixed, and the held-out estimates that it has gathered."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from tqdm import tqdm

from kmhe.arrays import Array
from kmhe.fitting.data import Fold, TrainingData, training_means
from kmhe.fitting.replay import Replay
from kmhe.fitting.stacking import Reach, hedged, stacking_weights
from kmhe.mhe.lift import Lift
from kmhe.online.provenance import Provenance
from kmhe.records.record import Scaling

Item = TypeVar("Item")


class Learned(NamedTuple):
    """What `Method.train` gives, and `Method.build` takes."""

    lift: Lift
    scaling: Scaling  # from plant units to the lift's
    trajectories: Sequence[Array] = ()  # z for each stretch of the fold; by default the lift of the states
    provenance: Provenance = Provenance()
    metrics: Mapping[str, float] = {}  # of the training, for MLflow


class Pretrained(NamedTuple):
    """A lift that was trained before, and so is not trained again."""

    for_fold: Callable[[Fold], Learned]
    unseen: Fold  # the one fold whose held rows it did not learn from


class _HeldOut(NamedTuple):
    x: Array  # (T, n_x) in the data's units
    rows: np.ndarray  # (T,) those that were held out
    forward: Array  # (T, n_x) by the folds that only look forward; NaN where there is none
    reach: Reach


@dataclass(eq=False)
class CrossValidation:
    """`kmhe.fit` has blocked folds, and a final model of all rows. The pipeline's stage `build` has one fold, which
    holds out the validation record, and keeps the model of that fold."""

    folds: Sequence[Fold]
    final: Fold  # that the model which is kept learns from
    horizon: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)  # by `Method.section`; otherwise they suit the record
    pretrained: Mapping[str, Pretrained] = field(default_factory=dict)  # by the name of the lift's method
    trains_networks: bool = True  # or else a selection takes only a network that is pretrained
    progress: tqdm | None = None
    forward_folds: Sequence[Fold] = ()  # that the regressions are tested on as well
    notes: list[str] = field(default_factory=list, init=False)
    lifts: dict[tuple[str, Fold], Learned] = field(default_factory=dict, init=False)  # so that none is trained twice
    _held_out: dict[str, _HeldOut] = field(default_factory=dict, init=False)

    @property
    def data(self) -> TrainingData:
        return self.final.data

    def __contains__(self, predictor: str) -> bool:
        return predictor in self._held_out

    def add(
        self, predictor: str, x: Array, folds: Sequence[Fold], forward: Array | None = None, reach: Reach = Reach.NEAR
    ) -> None:
        """Keep a predictor's estimates of the rows that `folds` hold out, and any that `forward_folds` made."""
        forward = np.full_like(x, np.nan) if forward is None else forward.copy()
        for fold in folds:
            if fold.looks_forward:
                forward[fold.held] = x[fold.held]
        self._held_out[predictor] = _HeldOut(x, np.any([fold.held for fold in folds], axis=0), forward, reach)

    def estimates(self, predictor: str) -> Array:
        return self._held_out[predictor].x

    def residuals(self, estimates: Iterable[Array]) -> Array:
        """(predictors, lab rows, n_x)"""
        return np.array([Replay(x).residuals(self.data)[self.data.labelled] for x in estimates])

    def weights(self, predictors: Sequence[str]) -> Array:
        """(predictors, n_x) by stacking."""
        blocked, _, forward, reaches = zip(*(self._held_out[name] for name in predictors), strict=True)
        weights = stacking_weights([self.residuals(blocked), self.residuals(forward)], reaches)
        unexplained = self.unexplained(np.einsum("ps,prs->rs", weights, blocked))
        return hedged(weights, reaches, unexplained, self.data.lab_counts)

    def unexplained(self, x: Array) -> Array:
        """(n_x,) the mean square error of held-out estimates, over that of each fold's mean. 0 if that has none."""
        means = np.where(np.isnan(x), np.nan, training_means(self.data, self.folds))
        squares, of_means = np.nansum(self.residuals([x, means]) ** 2, axis=1)
        return np.divide(squares, of_means, out=np.zeros_like(squares), where=of_means > 0)

    def stacked(self, predictors: Sequence[str]) -> Array:
        """(T, n_x) the weighted sum of their held-out estimates."""
        estimates = [self.estimates(name) for name in predictors]
        return np.einsum("ps,prs->rs", self.weights(predictors), estimates)

    def error(self, x: Array) -> float:
        """The root mean square, on the rows that were held out from every predictor."""
        return self._on_common_rows(x).error(self.data)

    @property
    def tried(self) -> dict[str, float]:
        """Each predictor's ARMSE, on those rows."""
        runs = {name: self._on_common_rows(held_out.x) for name, held_out in self._held_out.items()}
        return {name: float(run.errors(self.data).mean()) for name, run in runs.items()}

    def _on_common_rows(self, x: Array) -> Replay:
        common = np.all([held_out.rows for held_out in self._held_out.values()], axis=0)
        return Replay(np.where(common[:, None], x, np.nan))

    def with_progress(self, jobs: Sequence[Item], label: str) -> Iterator[Item]:
        if self.progress is None:
            yield from jobs
            return
        self.progress.reset(len(jobs))
        self.progress.set_description(label)
        for job in jobs:
            yield job
            self.progress.update()
        self.progress.set_description("checking")
