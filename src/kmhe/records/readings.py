"""The readings of signals that have their own times: signal by signal, or all in one set of arrays."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kmhe.arrays import Array, Mask


class Signal(NamedTuple):
    """Readings in time order, one for each time. NaN is a reading that was bad."""

    times: Array
    values: Array
    is_held: Mask  # as in `Readings`


class Readings(NamedTuple):
    """Each array has one entry for each reading."""

    signals: np.ndarray  # the number of its signal
    times: Array
    values: Array  # NaN for a reading that was bad
    is_held: Mask  # whether it only repeats the standing value of a signal that reports changes

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0, np.int32), np.empty(0), np.empty(0), np.empty(0, bool))

    @classmethod
    def of_signals(cls, signals: Sequence[Signal]) -> Self:
        counts = [len(signal.times) for signal in signals]
        numbers = np.repeat(np.arange(len(signals), dtype=np.int32), counts)
        return cls(numbers, *map(np.concatenate, zip(*signals, strict=True)))

    def select(self, which: np.ndarray | slice) -> Self:
        return type(self)(self.signals[which], self.times[which], self.values[which], self.is_held[which])

    def join(self, other: "Readings") -> Self:
        return type(self)(*map(np.concatenate, zip(self, other, strict=True)))

    def order(self) -> np.ndarray:
        """The indices that sort them by signal, and then by time."""
        return np.lexsort((self.times, self.signals))

    def previous_times(self) -> Array:
        """For sorted readings, the time of the same signal's reading before, or −inf."""
        previous = np.append(-np.inf, self.times[:-1])
        previous[np.diff(self.signals, prepend=-1) != 0] = -np.inf
        return previous
