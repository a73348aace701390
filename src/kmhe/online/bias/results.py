"""Lab results as they come: late, out of order, twice or corrected. The outcome is as if they had come in order.

Recent samples stay *open*: they are kept, and filtered again when one of them changes or an older one arrives. The
others are *settled*, and only the posterior after them is kept.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.online.bias.correction import FULL_RING, THINNED_RING, BiasModel, no_correction, no_past_estimates
from kmhe.online.bias.kalman import BiasFilter, Posterior, Sample
from kmhe.online.bias.settings import BIAS

OUTLIER = "lab-outlier"
UNMATCHED = "lab-unmatched"
LabFlag = tuple[str, int]  # one of those two words, and a state

_RING_REACH = BIAS.kept_rows - 2  # in strides; rounding to a kept step can cost one at each end


class SamplingPeriod(NamedTuple):
    middle: float  # a step
    span: int  # in steps

    @classmethod
    def ending(cls, step: int, span: int) -> "SamplingPeriod":
        return cls(step - (span - 1) / 2, span)


class LabResults:
    """The results of one stream. The compiled step fills `past`, and reads `correction`."""

    def __init__(self, model: BiasModel, usual_variance: Array, rows_per_day: float) -> None:
        stride = max(BIAS.min_stride, math.ceil(BIAS.min_reach_days * rows_per_day / _RING_REACH))
        self.past = no_past_estimates(model, stride)
        self.correction = no_correction(model)
        self.max_age = _RING_REACH * stride  # of a result that can be used, in steps
        self.settled: Posterior | None = None
        self._model = model
        self._usual_variance = usual_variance
        self._periods: list[SamplingPeriod] = []  # of the open samples, in order
        self._samples: dict[SamplingPeriod, Sample] = {}
        self._cache: dict[SamplingPeriod, Posterior] = {}  # after each of the newest samples

    @cached_property
    def filter(self) -> BiasFilter:
        """Made at the first result, since its size grows with the square of the number of states."""
        return BiasFilter(self._model, self._usual_variance)

    def add(self, now: int, values: Array, sides: Array, age: int, span: int) -> list[LabFlag]:
        """Take standardised values, sampled `age` steps before the step `now`. Returns a flag for each unused one."""
        period = SamplingPeriod.ending(now - age, span)
        is_given = ~np.isnan(values)
        sample = self._samples.get(period) or self._empty_sample(period, now, age)
        if sample is None or (self.settled and sample.step < self.settled.step):
            return [(UNMATCHED, state) for state in np.flatnonzero(is_given).tolist()]
        is_new = is_given & ((values != sample.values) | (sides != sample.sides))
        if not is_new.any():
            return []
        if period not in self._samples:
            insort(self._periods, period)
        self._samples[period] = sample._replace(
            values=np.where(is_given, values, sample.values), sides=np.where(is_given, sides, sample.sides)
        )
        outliers = self._filter_from(bisect_left(self._periods, period))[period]
        self._settle(now)
        return [(OUTLIER, state) for state in outliers if is_new[state]]

    def open_sample(self, now: int, age: int, span: int) -> Sample | None:
        return self._samples.get(SamplingPeriod.ending(now - age, span))

    def open_samples(self) -> list[tuple[int, Sample]]:
        """Each with its span, oldest first."""
        return [(period.span, self._samples[period]) for period in self._periods]

    def reopen(self, samples: Iterable[tuple[int, Sample]]) -> None:
        """Take what `open_samples` gave into a new instance, after `settled` is set."""
        for span, sample in samples:
            period = SamplingPeriod(sample.step, span)
            self._periods.append(period)
            self._samples[period] = sample
        if self._periods:
            self._filter_from(0)

    def _empty_sample(self, period: SamplingPeriod, now: int, age: int) -> Sample | None:
        """A sample with no values yet, and the mean estimate over its period. None if too few estimates are kept."""
        if age > self.max_age or period.span > self.max_age:
            return None
        stride = self.past.stride
        steps = np.arange(now - age - period.span + 1, now - age + 1)
        is_thinned = now - steps >= BIAS.kept_rows
        rings = np.where(is_thinned, THINNED_RING, FULL_RING)
        positions = np.where(is_thinned, (steps + stride // 2) // stride, steps)
        nearest_steps = np.where(is_thinned, positions * stride, steps)
        slots = positions % BIAS.kept_rows
        is_kept = (self.past.steps[rings, slots] == nearest_steps) & (nearest_steps > 0)
        if is_kept.mean() < BIAS.min_coverage:
            return None
        past = self.past.rows[rings[is_kept], slots[is_kept]].mean(axis=0, dtype=float)
        states = len(self._model.noise)
        return Sample(step=period.middle, values=np.full(states, np.nan), sides=np.zeros(states), past=past)

    def _filter_from(self, first: int) -> dict[SamplingPeriod, list[int]]:
        """Filter the open samples from this index on, and update `correction`. Returns each sample's outliers."""
        if first and self._periods[first - 1] in self._cache:
            posterior = self._cache[self._periods[first - 1]]
        else:
            first = 0
            posterior = self.settled or self.filter.prior
        cache_length = max(BIAS.cache_bytes // posterior.covariance.nbytes, 2)
        outliers = {}
        for index, period in enumerate(self._periods[first:], first):
            previous = posterior
            posterior, outliers[period] = self.filter.update(previous, self._samples[period])
            self._cache[period] = posterior
            if index >= cache_length:
                self._cache.pop(self._periods[index - cache_length], None)
        self._set_correction(previous, posterior)
        return outliers

    def _set_correction(self, previous: Posterior, newest: Posterior) -> None:
        correction = self.correction
        correction.step[0] = np.ceil(newest.step)
        correction.means[:] = self.filter.correction_means(newest)
        correction.explained[:] = self.filter.explained_covariance(newest)
        # One large innovation alone widens nothing.
        correction.variance_factors[:] = np.minimum(
            previous.statistics.variance_factors, newest.statistics.variance_factors
        )

    def _settle(self, now: int) -> None:
        """Close the samples that are too many, or too old for any result to come before them."""
        while len(self._periods) > BIAS.max_open_samples or self._periods[0].middle < now - 2 * self.max_age:
            period = self._periods.pop(0)
            sample = self._samples.pop(period)
            posterior = self._cache.pop(period, None)
            if posterior is None:
                posterior, _ = self.filter.update(self.settled or self.filter.prior, sample)
            self.settled = posterior
