"""When each estimate was made, so that a lab result can be traced to the step of its sample."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.live.planning import NEW_RUN, NO_TIME, Plan
from kmhe.online.bias.correction import KEPT_ROWS
from kmhe.records.attaching import NEAR, nearest

_MOST_RUNS = 10_000


@dataclass
class RunSpan:
    number: int
    batch: str
    first: float  # on the table's clock, as is the next
    last: float
    shift: float  # from there to the line, a clock that never goes back


class RowLog:
    def __init__(self, states: int, oldest: int) -> None:
        self.oldest = oldest
        self.runs: list[RunSpan] = []
        self._latest: list[tuple[np.ndarray, int]] = []  # the rows of each run in the last plan
        self.times, self.steps = np.empty(0), np.empty(0, np.int64)  # on the line; a step in a shutdown is negated
        self.shown = np.empty((0, 2 * states), np.float32)  # the estimates and deviations of the last of those

    def lay_out(self, plan: Plan, batches: np.ndarray | None, period: float, is_dated: bool) -> Plan:
        """Enter the runs of rows that are about to be estimated. Returns the plan with its times on the line."""
        usable, line = np.flatnonzero(plan.marks < NO_TIME), plan.times.copy()
        self.runs, self._latest = self.runs[-_MOST_RUNS:], []
        for rows in filter(len, np.split(usable, np.flatnonzero(plan.marks[usable] == NEW_RUN))):
            times, before = plan.times[rows], self.runs[-1] if self.runs else None
            if before is None or plan.marks[rows[0]] == NEW_RUN:
                first, shift = float(times[0]), before.shift if before else 0.0
                if before and (first < before.last or (first == before.last and not is_dated)):
                    shift += before.last + period - first
                batch = "" if batches is None else str(batches[plan.rows[rows[0]]])
                self.runs.append(RunSpan(before.number + 1 if before else 0, batch, first, first, shift))
            run = self.runs[-1]
            self._latest.append((plan.rows[rows], run.number))
            # An hour that daylight saving repeats stands still on the line.
            line[rows] = np.maximum(np.maximum.accumulate(times), run.last) + run.shift
            run.last = max(run.last, float(times.max()))
        return plan._replace(times=line)

    def runs_of_rows(self, count: int) -> np.ndarray:
        """For each row of the last plan's table the number of its run, or −1 for a row that was not in the plan."""
        numbers = np.full(count, -1)
        for rows, number in self._latest:
            numbers[rows[rows < count]] = number
        if count and self.runs and not self._latest:
            numbers[-1] = self.runs[-1].number
        return numbers

    def add(self, times: Array, steps: np.ndarray) -> None:
        """Before those steps are made."""
        kept = np.searchsorted(np.abs(self.steps), abs(steps[0]) - self.oldest - 2)
        self.times, self.steps = np.append(self.times[kept:], times), np.append(self.steps[kept:], steps)

    def show(self, numbers: Array) -> None:
        """After them."""
        self.shown = np.vstack([self.shown[-KEPT_ROWS:], numbers.astype(np.float32)])[-len(self.steps) :]

    def find(self, times: Array, period: float) -> tuple[np.ndarray, Array]:
        """For each time, the nearest step or 0 if none is near, and how far it is."""
        start = np.searchsorted(self.times, times.min() - period)
        found, distance = nearest(self.times[start:], times)
        return np.where(distance <= NEAR * period, np.append(self.steps[start:], 0)[found], 0), distance

    def shown_at(self, steps: np.ndarray, spans: np.ndarray, states: np.ndarray) -> Array:
        """The mean estimate and deviation over each span that ends at a step. NaN where they are no longer kept."""
        kept, found = np.abs(self.steps[len(self.steps) - len(self.shown) :]), np.full((len(steps), 2), np.nan)
        starts, stops = np.searchsorted(kept, steps - spans + 1), np.searchsorted(kept, steps, "right")
        for at in np.flatnonzero(stops > starts).tolist():
            found[at] = self.shown[starts[at] : stops[at], states[at] :: self.shown.shape[1] // 2].mean(axis=0)
        return found

    def snapshot(self) -> dict[str, np.ndarray]:
        """Evenly sampled rows take next to no room: the differences are kept, each with how often it repeats."""
        changes = np.diff(np.column_stack([self.times.view(np.int64), self.steps]), axis=0, prepend=0)
        starts = np.flatnonzero(pd.DataFrame(changes).ne(pd.DataFrame(changes).shift(fill_value=0)).any(axis=1))
        counts = np.diff(starts, append=len(changes))
        return {"changes": changes[starts], "counts": counts, "shown": self.shown[-KEPT_ROWS:]}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        counts = arrays["counts"]
        if counts.sum() > 50_000_000 or len(arrays["shown"]) > counts.sum():
            raise ValueError("its times do not fit its rows")
        times, self.steps = np.repeat(arrays["changes"], counts, axis=0).cumsum(axis=0).T.copy()
        self.times, self.shown = times.view(float), arrays["shown"].reshape(-1, self.shown.shape[1])
