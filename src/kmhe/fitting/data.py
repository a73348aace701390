"""A record made ready for fitting, and its folds. What several methods need is computed once.

There are three sets of units. The *plant's* are those of the record. The *data's* standardise each column over the
record. A *view* is a fold in the units of one model, which may centre the data's once more.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, TypeVar, TypeVarTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.building import Signals
from kmhe.fitting.cleaning.bounds import Bounds, resolve_bounds
from kmhe.fitting.cleaning.completion import complete_readings, stretches
from kmhe.fitting.cleaning.slow_sensors import cycles, without_repeats
from kmhe.fitting.gp.features import Features, features_of
from kmhe.fitting.gp.hyperparameters import KernelSpec
from kmhe.fitting.gp.regression import Labels, Regression, regress, regress_logarithm
from kmhe.fitting.narx import FreeRun, fit_narx
from kmhe.fitting.settings import ROUTE
from kmhe.fitting.trees import Trees, grow_trees, refine
from kmhe.records.record import Episode, Record, Scale, Scaling
from kmhe.scoring import span_means

Key = TypeVarTuple("Key")
Regressor = TypeVar("Regressor")

SMOOTH_KERNEL = KernelSpec("smooth")
LINEAR_KERNEL = KernelSpec("linear", smooth=False, memory=0.4, channel_spread=0.5, filter_spread=0.7, reach=3.0)
# No kernel wins on every plant, so `memory` stacks them. The first also fills in the states between lab values.
KERNELS = (
    KernelSpec("smooth, with drift", fast_offset=True, slow_offset=True, logarithm=True),
    SMOOTH_KERNEL,
    LINEAR_KERNEL,
    KernelSpec("present row", slow_offset=True, memory=0.0),
)


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Its arrays have a row for each row of the episodes, one episode after the other, and are in the data's units."""

    signals: Signals
    episodes: Sequence[Episode]  # in plant units
    composite_rows: Sequence[int] = ()
    seed: int = 0

    @cached_property
    def lengths(self) -> list[int]:
        return [episode.rows for episode in self.episodes]

    @cached_property
    def spans(self) -> list[int]:
        """For each state, the rows that a lab value is the mean of."""
        return [max(span, 1) for span in self.composite_rows] or [1] * len(self.signals.columns.states)

    @property
    def is_composite(self) -> np.ndarray:
        """(n_x,) whether a state's lab values are means over several rows."""
        return np.array(self.spans) > 1

    @property
    def has_many_states(self) -> bool:
        """So that work which is done for each state must be cut down."""
        return len(self.spans) > ROUTE.many_states

    @cached_property
    def as_read(self) -> Sequence[Episode]:
        """The episodes, with a slow sensor missing between its readings."""
        if self.signals.cycles is None:
            return self.episodes
        return [without_repeats(episode, self.signals.cycles) for episode in self.episodes]

    @cached_property
    def _completed(self) -> tuple[Episode, np.ndarray]:
        return complete_readings(self.as_read, self.signals.scaling)

    @property
    def whole(self) -> Episode:
        """All rows, with the holes in the readings filled, and only the real lab values."""
        return self._completed[0]

    @property
    def usable(self) -> np.ndarray:
        """(T,) false in holes that were too long to fill well."""
        return self._completed[1]

    @cached_property
    def labelled(self) -> np.ndarray:
        """(T,) whether a row has a lab value."""
        return self.whole.labelled

    @cached_property
    def lab_counts(self) -> Indices:
        """(n_x,) how many lab values each state has."""
        return np.count_nonzero(~np.isnan(self.whole.states), axis=0)

    @cached_property
    def times(self) -> Array:
        """(T,) in rows. The record does not say how long its gaps are, so each counts as a few lab intervals."""
        lab_rows = np.flatnonzero(self.labelled)
        lab_interval = np.median(np.diff(lab_rows)) if len(lab_rows) > 1 else 1.0
        gaps_before = np.repeat(np.arange(len(self.lengths)), self.lengths)
        return np.arange(len(self.labelled)) + ROUTE.gap_length * lab_interval * gaps_before

    @cached_property
    def features(self) -> Features:
        return features_of([self.signals.scaling.apply(episode) for episode in self.as_read], self.whole)

    @cached_property
    def everything(self) -> "Fold":
        """The fold that holds nothing out."""
        return Fold(self, np.zeros(len(self.labelled), bool))

    def leaves_lab_range(self, state: int, low: float = np.inf, high: float = -np.inf) -> bool:
        """Whether the lab has missed part of a state's range, as when it samples only while the state is high.

        A linear regression then often leaves the range that it has in the lab's rows, and also `low` to `high`.
        """
        is_sampled = ~np.isnan(self.whole.states[:, state])
        by_chance = ROUTE.beyond_by_chance / max(is_sampled.sum(), 1)
        if self.is_composite[state] or 1 - is_sampled.mean() <= ROUTE.beyond_lab_share + by_chance:
            return False
        estimates = self.everything.regression(LINEAR_KERNEL, state)(self.features, np.arange(len(is_sampled)))
        is_below = estimates < min(estimates[is_sampled].min(), low)
        is_above = estimates > max(estimates[is_sampled].max(), high)
        return bool(np.mean(is_below | is_above) > ROUTE.beyond_lab_share + by_chance)

    def logarithm_shift(self, state: int) -> float | None:
        """What to add to a skewed state before its logarithm is regressed. None if the state itself is."""
        shifts = self.signals.skew.shifts
        if not (len(shifts) and shifts[state]) or self.is_composite[state]:
            return None
        if self.leaves_lab_range(state):  # Held-out lab values cannot show how the exponential fails beyond them.
            return None
        scale = self.signals.scaling.states
        return float((shifts[state] + scale.mean[state]) / scale.std[state])

    def as_estimated(self, x: Array) -> Array:
        """Estimates as the lab would report them: for a composite sample, their mean over its period."""
        return span_means(x, self.spans) if self.is_composite.any() else x


def training_data(
    record: Record, bounds: Bounds | None = None, seed: int = 0, scaling: Scaling | None = None
) -> TrainingData:
    """By default it is standardised on the record itself."""
    signals = Signals(
        columns=record.columns,
        period=record.period,
        scaling=scaling or Scaling.of(record.episodes),
        bounds=resolve_bounds(bounds, record.columns.states),
        cycles=cycles(record.episodes),
    )
    return TrainingData(signals, record.episodes, record.composite_rows, seed)


def _remembered(fit: Callable[["Fold", *Key], Regressor]) -> Callable[["Fold", *Key], Regressor]:
    """Each is fitted once. Unlike `functools.cache`, this lets the results go with their fold."""

    @wraps(fit)
    def fit_once(fold: "Fold", *key: *Key) -> Regressor:
        if (fit, key) not in fold.regressors:
            fold.regressors[fit, key] = fit(fold, *key)
        regressor: Regressor = fold.regressors[fit, key]
        return regressor

    return fit_once


class Fold:
    """A split of the rows: a model learns from those that are not `held`, and is `tested` on all or some others.

    The model of a `rough` fold only serves to measure the error, so its regressions are fitted with less work.
    """

    def __init__(
        self, data: TrainingData, held: np.ndarray, tested: np.ndarray | None = None, *, rough: bool = False
    ) -> None:
        self.rough = rough
        self.data = data
        self.held = held
        self.tested = held if tested is None else tested
        self.stretches = stretches(data.usable & ~held, data.lengths)  # the unbroken runs that it learns from
        self.regressors: dict[Hashable, Any] = {}  # those fitted so far

    @property
    def looks_forward(self) -> bool:
        """Whether it learns from no row after one that it holds out."""
        return bool(np.all(self.held[:-1] <= self.held[1:]))

    def cut(self, whole: Episode) -> list[Episode]:
        return [whole.cut(rows.start, rows.stop) for rows in self.stretches]

    @cached_property
    def labels(self) -> Array:
        """(T, n_x) the lab values that it may learn from, and NaN elsewhere."""
        return np.where(self.held[:, None], np.nan, self.data.whole.states)

    @_remembered
    def regression(self, kernel: KernelSpec, state: int) -> Regression:
        """The Gaussian process of one state."""
        data = self.data
        shift = data.logarithm_shift(state) if kernel.logarithm else None
        kernel = kernel.rough if self.rough else kernel
        job = (data.features, self.feature_ranges, self.labels_of(state), kernel, data.seed)
        return regress(*job) if shift is None else regress_logarithm(*job, shift)

    @_remembered
    def refinement(self, kernel: KernelSpec, state: int) -> Trees | None:
        """The trees for what that Gaussian process leaves, if it leaves little."""
        regression = self.regression(kernel, state)
        return refine(regression, self.data.features, self.labels_of(state), self.data.seed, rough=self.rough)

    @_remembered
    def trees(self, state: int) -> Trees:
        return grow_trees(self.data.features, self.labels_of(state), self.data.seed, rough=self.rough)

    @_remembered
    def narx(self, state: int) -> FreeRun:
        return fit_narx(self.data.features, self.data.lengths, self.labels_of(state), self.data.seed)

    def labels_of(self, state: int) -> Labels:
        known = ~np.isnan(self.labels[:, state])
        if not known.any():  # All of its values are held out, so the mean stands in.
            return Labels(np.zeros(1, np.int64), np.zeros(1), np.zeros(1), 1)
        with_readings = known & self.data.usable
        rows = np.flatnonzero(with_readings if with_readings.any() else known)
        return Labels(rows, self.labels[rows, state], self.data.times[rows], self.data.spans[state])

    @cached_property
    def feature_ranges(self) -> Array:
        """(2, features) the low and high of each over the rows that it learns from."""
        values = self.data.features.values
        learning = ~self.held[:, None]
        low = values.min(axis=0, where=learning, initial=np.inf)
        high = values.max(axis=0, where=learning, initial=-np.inf)
        return np.array([low, high], float)

    @cached_property
    def filled(self) -> Episode:
        """All rows, with the states between the lab values that it learns from filled in by regression."""
        data = self.data
        states = self.labels.copy()
        states[:, data.is_composite] = np.nan  # A composite sample is no row's value.
        holes = np.isnan(states) & (data.usable & ~self.held)[:, None]
        for state in np.flatnonzero(holes.any(axis=0)).tolist():
            rows = np.flatnonzero(holes[:, state])
            regression = self.regression(KERNELS[0], state)
            offset = np.interp(data.times[rows], *regression.offsets)
            states[rows, state] = regression(data.features, rows, offset)
        return data.whole._replace(states=states)

    @cached_property
    def centred(self) -> "View":
        """On the means of the rows that it learns from, so that a problem needs no constant.

        The lab's mean and spread depend on when it samples. Those of the filled states do not.
        """
        inputs, sensors, states = Scaling.of(self.cut(self.filled))
        own = Scaling(
            inputs=Scale(inputs.mean, np.ones_like(inputs.std)),
            sensors=Scale(sensors.mean, np.ones_like(sensors.std)),
            states=Scale(states.mean, np.maximum(states.std, 1.0)),
        )
        return View(self, own)

    @cached_property
    def uncentred(self) -> "View":
        """The states as in `centred`, and the readings in the data's units, as the filter bank has them."""
        unchanged = self.in_units(self.data.signals.scaling).own
        return View(self, unchanged._replace(states=self.centred.own.states))

    def in_units(self, scaling: Scaling) -> "View":
        """Those of a model, whose `scaling` applies to plant units."""
        pairs = zip(self.data.signals.scaling, scaling, strict=True)
        own = [Scale(data.apply(model.mean), model.std / data.std) for data, model in pairs]
        return View(self, Scaling(*own))


@dataclass(frozen=True, eq=False)
class View:
    """A fold in a model's units."""

    fold: Fold
    own: Scaling  # from the data's units to the model's

    @property
    def signals(self) -> Signals:
        signals = self.fold.data.signals
        pairs = zip(signals.scaling, self.own, strict=True)
        composed = [Scale(data.undo(own.mean), data.std * own.std) for data, own in pairs]
        return replace(signals, scaling=Scaling(*composed))

    def training(self, *, filled: bool = True) -> list[Episode]:
        """The stretches that it learns from, with or without the states between lab values."""
        whole = self.fold.filled if filled else self.fold.data.whole
        return self.fold.cut(self.own.apply(whole))

    def testing(self) -> list[Episode]:
        """The held-out stretches, as `held_out_episodes` gives them."""
        data = self.fold.data
        whole = data.whole
        if data.is_composite.any():  # A search of weights compares single rows.
            whole = whole._replace(states=np.where(data.is_composite, data.everything.filled.states, whole.states))
        return held_out_episodes(self.own.apply(whole), self.fold.held, data.usable, data.lengths)


def held_out_episodes(whole: Episode, held: np.ndarray, usable: np.ndarray, lengths: Sequence[int]) -> list[Episode]:
    """Each run of held rows with its states, after some rows without, in which an estimator warms up."""
    warm_up = ROUTE.warm_up_rows
    is_held_soon = np.convolve(held, np.ones(warm_up + 1))[warm_up:] > 0
    masked = whole._replace(states=np.where(held[:, None], whole.states, np.nan))
    episodes = [masked.cut(rows.start, rows.stop) for rows in stretches(is_held_soon & usable, lengths)]
    return [episode for episode in episodes if episode.labelled.any()]


def training_means(data: TrainingData, folds: Sequence[Fold]) -> Array:
    """(T, n_x) in each held-out row, the mean of the lab values that its fold learns from. 0 elsewhere."""
    means = np.zeros_like(data.whole.states)
    for fold in folds:
        counts = np.maximum((~np.isnan(fold.labels)).sum(axis=0), 1)
        means[fold.held] = np.nansum(fold.labels, axis=0) / counts
    return means
