"""Feed a table's rows to an estimator: in time order, across gaps, and at the model's own period."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Period
from kmhe.records.timeline import SampleClock, arrange, spoken, usual_step
from kmhe.tables.names import Wanted, places, select
from kmhe.tables.reading import source_of
from kmhe.tables.stamps import Stamps, detect_time

# Up to this many periods, a gap is crossed as samples with every reading missing. After more, the window starts anew.
MOST_BRIDGED = 4
PLAIN, CLOCK_CHANGE, NO_TIME, LATE = range(4)
_MARKS = np.array(["ok", "clock-change", "no-time", "late"], dtype=object)

log = logging.getLogger(__name__)


class Plan(NamedTuple):
    """The rows in the order in which they are estimated."""

    rows: np.ndarray
    steps: Array  # periods since the row before
    marks: np.ndarray

    def cut(self, which: slice | np.ndarray) -> "Plan":
        return Plan(*(column[which] for column in self))


def measured(model: Fitted) -> tuple[str, ...]:
    return (*model.columns.inputs, *model.columns.sensors)


def time_columns(model: Fitted, frame: pd.DataFrame, time: Wanted | None) -> tuple[str, ...]:
    """The columns that the user names, else those of the fit, else the obvious ones."""
    available = [str(name) for name in frame.columns]
    if time is None and model.columns.time and all(places(name, available) for name in model.columns.time):
        time = model.columns.time
    if time is not None:
        return select(time, available, source_of(frame))
    others = [place for place, name in enumerate(available) if not places(name, model.columns.states)]
    return detect_time(frame.iloc[:, others], measured(model))


def make_plan(period: Period | None, stamps: Stamps | None, count: int, source: str, continues: bool = False) -> Plan:
    """With `continues`, `stamps` begins with one extra time: that of the newest row estimated so far."""
    rows, steps, marks = np.arange(count), np.ones(count), np.zeros(count, dtype=np.int8)
    if stamps is None:
        return Plan(rows, steps, marks)
    own = usual_step(stamps.values, stamps.in_seconds)
    length = period.length if period and period.in_seconds == stamps.in_seconds else None
    line = arrange(stamps, length or own)
    late = int(np.argmax(line.order == 0)) if continues else 0
    order, gaps, changes = (np.delete(column, late) if continues else column for column in line)
    timed = ~np.isnan(stamps.values[int(continues) :])
    # Rows with no time keep their places, so that a table in order stays in order.
    rows[timed] = order - int(continues)
    marks[timed] = np.where(np.arange(len(order)) < late, LATE, changes * CLOCK_CHANGE)
    marks[~timed] = NO_TIME
    if length:
        steps[timed] = gaps / length
    if own and period and not length:
        kinds = ("numbers", "dates") if period.in_seconds else ("dates", "numbers")
        log.warning("%s: its times are %s and the model's were %s, so gaps go unnoticed.", source, *kinds)
    elif own and not length and (gaps[1:] > 1.5 * own).any():
        log.warning("%s: has gaps in time, but the model has no period. Rows are taken as evenly sampled.", source)
    elif own and period and len(order) > 3 and abs(own / period.length - 1) > 0.05:
        periods = spoken(Period(own, period.in_seconds)), spoken(period)
        log.warning("%s: is sampled every %s, but the model every %s. See the status column.", source, *periods)
    return Plan(rows, steps, marks)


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

    def __init__(self, model: Fitted, initial: Any = None) -> None:
        self.model = model
        self.estimator = Engine(model, initial)
        self.clock = SampleClock()
        self.latest = np.full(2 * len(model.columns.states), np.nan)

    def feed(self, readings: Array, plan: Plan) -> tuple[Array, np.ndarray]:
        """Take the inputs and sensors of the plan's rows. Return estimates and deviations side by side, and status."""
        numbers = np.full((len(readings), len(self.latest)), np.nan)
        status = _MARKS[plan.marks]
        usable = np.flatnonzero(plan.marks < NO_TIME)
        if not len(usable):
            return numbers, status
        steps = plan.steps[usable]
        moved, astray = self.clock.advance(steps, np.asarray(np.isnan(readings[usable]).all(axis=1)))
        due = moved > 0
        fresh, flags = self._sample(readings[usable[due]], moved[due])
        # A row that comes before the next sample is due keeps the latest estimate.
        numbers[usable] = np.vstack([self.latest, fresh])[np.cumsum(due)]
        self.latest = numbers[usable[-1]].copy()
        words = np.where(steps == 0, "repeated", "between-samples").astype(object)
        words[due] = flags
        for item, which in (
            ("off-period", due & astray),
            ("gap", np.isfinite(moved) & (moved > 1)),
            ("clock-change", plan.marks[usable] == CLOCK_CHANGE),
        ):
            words[which] = noted(item, words[which])
        status[usable] = words
        return numbers, status

    def _sample(self, readings: Array, moved: Array) -> tuple[Array, np.ndarray]:
        slots = np.cumsum(np.where(moved <= MOST_BRIDGED, moved, 1)).astype(int) - 1
        grid = np.full((slots[-1] + 1 if len(moved) else 0, readings.shape[1]), np.nan)
        grid[slots] = readings
        numbers, status = np.empty((len(grid), len(self.latest))), np.empty(len(grid), dtype=object)
        restarts = slots[np.isfinite(moved) & (moved > MOST_BRIDGED)].tolist()
        split = len(self.model.columns.inputs)
        for at, (start, stop) in enumerate(zip([0, *restarts], [*restarts, len(grid)], strict=True)):
            if at:
                self.estimator.restart()
            if stop > start:
                batch = self.estimator.run(grid[start:stop, :split].copy(), grid[start:stop, split:].copy())
                numbers[start:stop], status[start:stop] = np.hstack([batch.x, batch.std]), batch.status
        return numbers[slots], status[slots]
