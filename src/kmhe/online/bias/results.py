"""Lab results as they come: late, out of order, twice or corrected. The outcome is as if they had come in order."""

from bisect import bisect_left, insort
from collections.abc import Mapping

import numpy as np

from kmhe.arrays import Array
from kmhe.online.bias.correction import KEPT_ROWS, BiasModel, empty_past, no_correction
from kmhe.online.bias.kalman import LabFilter, Posterior, Sample

MOST_OPEN_SAMPLES = 2048  # that can still be corrected, or have an older one put before them
_CACHED_BYTES = 32 * 2**20
_LEAST_COVERED = 0.5  # of a composite sample's period

Key = tuple[float, int]  # the middle of the sampling period, and its length


def _key(now: int, age: int, span: int) -> Key:
    return now - age - (span - 1) / 2, span


class LabResults:
    def __init__(self, drift: BiasModel, variance: Array, stride: int) -> None:
        self.past, self.correction = empty_past(drift, stride), no_correction(drift)
        self._drift, self._variance = drift, variance
        self._filter: LabFilter | None = None  # made with the first result: it grows with the square of the states
        self._settled: Posterior | None = None  # after the samples that are no longer open
        self._keys: list[Key] = []
        self._samples: dict[Key, Sample] = {}
        self._after: dict[Key, Posterior] = {}  # of the newest samples, so that few are gone through again

    @property
    def oldest(self) -> int:
        """The greatest age of a result, in steps."""
        return (KEPT_ROWS - 2) * self.past.stride

    def add(self, now: int, values: Array, sides: Array, age: int, span: int) -> list[tuple[str, int]]:
        """Values are standardised. Returns a word and a state for each value that was not used."""
        key, given = _key(now, age, span), ~np.isnan(values)
        sample = self._samples.get(key) or self._empty_sample(key, now, age)
        if sample is None or (self._settled and sample.step < self._settled.step):
            return [("lab-unmatched", i) for i in np.flatnonzero(given).tolist()]
        changed = given & ((values != sample.values) | (sides != sample.sides))
        if not changed.any():
            return []
        if key not in self._samples:
            insort(self._keys, key)
        self._samples[key] = sample._replace(
            values=np.where(given, values, sample.values), sides=np.where(given, sides, sample.sides)
        )
        wild = self._refilter(bisect_left(self._keys, key))[key]
        self._settle(now)
        return [("lab-outlier", i) for i in wild if changed[i]]

    def uncorrected(self, now: int, age: int, span: int) -> Array | None:
        """The plain estimate that an open sample was compared with."""
        sample = self._samples.get(_key(now, age, span))
        return None if sample is None else sample.past[: len(sample.values)]

    def _empty_sample(self, key: Key, now: int, age: int) -> Sample | None:
        """With what was estimated when it was taken, if anything was."""
        (middle, span), states = key, len(self._drift.noise)
        if age > self.oldest or span > self.oldest:
            return None
        steps, stride = np.arange(now - age - span + 1, now - age + 1), self.past.stride
        ring = (now - steps >= KEPT_ROWS).astype(int)
        steps = np.where(ring, (steps + stride // 2) // stride * stride, steps)
        slots = np.where(ring, steps // stride, steps) % KEPT_ROWS
        found = (self.past.steps[ring, slots] == steps) & (steps > 0)
        if found.mean() < _LEAST_COVERED:
            return None
        past = self.past.rows[ring[found], slots[found]].mean(axis=0, dtype=float)
        return Sample(middle, np.full(states, np.nan), np.zeros(states), past)

    def _refilter(self, first: int) -> dict[Key, list[int]]:
        """Go through the samples from this one on, and hand the outcome to the compiled step."""
        self._filter = self._filter or LabFilter(self._drift, self._variance)
        if first and self._keys[first - 1] not in self._after:
            first = 0
        posterior, wild = self._after[self._keys[first - 1]] if first else self._settled or self._filter.start, {}
        cached = max(_CACHED_BYTES // posterior.covariance.nbytes, 2)
        for at, key in enumerate(self._keys[first:], first):
            factors = posterior.factors
            posterior, wild[key] = self._filter.updated(posterior, self._samples[key])
            self._after[key] = posterior
            if at >= cached:
                self._after.pop(self._keys[at - cached], None)
        self.correction.step[0] = np.ceil(posterior.step)
        self.correction.means[:] = self._filter.means(posterior)
        self.correction.known[:] = self._filter.known(posterior)
        self.correction.factors[:] = np.minimum(factors, posterior.factors)  # One surprise alone widens nothing.
        return wild

    def _settle(self, now: int) -> None:
        while self._filter and (len(self._keys) > MOST_OPEN_SAMPLES or self._keys[0][0] < now - 2 * self.oldest):
            key = self._keys.pop(0)
            sample, cached = self._samples.pop(key), self._after.pop(key, None)
            self._settled = cached or self._filter.updated(self._settled or self._filter.start, sample)[0]

    def snapshot(self) -> dict[str, np.ndarray]:
        filled = self.past.steps > 0
        arrays: dict[str, np.ndarray] = {"past_steps": self.past.steps.copy(), "past_rows": self.past.rows[filled]}
        arrays["samples"] = np.array([np.hstack([key[1], *self._samples[key]]) for key in self._keys])
        settled = self._settled._asdict() if self._settled else {}
        return arrays | {f"settled_{name}": np.array(value) for name, value in settled.items()}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Raises ValueError or KeyError if they are of another model."""
        self.past.steps[:] = arrays["past_steps"]
        self.past.rows[self.past.steps > 0] = arrays["past_rows"]
        states = len(self._drift.noise)
        if "settled_step" in arrays:
            self._filter = LabFilter(self._drift, self._variance)
            step, *blocks = (arrays[f"settled_{name}"] for name in Posterior._fields)
            shapes = (np.shape(block) for block in self._filter.start[1:])
            self._settled = Posterior(float(step), *map(np.reshape, blocks, shapes))
        for row in arrays["samples"].reshape(-1, 2 + 2 * states + self.past.rows.shape[2]):
            self._keys.append((float(row[1]), int(row[0])))
            self._samples[self._keys[-1]] = Sample(float(row[1]), *np.split(row[2:], [states, 2 * states]))
        if self._keys:
            self._refilter(0)
