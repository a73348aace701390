"""Readings that are in the journal and wait for their row. They may come in any order."""

import math
from bisect import bisect_right, insort

import numpy as np

from kmhe.records.readings import Readings


class Pending:
    def __init__(self) -> None:
        self._times: list[float] = []  # distinct and sorted
        self._by_time: dict[float, dict[int, tuple[float, bool]]] = {}  # by signal, the value and whether it is held
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def newest(self) -> float:
        return self._times[-1] if self._times else -math.inf

    @property
    def middle(self) -> float:
        return self._times[len(self._times) // 2]

    def first_after(self, time: float) -> float:
        index = bisect_right(self._times, time)
        return self._times[index] if index < len(self._times) else math.inf

    def last_up_to(self, time: float) -> float:
        index = bisect_right(self._times, time)
        return self._times[index - 1] if index else -math.inf

    def holds(self, signal: int, time: float) -> bool:
        return signal in self._by_time.get(time, ())

    def add(self, signal: int, time: float, value: float, is_held: bool = False) -> None:
        """Of two readings with one signal and time, the first stays."""
        if time not in self._by_time:
            self._by_time[time] = {}
            insort(self._times, time)
        if signal not in self._by_time[time]:
            self._by_time[time][signal] = (value, is_held)
            self._count += 1

    def add_all(self, readings: Readings) -> None:
        for reading in zip(*(column.tolist() for column in readings), strict=True):
            self.add(*reading)

    def up_to(self, limit: float) -> Readings:
        """In time order."""
        times = self._times[: bisect_right(self._times, limit)]
        groups = [self._by_time[time] for time in times]
        cells = [cell for group in groups for cell in group.values()]
        return Readings(
            np.array([signal for group in groups for signal in group], np.int32),
            np.repeat(np.array(times, float), [len(group) for group in groups]),
            np.array([value for value, _ in cells], float),
            np.array([is_held for _, is_held in cells], bool),
        )

    def drop_up_to(self, limit: float) -> None:
        stop = bisect_right(self._times, limit)
        for time in self._times[:stop]:
            self._count -= len(self._by_time.pop(time))
        del self._times[:stop]
