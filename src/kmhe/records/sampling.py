"""From rows in time order to one row for each period. Fitting and estimating both go through here."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.records.settings import RESAMPLING, TIMING

# Up to this many periods, a gap is crossed as samples with every reading missing. After more, the window starts anew.
MAX_BRIDGED_PERIODS = 4
_ENDLESS = 1e15  # periods; a float this large no longer counts them exactly


@dataclass
class SampleClock:
    """Decides row by row, from the past alone, how many periods a row moves the record on.

    State files store the fields in this order.
    """

    since_sample: float = math.inf  # periods
    since_reading: float = math.inf  # periods
    drift: float = 0.0  # smoothed relative error of the period; jitter cancels in it

    def advance(self, steps: Array, blank: np.ndarray) -> tuple[Array, Mask]:
        """Take each row's time since the row before, in periods, and whether it lacks any reading.

        Returns the periods moved (0 for a row that comes too soon, over 1 after a gap, inf for the very first)
        and whether the rows have been keeping to another period.
        """
        is_on_time = self.since_sample == self.since_reading == self.drift == 0
        if is_on_time and (steps == 1).all() and not blank.any():  # as most rows are, which need no loop
            return np.ones(len(steps)), np.zeros(len(steps), dtype=bool)
        moved = []
        off_period = []
        smoothing = TIMING.drift_smoothing
        for step, is_blank in zip(steps.tolist(), blank.tolist(), strict=True):
            since_sample = self.since_sample + step
            since_reading = self.since_reading + step
            periods: float = max(1, round(since_sample)) if since_sample < _ENDLESS else math.inf
            if periods == math.inf:
                is_sample = True
            elif is_blank:  # a lab value between two samples must not take the place of the second
                is_sample = abs(since_sample - periods) < TIMING.blank_row_tolerance
            else:  # of faster rows, take the one nearest to a whole period
                is_sample = since_reading > TIMING.min_separation or since_sample >= 1 - since_reading / 2
            if is_sample and periods <= MAX_BRIDGED_PERIODS:
                self.drift = (1 - smoothing) * self.drift + smoothing * (since_sample / periods - 1)
            self.since_sample = 0.0 if is_sample else since_sample
            self.since_reading = since_reading if is_blank else 0.0
            moved.append(periods if is_sample else 0)
            off_period.append(abs(self.drift) > TIMING.max_drift)
        return np.array(moved, dtype=float), np.array(off_period, dtype=bool)


class SampledRows(NamedTuple):
    moved: Array  # (rows,) the periods by which each row moves the record on; a row with 0 is no sample
    off_period: Mask  # (rows,) whether the rows have been keeping to another period
    grid: Array  # (periods, signals) the readings, with rows of NaN in short gaps
    slots: np.ndarray  # for each row that is a sample, its place in the grid


@dataclass
class Sampler:
    """Puts rows on the period's grid. It looks at no later row, so taking rows in pieces changes nothing."""

    on_change: np.ndarray  # for each signal, whether a value holds until the next
    clock: SampleClock = field(default_factory=SampleClock)
    waiting: Array = field(init=False)  # each signal's latest reading in the rows since the last sample
    held: Array = field(init=False)  # each signal's latest value on the grid

    def __post_init__(self) -> None:
        self.waiting = np.full(len(self.on_change), np.nan)
        self.held = np.full(len(self.on_change), np.nan)

    def take(self, readings: Array, steps: Array) -> SampledRows:
        """`readings` is (rows, signals), and `steps` holds each row's time since the row before, in periods."""
        moved, off_period = self.clock.advance(steps, np.asarray(np.isnan(readings).all(axis=1)))
        is_sample = moved > 0
        periods = moved[is_sample]
        samples = readings[is_sample]

        earlier = self._readings_between(readings, steps, is_sample)
        is_still_valid = (periods == 1)[:, None] | self.on_change
        samples = np.where(np.isnan(samples) & is_still_valid, earlier, samples)

        slots = np.cumsum(np.where(periods <= MAX_BRIDGED_PERIODS, periods, 1)).astype(int) - 1
        grid = np.full((slots[-1] + 1 if len(slots) else 0, readings.shape[1]), np.nan)
        grid[slots] = samples
        if self.on_change.any() and len(grid):
            filled = pd.DataFrame(np.vstack([self.held, grid])).ffill().to_numpy()[1:]
            grid[:, self.on_change] = filled[:, self.on_change]
            self.held = filled[-1].copy()
        return SampledRows(moved, off_period, grid, slots)

    def _readings_between(self, readings: Array, steps: Array, is_sample: Mask) -> Array:
        """For each sample, the latest readings in the rows since the sample before. Those after the last one wait."""
        earlier = np.full((np.count_nonzero(is_sample) + 1, readings.shape[1]), np.nan)
        earlier[0] = self.waiting
        is_between = ~is_sample & (steps != 0)
        if is_between.any():
            next_sample = np.cumsum(is_sample)[is_between]
            latest = pd.DataFrame(readings[is_between]).groupby(next_sample).last()
            earlier[latest.index] = np.where(latest.isna(), earlier[latest.index], latest)
        self.waiting = earlier[-1].copy()
        return earlier[:-1]


def looks_stored_on_change(values: Array) -> bool:
    """Whether a column's readings come at no fixed rate, and lack the small changes that a deadband suppresses."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < RESAMPLING.min_readings:
        return False
    intervals = np.diff(rows)
    is_irregular = np.mean(intervals[1:] != intervals[:-1]) > RESAMPLING.irregular_share
    changes = np.abs(np.diff(values[rows]))
    is_small = changes <= RESAMPLING.small_change * np.median(changes)
    return bool(is_irregular and is_small.mean() < RESAMPLING.max_small_change_share)
