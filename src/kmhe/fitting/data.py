"""A record made ready for fitting, and its folds. What several candidates need is computed once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.building import Signals
from kmhe.fitting.cleaning.completion import complete_readings, stretches
from kmhe.fitting.cleaning.slow_sensors import without_repeats
from kmhe.fitting.gp.features import Features, features_of
from kmhe.fitting.gp.hyperparameters import KernelSpec
from kmhe.fitting.gp.regression import Labels, Regression, regress
from kmhe.records.record import Episode, Scale, Scaling, joined
from kmhe.scoring import span_means

# The first also fills in the states between lab values. No one of them wins on every plant, so `fit` weighs them.
KERNELS = (
    KernelSpec("smooth, with drift", fast_drift=True, slow_drift=True),
    KernelSpec("smooth"),
    KernelSpec("linear", smooth=False, memory=0.4, channel_spread=0.5, filter_spread=0.7, reach=3.0),
    KernelSpec("present row", slow_drift=True, memory=0.0),
)
_INTERVALS_BETWEEN_EPISODES = 5
_FEW_STATES = 8


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Arrays have a row for each row of the episodes, one after the other, and are standardised as in `signals`."""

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
    def has_many_states(self) -> bool:
        """So that work which is done for each state must be cut down."""
        return len(self.spans) > _FEW_STATES

    @cached_property
    def as_read(self) -> Sequence[Episode]:
        """The episodes, with a slow sensor missing between its readings."""
        cycles = self.signals.cycles
        return self.episodes if cycles is None else [without_repeats(episode, cycles) for episode in self.episodes]

    @cached_property
    def _completed(self) -> tuple[Episode, np.ndarray]:
        return complete_readings(self.as_read, self.signals.scaling)

    @property
    def whole(self) -> Episode:
        """With every reading, and only the real lab values."""
        return self._completed[0]

    @property
    def usable(self) -> np.ndarray:
        return self._completed[1]

    @cached_property
    def labelled(self) -> np.ndarray:
        return self.whole.labelled

    @cached_property
    def times(self) -> Array:
        """In rows. The record does not say how long its gaps are, so each counts as a few lab intervals."""
        rows = np.flatnonzero(self.labelled)
        gap = _INTERVALS_BETWEEN_EPISODES * (np.median(np.diff(rows)) if len(rows) > 1 else 1.0)
        return np.arange(len(self.labelled)) + gap * np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def features(self) -> Features:
        return features_of([self.signals.scaling.apply(episode) for episode in self.as_read], self.whole)

    @cached_property
    def everything(self) -> "Fold":
        return Fold(self, np.zeros(len(self.labelled), bool))

    def as_estimated(self, x: Array) -> Array:
        """Estimates as the lab would report them: for a composite sample, their mean over its period."""
        return span_means(x, self.spans)


class Fold:
    """The rows that a model may learn from; those in `held` are kept back to test it."""

    def __init__(self, data: TrainingData, held: np.ndarray) -> None:
        self.data, self.held = data, held
        self.stretches = stretches(data.usable & ~held, data.lengths)
        self._regressions: dict[tuple[KernelSpec, int], Regression] = {}

    def cut(self, whole: Episode) -> list[Episode]:
        return [whole.cut(rows.start, rows.stop) for rows in self.stretches]

    @cached_property
    def labels(self) -> Array:
        return np.where(self.held[:, None], np.nan, self.data.whole.states)

    @cached_property
    def _ranges(self) -> Array:
        values, where = self.data.features.values, ~self.held[:, None]
        return np.array(
            [values.min(0, where=where, initial=np.inf), values.max(0, where=where, initial=-np.inf)], float
        )

    def regression(self, prior: KernelSpec, state: int) -> Regression:
        if (prior, state) not in self._regressions:
            data, known = self.data, ~np.isnan(self.labels[:, state])
            rows = np.flatnonzero(known & data.usable if (known & data.usable).any() else known)
            labels = Labels(rows, self.labels[rows, state], data.times[rows], data.spans[state])
            if not len(rows):  # All of its values are held out.
                labels = Labels(np.zeros(1, np.int64), np.zeros(1), np.zeros(1), 1)
            self._regressions[prior, state] = regress(data.features, self._ranges, labels, prior, data.seed)
        return self._regressions[prior, state]

    @cached_property
    def filled(self) -> Episode:
        """With the states between lab values inferred from those and the readings, where it learns."""
        data, states = self.data, self.labels.copy()
        states[:, np.array(data.spans) > 1] = np.nan  # A composite sample is no row's value.
        holes = np.isnan(states) & (data.usable & ~self.held)[:, None]
        for state in np.flatnonzero(holes.any(axis=0)).tolist():
            rows = np.flatnonzero(holes[:, state])
            regression = self.regression(KERNELS[0], state)
            states[rows, state] = regression(data.features, rows) + np.interp(data.times[rows], *regression.drift)
        return data.whole._replace(states=states)

    @cached_property
    def centred(self) -> "View":
        """On the means of the rows that it learns from, so that a problem needs no constant.

        The lab's mean and spread depend on when it samples. Those of the filled states do not.
        """
        inputs, sensors, states = Scaling.of(self.cut(self.filled))
        inputs, sensors = (Scale(scale.mean, np.ones_like(scale.std)) for scale in (inputs, sensors))
        return View(self, Scaling(inputs, sensors, Scale(states.mean, np.maximum(states.std, 1.0))))

    @cached_property
    def uncentred(self) -> "View":
        """The states as in `centred`, and the readings as the filter bank has them."""
        return View(self, self.as_scaled.own._replace(states=self.centred.own.states))

    @cached_property
    def as_scaled(self) -> "View":
        return View(self, Scaling(*(Scale(0 * mean, 0 * mean + 1) for mean, _ in self.data.signals.scaling)))


@dataclass(frozen=True, eq=False)
class View:
    """A fold in a model's units."""

    fold: Fold
    own: Scaling  # applied after the training data's

    @property
    def signals(self) -> Signals:
        signals = self.fold.data.signals
        pairs = zip(signals.scaling, self.own, strict=True)
        return replace(signals, scaling=Scaling(*(Scale(a.undo(b.mean), a.std * b.std) for a, b in pairs)))

    def training(self, *, filled: bool = True) -> list[Episode]:
        return self.fold.cut(self.own.apply(self.fold.filled if filled else self.fold.data.whole))

    def testing(self, lead_in: int) -> list[Episode]:
        """The held rows, each stretch after `lead_in` rows with no lab value."""
        data, held = self.fold.data, self.fold.held
        composite = np.array(data.spans) > 1  # A search of weights compares single rows.
        states = np.where(composite, data.everything.filled.states, data.whole.states) if composite.any() else None
        whole = self.own.apply(data.whole if states is None else data.whole._replace(states=states))
        return labelled_pieces(whole, held, data.usable, data.lengths, lead_in)


def labelled_pieces(
    whole: Episode, held: np.ndarray, usable: np.ndarray, lengths: Sequence[int], lead_in: int
) -> list[Episode]:
    """The held rows with their states, each run after up to `lead_in` rows without, in which an estimator warms up."""
    warming = np.convolve(held, np.ones(lead_in + 1))[lead_in:] > 0
    masked = whole._replace(states=np.where(held[:, None], whole.states, np.nan))
    pieces = (masked.cut(rows.start, rows.stop) for rows in stretches(warming & usable, lengths))
    return [piece for piece in pieces if piece.labelled.any()]


def with_later_rows(data: TrainingData, later: Sequence[Episode]) -> Fold:
    """A fold that learns from these rows and is tested on others, such as the pipeline's validation record."""
    both = replace(data, episodes=[*data.episodes, *later])
    return Fold(both, np.arange(sum(both.lengths)) >= joined(data.episodes).rows)
