"""Feed a table's rows to an estimator: in time order, across gaps, and at the model's own period."""

import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.labs.scheduler import LabScheduler
from kmhe.live.planning import CLOCK_CHANGE, NEW_RUN, NO_TIME, Plan
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Scale
from kmhe.records.sampling import MOST_BRIDGED, Sampler
from kmhe.records.shutdowns import ShutdownDetector

_MARKS = np.array(["ok", "clock-change", "new-run", "no-time", "late"], dtype=object)

log = logging.getLogger(__name__)


def measured(model: Fitted) -> tuple[str, ...]:
    return (*model.columns.inputs, *model.columns.sensors)


def output_names(model: Fitted, time: Sequence[object]) -> list[str]:
    states = model.columns.states
    names = [*map(str, time), *states, *(f"{name}_std" for name in states), "status"]
    if twice := [name for at, name in enumerate(names) if name in names[:at]]:
        raise KmheError(f"The estimates would have two columns named '{twice[0]}'. Rename that column and fit again.")
    return names


def output_frame(model: Fitted, times: pd.DataFrame, numbers: Array, status: np.ndarray) -> pd.DataFrame:
    """`numbers` holds the estimates, then their standard deviations."""
    names = output_names(model, list(times.columns))
    frame = pd.DataFrame(numbers, columns=names[times.shape[1] : -1])
    frame = pd.concat([times.reset_index(drop=True), frame, pd.Series(status, name="status", dtype=str)], axis=1)
    frame.attrs = {}
    return frame.set_axis(times.index)


def noted(item: str, status: Any) -> Any:
    """Put `item` at the front of one status, or of an array of them."""
    return np.where(status == "ok", item, item + ";" + status)


class Stream:
    """An estimator with a clock. Feeding rows in pieces gives what feeding them at once gives."""

    def __init__(self, model: Fitted, initial: Any = None, on_change: np.ndarray | None = None) -> None:
        self.model, self._initial = model, initial
        self._on_change = np.zeros(len(measured(model)), dtype=bool) if on_change is None else on_change
        self._rows = self.flagged = 0
        self._stale: Counter[str] = Counter()  # the rows with no fresh estimate, by cause
        self.desk: LabScheduler | None = None
        self._begin()

    def open_desk(self) -> LabScheduler:
        """From now on it can take lab results, and the plans that it is fed must be laid out by the desk."""
        self.desk = self.desk or LabScheduler(self.model, self.estimator.oldest_lab)
        return self.desk

    def _next_run(self, time: float) -> None:
        """The window starts anew. What the lab has shown still holds, unless that lies in the new run's future."""
        earlier = self.estimator
        self._begin()
        if self.desk and self.desk.overlaps(time):
            self.estimator.skip(earlier.steps)
        elif self.desk:
            self.estimator.follow(earlier)
            self.estimator.skip(self.desk.periods_before(time))

    def _begin(self) -> None:
        model, scaling = self.model, self.model.scaling
        self.estimator = Engine(model, self._initial)
        self.sampler = Sampler(self._on_change)
        usual = Scale(*np.hstack([scaling.inputs, scaling.sensors]))
        self.shutdowns = ShutdownDetector(usual, len(model.columns.inputs), model.details.reading.longest_still)
        self.latest = np.full(2 * len(model.columns.states), np.nan)

    def memory(self) -> dict[str, np.ndarray]:
        """What it remembers besides the estimator, the clock and the latest estimate."""
        counts = np.array([self.shutdowns.still, self.shutdowns.was_off])
        return {
            "waiting": self.sampler.waiting,
            "held": self.sampler.held,
            "last": self.shutdowns.last,
            "still": counts,
        }

    def recall(self, memory: Mapping[str, np.ndarray]) -> None:
        if memory:
            self.sampler.waiting[:], self.sampler.held[:] = memory["waiting"], memory["held"]
            self.shutdowns.last[:] = memory["last"]
            self.shutdowns.still, self.shutdowns.was_off = int(memory["still"][0]), bool(memory["still"][1])

    def feed(self, readings: Array, plan: Plan) -> tuple[Array, np.ndarray]:
        """Take the inputs and sensors of the plan's rows. Return estimates and deviations side by side, and status."""
        numbers = np.full((len(readings), len(self.latest)), np.nan)
        status = _MARKS[plan.marks]
        usable = np.flatnonzero(plan.marks < NO_TIME)
        self._rows += len(status)
        self._stale.update(status[plan.marks >= NO_TIME].tolist())
        for rows in np.split(usable, np.flatnonzero(plan.marks[usable] == NEW_RUN)):
            if len(rows):
                if plan.marks[rows[0]] == NEW_RUN:
                    self._next_run(plan.times[rows[0]])
                numbers[rows], status[rows] = self._feed_run(readings[rows], plan.cut(rows))
        self.flagged += int((status != "ok").sum())
        return numbers, status

    def drop_guess(self) -> None:
        """Before the first row."""
        self._initial = None
        self._begin()

    def forget_tally(self) -> None:
        """The rows so far were a rehearsal."""
        self._rows, self._stale, self.flagged = 0, Counter(), 0
        self.open_desk().since = self.estimator.steps

    def report(self, source: str) -> None:
        """Say so if most of the rows that were fed got no fresh estimate, and which lab results went unused."""
        if self.desk:
            self.desk.close()
        if 2 * (count := self._stale.total()) > self._rows:
            causes = ", ".join(f"{rows:,} {cause}" for cause, rows in self._stale.most_common() if rows)
            log.warning(
                "%s: %d of %d rows got no fresh estimate: %s. See the status.", source, count, self._rows, causes
            )

    def _feed_run(self, readings: Array, plan: Plan) -> tuple[Array, np.ndarray]:
        moved, astray, grid, slots = self.sampler.take(readings, plan.steps)
        due = moved > 0
        fresh, flags = self._estimate(grid, slots, moved[due], plan.times[due])
        # A row that comes before the next sample is due keeps the latest estimate.
        numbers = np.vstack([self.latest, fresh])[np.cumsum(due)]
        self.latest = numbers[-1].copy()
        words = np.where(plan.steps == 0, "repeated", "between-samples").astype(object)
        self._stale.update(words[~due].tolist())
        words[due] = flags
        for item, which in (
            ("off-period", due & astray),
            ("gap", np.isfinite(moved) & (moved > 1)),
            ("clock-change", plan.marks == CLOCK_CHANGE),
            ("new-run", plan.marks == NEW_RUN),
        ):
            words[which] = noted(item, words[which])
        return numbers, words

    def _estimate(self, grid: Array, slots: np.ndarray, moved: Array, times: Array) -> tuple[Array, np.ndarray]:
        numbers, status = np.empty((len(grid), len(self.latest))), np.empty(len(grid), dtype=object)
        split = len(self.model.columns.inputs)
        off, frozen, started = self.shutdowns.check(grid)
        blind = np.asarray(np.isnan(grid[:, split:] if self.model.columns.sensors else grid).all(axis=1))
        grid[off] = np.nan  # the model knows nothing of a plant that is off
        skipped, engine, desk = np.zeros(len(grid), np.int64), self.estimator, self.desk if len(grid) else None
        skipped[slots] = np.where(np.isfinite(moved) & (moved > MOST_BRIDGED), moved - 1, 0)
        restarts, arrivals = started | (skipped > 0), {}
        if desk:
            steps = engine.steps + np.cumsum(skipped + 1)
            following = np.searchsorted(slots, np.arange(len(grid)))  # the row that ends a short gap dates its steps
            times = times[following] - desk.period * (slots[following] - np.arange(len(grid)))
            arrivals = desk.arrivals(times, np.where(off | frozen, -steps, steps), slots)
        for start, stop in pairwise(sorted({0, *np.flatnonzero(restarts).tolist(), *arrivals, len(grid)})):
            if restarts[start]:
                engine.restart(skipped[start])
            if desk and start in arrivals:
                desk.hand_over(engine, arrivals[start], times[start])
            batch = engine.run(grid[start:stop, :split].copy(), grid[start:stop, split:].copy())
            numbers[start:stop], status[start:stop] = np.hstack([batch.x, batch.std]), batch.status
        if desk:
            desk.shown(numbers)
        status[frozen] = noted("shutdown", status[frozen])
        status[off] = [";".join(["shutdown", *re.findall(r"(?:^|;)(lab-[^;]*)", words)]) for words in status[off]]
        down = (off | frozen)[slots]
        self._stale.update({"shutdown": int(down.sum()), "with no reading": int((blind[slots] & ~down).sum())})
        return numbers[slots], status[slots]
