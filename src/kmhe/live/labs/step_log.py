"""The time and the estimate of each recent step, so that a lab result can be traced to the step of its sample."""

from collections.abc import Mapping

import numpy as np

from kmhe.arrays import Array
from kmhe.live.settings import LIVE
from kmhe.online.bias.settings import BIAS
from kmhe.records.attaching import MAX_LAB_DISTANCE, nearest


class StepLog:
    """It reaches back `max_age` steps, as far as the engine takes lab results. Estimates are kept for fewer.

    Attributes:
        times: Each step's stream time, oldest first.
        steps: The engine's number for each, from 1. It is negated for a step in a shutdown.
    """

    def __init__(self, state_count: int, max_age: int) -> None:
        self.times = np.empty(0)
        self.steps = np.empty(0, np.int64)
        self._state_count = state_count
        self._max_age = max_age
        self._estimates = np.empty((0, 2 * state_count), np.float32)  # of the last steps: states, then deviations

    def add_steps(self, times: Array, steps: np.ndarray, is_down: np.ndarray) -> None:
        """Log steps that are about to be made."""
        first_kept = np.searchsorted(np.abs(self.steps), steps[0] - self._max_age - 2)
        self.times = np.append(self.times[first_kept:], times)
        self.steps = np.append(self.steps[first_kept:], np.where(is_down, -steps, steps))

    def add_estimates(self, estimates: Array) -> None:
        """Log the estimates of those steps, (steps, 2·n_x)."""
        kept = np.vstack([self._estimates[-BIAS.kept_rows :], estimates.astype(np.float32)])
        self._estimates = kept[-len(self.steps) :]

    def find_steps(self, times: Array, period: float) -> tuple[np.ndarray, Array]:
        """For each stream time the nearest entry of `steps`, or 0 if none is near, and its distance in time."""
        start = np.searchsorted(self.times, times.min() - period)
        positions, distances = nearest(self.times[start:], times)
        steps = np.append(self.steps[start:], 0)  # the 0 keeps the position valid if no step is that late
        return np.where(distances <= MAX_LAB_DISTANCE * period, steps[positions], 0), distances

    def mean_estimates(self, steps: np.ndarray, spans: np.ndarray, states: np.ndarray) -> Array:
        """For each sample, its state's mean estimate and mean deviation over the span that ends at its step.

        The result is (samples, 2), with NaN where the estimates are no longer kept.
        """
        kept_steps = np.abs(self.steps[len(self.steps) - len(self._estimates) :])
        starts = np.searchsorted(kept_steps, steps - spans + 1)
        stops = np.searchsorted(kept_steps, steps, "right")
        means = np.full((len(steps), 2), np.nan)
        for sample in np.flatnonzero(stops > starts).tolist():
            estimate_and_std = slice(states[sample], None, self._state_count)
            means[sample] = self._estimates[starts[sample] : stops[sample], estimate_and_std].mean(axis=0)
        return means

    def snapshot(self) -> dict[str, np.ndarray]:
        """The arrays under their stored keys.

        Times and steps are stored as run-length encoded differences, so evenly sampled rows take next to no room.
        The times are differenced as the integers that have their bits, which is exact.
        """
        differences = np.diff(np.column_stack([self.times.view(np.int64), self.steps]), axis=0, prepend=0)
        starts = np.flatnonzero(np.diff(differences, axis=0, prepend=0).any(axis=1))
        return {
            "rows_changes": differences[starts],
            "rows_counts": np.diff(starts, append=len(differences)),
            "rows_shown": self._estimates[-BIAS.kept_rows :],
        }

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        counts = arrays["rows_counts"]
        estimates = arrays["rows_shown"]
        if not len(estimates) <= counts.sum() <= LIVE.max_logged_steps:
            raise ValueError("its times do not fit its rows")
        differences = np.repeat(arrays["rows_changes"], counts, axis=0)
        time_bits, self.steps = differences.cumsum(axis=0).T.copy()
        self.times = time_bits.view(float)
        self._estimates = estimates.reshape(-1, 2 * self._state_count)
