"""From rows in time order to one row for each period. Fitting and estimating both go through here."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array

# Up to this many periods, a gap is crossed as samples with every reading missing. After more, the window starts anew.
MOST_BRIDGED = 4


@dataclass
class SampleClock:
    """Decides row by row, from the past alone, how many periods a row moves the record on."""

    since_sample: float = math.inf  # in periods, as is the next
    since_reading: float = math.inf
    drift: float = 0.0  # smoothed relative error of the period; jitter cancels in it

    def advance(self, steps: Array, blank: np.ndarray) -> tuple[Array, np.ndarray]:
        """Take times since the row before, in periods, and whether each row lacks any reading.

        Returns the periods moved (0 for a row that comes too soon, over 1 after a gap, inf for the very first)
        and whether the rows have been keeping to another period.
        """
        moved, astray = [], []
        sample, reading, drift = self.since_sample, self.since_reading, self.drift
        for step, empty in zip(steps.tolist(), blank.tolist(), strict=True):
            sample += step
            reading += step
            count: float = max(1, round(sample)) if sample < 1e15 else math.inf
            if count == math.inf:
                due = True
            elif empty:  # a lab value between two samples must not take the place of the second
                due = abs(sample - count) < 0.05
            else:  # of faster rows, take the one nearest to a whole period
                due = reading > 0.55 or sample >= 1 - reading / 2
            if due:
                if count <= MOST_BRIDGED:
                    drift = 0.85 * drift + 0.15 * (sample / count - 1)
                sample = 0.0
            if not empty:
                reading = 0.0
            moved.append(count if due else 0)
            astray.append(abs(drift) > 0.09)
        self.since_sample, self.since_reading, self.drift = sample, reading, drift
        return np.array(moved, dtype=float), np.array(astray, dtype=bool)


class Taken(NamedTuple):
    moved: Array  # for each row in, as SampleClock.advance gives it, as is the next
    astray: np.ndarray
    grid: Array  # the readings, one row for each period
    slots: np.ndarray  # for each row that is a sample, its place in the grid


@dataclass
class Sampler:
    """It looks at no later row, so taking rows in pieces gives what taking them at once gives."""

    on_change: np.ndarray  # for each signal, whether a value holds until the next
    clock: SampleClock = field(default_factory=SampleClock)
    waiting: Array = field(init=False)  # the latest readings of the rows since the last sample
    held: Array = field(init=False)

    def __post_init__(self) -> None:
        self.waiting, self.held = np.full((2, len(self.on_change)), np.nan)

    def take(self, readings: Array, steps: Array) -> Taken:
        """`steps` holds each row's time since the row before, in periods."""
        moved, astray = self.clock.advance(steps, np.asarray(np.isnan(readings).all(axis=1)))
        due = moved > 0
        samples = readings[due]
        # A sample's empty cells take the latest readings of the rows that came since the sample before.
        early = ~due & (steps != 0)
        earlier = np.full((len(samples) + 1, readings.shape[1]), np.nan)
        earlier[0] = self.waiting
        if early.any():
            latest = pd.DataFrame(readings[early]).groupby(np.cumsum(due)[early]).last()
            earlier[latest.index] = np.where(latest.isna(), earlier[latest.index], latest)
        self.waiting = earlier[-1].copy()
        samples = np.where(np.isnan(samples) & ((moved[due] == 1)[:, None] | self.on_change), earlier[:-1], samples)
        slots = np.cumsum(np.where(moved[due] <= MOST_BRIDGED, moved[due], 1)).astype(int) - 1
        grid = np.full((slots[-1] + 1 if len(slots) else 0, readings.shape[1]), np.nan)
        grid[slots] = samples
        if self.on_change.any() and len(grid):
            held = pd.DataFrame(np.vstack([self.held, grid])).ffill().to_numpy()[1:]
            grid[:, self.on_change], self.held = held[:, self.on_change], held[-1].copy()
        return Taken(moved, astray, grid, slots)


def looks_stored_on_change(values: Array) -> bool:
    """Whether a column's holes come at no fixed rate, and where its value would have changed too little to store."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < 30:
        return False
    gaps, changes = np.diff(rows), np.abs(np.diff(values[rows]))
    is_irregular = np.mean(gaps[1:] != gaps[:-1]) > 0.25
    # Where readings are merely lost, about one change in five is this small.
    return bool(is_irregular and np.mean(changes <= 0.4 * np.median(changes)) < 0.03)
