"""Stretches in which the plant stands still: its readings drop to zero together, or freeze together."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.records.record import Scale

SHORTEST_STILL = 12  # rows
_SHORTEST_OFF = 6
_NEAR_ZERO = 0.05  # of a signal's usual size


def stretches(flags: np.ndarray) -> np.ndarray:
    """(count, 2): the start and stop of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def unchanged(readings: Array, inputs: int, before: Array | None = None) -> np.ndarray:
    """The rows in which a sensor is read and no reading differs from the last one."""
    first = np.full(readings.shape[1], np.nan) if before is None else before
    last = pd.DataFrame(np.vstack([first, readings])).ffill().to_numpy()[:-1]
    absent = np.isnan(readings)
    return np.asarray(((readings == last) | absent).all(axis=1) & ~absent[:, inputs:].all(axis=1))


def _is_off(readings: Array, size: Array, can_stop: np.ndarray, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in which half of the signals are near a zero that they usually avoid, and those of all zeros."""
    off = (np.abs(readings) <= _NEAR_ZERO * size) & can_stop
    zeros = ((readings == 0) | np.isnan(readings)).all(axis=1) & ((readings == 0).sum(axis=1) >= 2)
    has_sensor = off[:, inputs:].any(axis=1)
    return (off.sum(axis=1) >= max(2, readings.shape[1] / 2)) & has_sensor, zeros & has_sensor


def shutdown_rows(readings: Array, states: Array, inputs: int) -> np.ndarray:
    """For a whole record. A plateau, a rest phase and a cycle that switches something off are part of running."""
    magnitudes = pd.DataFrame(np.abs(readings))
    size = magnitudes.quantile(0.75).to_numpy()
    running = pd.DataFrame(readings).where(magnitudes > _NEAR_ZERO * size)
    passes_zero = ((running.abs() < 4 * _NEAR_ZERO * size).sum() > 0.03 * running.count()) | (
        np.minimum((running < 0).sum(), (running > 0).sum()) > 0.01 * running.count()
    )
    off, zeros = _is_off(readings, size, (size > 0) & ~passes_zero.to_numpy(), inputs)
    found = np.zeros(len(readings), dtype=bool)
    few = max(3, len(readings) / 150)
    down = off | zeros
    for start, stop in stretches(~down):  # noise may lift a reading for a row or two
        down[start:stop] = stop - start <= 2 and start > 0 and stop < len(down)
    long_off = [(start, stop) for start, stop in stretches(down) if stop - start >= _SHORTEST_OFF]
    if len(stretches(down & ~zeros)) > few:
        long_off = []
    for start, stop in long_off:
        found[start:stop] = True
    found |= zeros
    kept = np.flatnonzero(~found)
    for start, stop in _frozen(readings[kept], states[kept], inputs, few):
        found[kept[start:stop]] = True
    return found


def _frozen(readings: Array, states: Array, inputs: int, few: float) -> list[tuple[int, int]]:
    """Long stretches in which sensors that are otherwise noisy stop dead, rather than settle or saturate."""
    still = unchanged(readings, inputs)
    runs = stretches(still)
    lengths = runs[:, 1] - runs[:, 0]
    long = runs[lengths >= SHORTEST_STILL]
    if not 0 < len(long) <= few or (~still).sum() < 30:
        return []
    sensors = pd.DataFrame(readings[:, inputs:]).ffill()
    moves = sensors.diff().abs()
    usual, high = moves[~still].median(), moves[~still].quantile(0.9)
    short = lengths[lengths < SHORTEST_STILL]
    found = []
    for start, stop in long.tolist():
        sides = [moves[max(start - 9, 0) : start - 1], moves[stop + 1 : stop + 9]]
        near = sides[0] if len(sides[0]) >= 4 else sides[1]
        lively = (usual > 0) & ((near > 0).mean() >= 0.6) & (near.median() >= 0.2 * usual)
        jumps = moves.iloc[start - 1] > 5 * high
        level = sensors.iloc[start]
        saturated = ((level == sensors.min()) | (level == sensors.max())) & ~jumps
        count = int((lively & ~saturated).sum())
        values = pd.DataFrame(states[start:stop])
        is_dead = count >= 2 or (count == 1 and jumps.any() and not (values.nunique() > 2).any())
        if is_dead and stop - start >= 3 * (np.median(short) if len(short) else 0):
            found.append((start - bool(jumps.any()), stop))
    return found


@dataclass
class ShutdownDetector:
    """The same row by row, from the past and from what the training record looked like."""

    usual: Scale  # of the inputs, then the sensors
    inputs: int
    longest_still: int | None
    last: Array = field(init=False)
    still: int = 0
    was_off: bool = False

    def __post_init__(self) -> None:
        self.last = np.full(len(self.usual.mean), np.nan)

    def check(self, readings: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: whether the plant is off, whether it is frozen, and whether it has just started again."""
        size = np.abs(self.usual.mean)
        off = np.logical_or(*_is_off(readings, size, size > 2.5 * self.usual.std, self.inputs))
        still, rows = unchanged(readings, self.inputs, self.last), np.arange(len(readings))
        run = rows - np.maximum.accumulate(np.where(still, -1 - self.still, rows))
        limit = np.inf if self.longest_still is None else max(SHORTEST_STILL, 3 * self.longest_still)
        starts = ~off & np.append(self.was_off, off)[:-1]
        if len(readings):
            self.last = pd.DataFrame(np.vstack([self.last, readings])).ffill().to_numpy()[-1].copy()
            self.still, self.was_off = int(run[-1]), bool(off[-1])
        return off, run >= limit, starts
