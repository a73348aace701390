"""The models among which `fit` chooses, each made once for every fold and once on all rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.fitting import lifts
from kmhe.fitting.blending import blend, stacking_weights
from kmhe.fitting.checking import Candidate
from kmhe.fitting.data import KERNELS, Fold, TrainingData
from kmhe.fitting.folds import blocked_folds
from kmhe.fitting.gp.hyperparameters import KernelSpec
from kmhe.fitting.linear_tuning import horizons_for
from kmhe.fitting.methods import KOOPMAN, LINEAR, PAPER, Learned
from kmhe.fitting.replay import Replay, replay
from kmhe.mhe.hankel import MOST_HORIZON
from kmhe.mhe.tuning import NoiseVariances, PaperWeights
from kmhe.online.fitted import Fitted

Item = TypeVar("Item")

_TIE = 0.02  # about what held-out rows can resolve
_TUNING_FOLDS, _TRIAL_FOLDS = 2, 2
_HOPELESS = 1.15  # times the readout's error, on every state
_CLEARLY = 0.9  # times the error of the candidate that would otherwise be kept
_QUICK_HORIZON = 12
_ROWS_FOR_LIFT, _ROWS_PER_ENTRY = 400, 5


class Candidates:
    """`tried` and `notes` fill as candidates are made."""

    def __init__(self, data: TrainingData, horizon: int | None, bar: tqdm) -> None:
        self.data, self.folds, self._horizon, self._bar = data, blocked_folds(data), horizon, bar
        self.tried: dict[str, float] = {}
        self.notes: list[str] = []
        self._learned: Callable[[Fold], Learned] = cache(self._train_koopman)

    def linear(self, longest: int = MOST_HORIZON) -> Candidate:
        for fold in self._counted([*self.folds, self.data.everything], "filling in between lab values"):
            _ = fold.filled
        folds = self.folds[:_TUNING_FOLDS]
        horizons = min((horizons_for(LINEAR.view(fold).training()) for fold in self.folds), key=len)
        horizons = [horizon for horizon in horizons if horizon <= longest]
        # A slow sensor must be in the window more than once, which lab values taken at its readings cannot show.
        cycles = self.data.signals.cycles
        least = 2 * cycles.max() if cycles is not None and cycles.max(initial=1) > 1 else 1
        horizons = [horizon for horizon in horizons if horizon >= least] or horizons[-1:]
        tuning = LINEAR.tuned(
            folds, [NoiseVariances(n) for n in ([self._horizon] if self._horizon else horizons)], _TIE
        )
        return self._on_all(lambda fold: LINEAR.model(LINEAR.view(fold), tuning), "linear")

    def koopman(self) -> Candidate:
        lifts.require_torch(KOOPMAN.name)
        return self._on_all(self._koopman_model, "koopman")._replace(restarts=True)

    def paper(self) -> Candidate:
        lifts.require_torch(PAPER.name)
        weights = PaperWeights(self._horizon or PaperWeights.horizon)
        settings = lifts.paper_settings(self.data, weights.horizon)
        self.folds = self.folds[:1]  # Its training is slow, and there is nothing to choose.
        return self._on_all(
            lambda fold: PAPER.model(PAPER.view(fold), weights, lifts.train_paper(fold, settings)), "paper"
        )

    def memory(self) -> Candidate:
        return self._blend(stacking_weights(self._residuals(self._readouts.values())), with_lift=False)

    def best(self) -> Candidate:
        """The readout, the learned lift or both, unless `linear` is better. What adds next to nothing is left out."""
        readouts = list(self._readouts.values())
        if (lifted := self._lifted(self._blended(readouts))) is None:
            return self._linear_if_better(self._blended(readouts)) or self.memory()
        options = {"memory": self._blended(readouts), "koopman": lifted, "blend": self._blended([*readouts, lifted])}
        self.tried |= {name: self._armse(x) for name, x in options.items()}
        without_lift, lift_alone, both = (Replay(x).error(self.data) for x in options.values())
        if linear := self._linear_if_better(options["blend"]):
            return linear
        weights = stacking_weights(self._residuals([*readouts, lifted]))
        # With many states a readout's step takes twenty times as long, so it must clearly pay. With few, the blend
        # is kept for being surer than either part.
        if weights[-1].min() == 1 or (self.data.has_many_states and both > _CLEARLY * lift_alone):
            return self.koopman()
        return self.memory() if without_lift <= (1 + _TIE) * both else self._blend(weights, with_lift=True)

    def _linear_if_better(self, rival: Array) -> Candidate | None:
        """On a plant that is linear and has a lab value in most rows, nothing beats it."""
        if self.data.has_many_states or self.data.labelled.mean() < 0.5:
            return None
        try:
            linear = self.linear(_QUICK_HORIZON)
        except KmheError:  # The record is too short for it.
            return None
        run = replay(self.data, [(model, fold.held) for fold, model in linear.by_fold])
        self.tried[LINEAR.name] = self._armse(run.x)
        return linear if run.error(self.data) < _CLEARLY * Replay(rival).error(self.data) else None

    @cached_property
    def _readouts(self) -> dict[KernelSpec, Array]:
        """Each prior's held-out estimates."""
        data, states = self.data, range(len(self.data.spans))
        priors = KERNELS[:1] if data.has_many_states else KERNELS
        found = {prior: np.full(data.whole.states.shape, np.nan) for prior in priors}
        jobs = [(prior, fold, state) for prior in priors for fold in self.folds for state in states]
        for prior, fold, state in self._counted(jobs, "regressions"):
            rows = np.flatnonzero(fold.held & (data.labelled | (data.spans[state] > 1)))
            found[prior][rows, state] = fold.regression(prior, state)(data.features, rows)
        self.tried |= {f"memory, {prior.name}": self._armse(x) for prior, x in found.items()}
        return found

    def _lifted(self, rival: Array) -> Array | None:
        """The held-out estimates of `koopman`, unless it cannot be trained or is soon seen to be far behind."""
        data, settings = self.data, lifts.koopman_settings(self.data)
        entries = sum(block.shape[1] for block in data.whole) * 2 + settings.latent_size + settings.scheduling_size
        if data.usable.sum() < max(_ROWS_FOR_LIFT, _ROWS_PER_ENTRY * entries):
            return None
        x = np.full_like(rival, np.nan)
        try:
            lifts.require_torch(KOOPMAN.name)
            for count, fold in enumerate(self._counted(self.folds, "training the lift"), 1):
                x[fold.held] = replay(data, [(self._koopman_model(fold), fold.held)]).x[fold.held]
                ours, theirs = self._residuals([x, np.where(np.isnan(x), np.nan, rival)])
                if count == _TRIAL_FOLDS and np.all(np.nansum(ours**2, 0) > _HOPELESS**2 * np.nansum(theirs**2, 0)):
                    self.notes.append("The learned lift was well behind the fixed one on the first folds.")
                    return None
        except KmheError as error:
            self.notes.append(f"The learned lift was not tried. {error}")
            return None
        return x

    def _train_koopman(self, fold: Fold) -> Learned:
        return lifts.train_koopman(fold, lifts.koopman_settings(self.data))

    def _koopman_model(self, fold: Fold) -> Fitted:
        return KOOPMAN.model(KOOPMAN.view(fold), NoiseVariances(self._horizon or 1), self._learned(fold))

    def _blend(self, weights: Array, *, with_lift: bool) -> Candidate:
        by_prior = dict(zip(self._readouts, weights, strict=False))

        def make(fold: Fold) -> Fitted:
            return blend(fold, by_prior, self._horizon or 1, self._learned(fold) if with_lift else None)

        return self._on_all(make, "Hankel matrices")._replace(restarts=with_lift)

    def _on_all(self, make: Callable[[Fold], Fitted], label: str) -> Candidate:
        *tested, final = map(make, self._counted([*self.folds, self.data.everything], label))
        self._bar.set_description("checking")
        return Candidate(final, list(zip(self.folds, tested, strict=True)))

    def _residuals(self, estimates: Iterable[Array]) -> Array:
        return np.array([Replay(x).residuals(self.data)[self.data.labelled] for x in estimates])

    def _blended(self, estimates: Sequence[Array]) -> Array:
        return np.einsum("ps,prs->rs", stacking_weights(self._residuals(estimates)), estimates)

    def _armse(self, x: Array) -> float:
        return float(Replay(x).errors(self.data).mean())

    def _counted(self, jobs: Sequence[Item], label: str) -> Iterator[Item]:
        self._bar.reset(len(jobs))
        self._bar.set_description(label)
        for job in jobs:
            yield job
            self._bar.update()
