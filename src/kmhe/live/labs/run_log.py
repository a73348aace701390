"""The runs of a stream, laid end to end on one clock.

A table's clock may restart with each run. Scheduling needs one that never goes back, the *stream time*:

    stream time = table time + the run's offset

The offset stays as it is while the table's clock goes forward. Where that goes back, the new run is placed one period
after the end of the one before.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.labs.source import RUN_MARK
from kmhe.live.planning import NEW_RUN, Plan
from kmhe.live.settings import LIVE

_STORED_FIELDS = ("number", "batch", "first", "last", "offset")  # a run is stored as a list, in this order


@dataclass
class Run:
    number: int
    batch: str  # "" for none
    first: float  # the table time of its first row
    last: float  # and of its latest
    offset: float


class RunLog:
    def __init__(self) -> None:
        self.runs: list[Run] = []
        self._planned_rows: dict[int, np.ndarray] = {}  # by run number, its rows in the last plan

    @property
    def last_run(self) -> Run | None:
        return self.runs[-1] if self.runs else None

    def add(self, plan: Plan, batches: np.ndarray | None, period: float, is_dated: bool) -> Plan:
        """Log the runs of rows that are about to be estimated. Return the plan in stream time."""
        self.runs = self.runs[-LIVE.max_runs :]
        self._planned_rows = {}
        stream_times = plan.times.copy()
        for positions in plan.split_runs():
            rows = plan.rows[positions]
            times = plan.times[positions]
            if not self.runs or plan.marks[positions[0]] == NEW_RUN:
                batch = "" if batches is None else str(batches[rows[0]])
                self._start_run(batch, float(times[0]), period, is_dated)
            run = self.runs[-1]
            self._planned_rows[run.number] = rows
            # Stream time stands still in the hour that daylight saving repeats.
            stream_times[positions] = np.maximum(np.maximum.accumulate(times), run.last) + run.offset
            run.last = max(run.last, float(times.max()))
        return plan._replace(times=stream_times)

    def _start_run(self, batch: str, time: float, period: float, is_dated: bool) -> None:
        previous = self.last_run
        if previous is None:
            self.runs.append(Run(0, batch, time, time, 0.0))
            return
        offset = previous.offset
        # With dates, one batch may begin at the very moment at which the last one ends.
        goes_back = time < previous.last if is_dated else time <= previous.last
        if goes_back:
            offset += previous.last + period - time
        self.runs.append(Run(previous.number + 1, batch, time, time, offset))

    def numbers_of_rows(self, row_count: int) -> np.ndarray:
        """For each row of the last plan's table the number of its run, or −1 for a row that was not in the plan."""
        numbers = np.full(row_count, -1)
        for number, rows in self._planned_rows.items():
            numbers[rows[rows < row_count]] = number
        if row_count and self.runs and not self._planned_rows:  # with no new row, the table ends in the last run
            numbers[-1] = self.runs[-1].number
        return numbers

    def first_times(self) -> dict[str, float]:
        """The table time of the first row: of the stream under "", of each batch, and of each run under its mark."""
        times = {f"{RUN_MARK}{run.number}": run.first for run in self.runs}
        times |= {run.batch: run.first for run in reversed(self.runs)}
        return times | {"": self.runs[0].first if self.runs else -np.inf}

    def goes_back_at(self, stream_time: float) -> bool:
        """Whether the run under way at this time began, by the table's clock, before the previous one ended."""
        position = bisect_left(self.runs, stream_time, key=lambda run: run.first + run.offset) - 1
        return position > 0 and self.runs[position].first < self.runs[position - 1].last

    def locate(self, batches: np.ndarray, times: Array, tolerance: float, source: str) -> tuple[Array, np.ndarray]:
        """Find the runs in which samples were taken, from their batches and their table times.

        Returns:
            For each sample its run's offset, or NaN if its batch has not begun. And whether it lies more than
            `tolerance` outside every run that it could belong to, with no hope that the current run will reach it.
        """
        offsets = np.full(len(times), np.nan)
        is_outside = np.zeros(len(times), bool)
        runs = pd.DataFrame(self.snapshot(), columns=list(_STORED_FIELDS))
        run_marks = RUN_MARK + runs["number"].astype(str)
        for batch, samples in pd.Series(times).groupby(batches).indices.items():
            if batch == "":
                candidates = runs
            elif str(batch).startswith(RUN_MARK):
                candidates = runs[run_marks == batch]
            else:
                candidates = runs[(runs["batch"] == batch) | (runs["batch"] == "")]
            if candidates.empty:
                continue
            latest = self.runs[candidates.index[-1]]
            if batch == "" and (candidates["offset"] == latest.offset).all():  # one clock runs through them all
                offsets[samples] = latest.offset
                continue
            matched_offsets, is_inside = _match_runs(candidates, times[samples], tolerance, source)
            is_still_to_come = (latest is self.last_run) & (times[samples] > latest.last)
            offsets[samples] = np.where(is_inside, matched_offsets, latest.offset)
            is_outside[samples] = ~is_inside & ~is_still_to_come
        return offsets, is_outside

    def keep_only_the_end(self) -> None:
        """Forget all but the last moment of the last run, for a model that has seen none of their rows."""
        self.runs = [replace(run, first=run.last) for run in self.runs[-1:]]

    def clear(self) -> None:
        self.runs = []

    def renumber(self, last_number: int) -> None:
        """Number the runs so that the last has this number."""
        for steps_back, run in enumerate(reversed(self.runs)):
            run.number = last_number - steps_back

    def snapshot(self) -> list[list[Any]]:
        return [[getattr(run, name) for name in _STORED_FIELDS] for run in self.runs]

    def restore(self, snapshot: Sequence[Sequence[Any]]) -> None:
        self.runs = [Run(**dict(zip(_STORED_FIELDS, values, strict=True))) for values in snapshot]


def _match_runs(runs: pd.DataFrame, times: Array, tolerance: float, source: str) -> tuple[Array, np.ndarray]:
    """For each table time, the offset of the run that covers it, and whether there is such a run."""
    firsts, lasts, offsets = runs.sort_values("first")[["first", "last", "offset"]].to_numpy().T
    begun_count = np.searchsorted(firsts, times, "right")
    ended_count = np.searchsorted(np.sort(lasts), times)
    if (begun_count - ended_count > 1).any():
        raise KmheError(
            f"{source}: several runs cover its times. Put the results in the table of their run, "
            "or name a column of batches in both with --batch."
        )
    # Take the run that began last before the time. If that has ended, an earlier and longer one may still be going.
    latest_begun = np.maximum(np.searchsorted(firsts - tolerance, times, "right") - 1, 0)
    outlasts_earlier_runs = lasts == np.maximum.accumulate(lasts)
    last_to_end = np.maximum.accumulate(np.where(outlasts_earlier_runs, np.arange(len(lasts)), 0))
    matched = np.where(times <= lasts[latest_begun] + tolerance, latest_begun, last_to_end[latest_begun])
    is_inside = (times >= firsts[matched] - tolerance) & (times <= lasts[matched] + tolerance)
    return offsets[matched], is_inside
