"""Hands each lab result to the estimator at the first row at which it is known, and accounts for the others."""

import logging
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.labs.book import SET_ASIDE, WAITING, LabBook
from kmhe.live.labs.row_log import RowLog, RunSpan
from kmhe.live.labs.source import RUN_MARK, LabSource, PlantRows
from kmhe.live.planning import Plan
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.attaching import NEAR
from kmhe.records.timeline import usual_step
from kmhe.tables.stamps import Stamps, as_dates

_ROUNDING, _WRITTEN_ROUNDING = 1e-6, 1e-3  # of a period; the second for plain numbers, such as days with six decimals
_EARLY = "were sampled before the first estimate that is kept"
_NO_ROW = "have no sensor row near in time"
_OFF = "were sampled in a shutdown"
_FARTHER = "share their row with a result nearer in time"
_LOST = "came after the estimates of their time were let go"
_AHEAD = "belong to a time or a batch that no row has reached"

log = logging.getLogger(__name__)


class LabScheduler:
    """For each call: `lay_out` the rows, `enter` the results, feed the rows through a `Stream`, then `close`."""

    def __init__(self, model: Fitted, oldest: int) -> None:
        self._model = model
        self.rows, self.book = RowLog(len(model.columns.states), oldest), LabBook()
        self.like: Stamps | None = None
        self.period, self._source = 1.0, "The lab results"
        self.since = 0  # the steps that only rehearsed another model's rows
        self._notes: list[str] = []
        self._unused: Counter[str] = Counter()
        self._own: dict[str, Any] = {}  # the book's columns, while rows are fed
        self._queue, self._due, self._taken = np.empty(0, int), np.empty(0), np.empty(0)
        self._best: dict[tuple[int, int], tuple[float, float]] = {}  # by step and state, the rank of what was given
        self._handed: list[int] = []

    @property
    def is_dated(self) -> bool:
        return self.like is not None and self.like.kind in ("local", "utc")

    def lay_out(self, plan: Plan, stamps: Stamps | None, batches: np.ndarray | None, before: int = 0) -> Plan:
        """Call it with all rows that are about to be fed. With no stamps, `before` rows came before them."""
        period = self._model.period
        if stamps is None:
            plan = plan._replace(times=before + 1 + np.arange(len(plan.rows), dtype=float))
        else:
            stamps = as_dates(stamps) if period and period.in_seconds else stamps
            self.like = stamps._replace(values=np.empty(0))
            if period and period.in_seconds == stamps.in_seconds:
                self.period = period.length
            else:
                self.period = usual_step([self.rows.times, plan.times], stamps.in_seconds) or self.period
        return self.rows.lay_out(plan, batches, self.period, self.is_dated)

    def enter(self, source: LabSource | None, stamps: Stamps | None, count: int, before: int = 0) -> None:
        """Take the lab's tables, and queue all results that wait. The other arguments describe the plant's table."""
        runs, is_new = self.rows.runs, np.zeros(len(self.book.table), bool)
        if source and (runs or stamps):
            self._source, stamps = source.source, stamps or self.like
            results = source.results(PlantRows(stamps, count, before, self.rows.runs_of_rows(count)), self._notes)
            is_new, self._unused[_LOST] = self.book.enter(results)
        elif source:
            self._notes.append(f"{source.source}: was not used, since there is no row yet. Give it again later.")
        table = self.book.table
        self._own = own = {str(name): column.to_numpy(copy=True) for name, column in table.items()}
        waiting = np.flatnonzero(own["step"] == WAITING)
        shift, is_astray = self._shifts(own["batch"][waiting], own["sampled"][waiting])
        self._taken = np.full(len(table), np.nan)
        self._taken[waiting] = np.where(is_astray, -np.inf, own["sampled"][waiting] + shift)
        end = runs[-1].last + runs[-1].shift + NEAR * self.period if runs else -np.inf
        self._unused[_AHEAD] = int((is_new[waiting] & ~(self._taken[waiting] <= end)).sum())
        rounding = _ROUNDING if self.like and self.like.in_seconds else _WRITTEN_ROUNDING
        due = own["known"][waiting] + shift - rounding * self.period
        order = np.lexsort((own["reported"][waiting], self._taken[waiting], due))
        self._queue, self._due = waiting[order], due[order]
        self._best = {}
        for at in np.flatnonzero(own["step"] > 0).tolist():
            self._outranks(at, own["step"][at])
        self._unused[_FARTHER] = 0  # an earlier call has counted those

    def _shifts(self, batches: np.ndarray, sampled: Array) -> tuple[Array, np.ndarray]:
        """For each result, from its run's clock to the line, or NaN with no run yet. Also whether its run missed it."""
        shift, is_astray = np.full(len(sampled), np.nan), np.zeros(len(sampled), bool)
        runs = pd.DataFrame(map(astuple, self.rows.runs), columns=["number", "batch", "first", "last", "shift"])
        marks, names, slack = RUN_MARK + runs["number"].astype(str), runs["batch"], NEAR * self.period
        for batch, own in pd.Series(shift).groupby(batches).indices.items():
            is_marked = str(batch).startswith(RUN_MARK)
            among = runs[marks == batch if is_marked else (names == batch) | (names == "") | (batch == "")]
            if not len(among):
                continue
            first, last, shifts = among.sort_values("first")[["first", "last", "shift"]].to_numpy().T
            times, is_open = sampled[own], among.index[-1] == runs.index[-1]
            if batch == "" and not np.ptp(shifts):
                shift[own] = shifts[0]
                continue
            if (np.searchsorted(first, times, "right") - np.searchsorted(np.sort(last), times) > 1).any():
                raise KmheError(
                    f"{self._source}: several runs cover its times. Put the results in the table of their run, "
                    "or name a column of batches in both with --batch."
                )
            begun = np.maximum(np.searchsorted(first - slack, times, "right") - 1, 0)
            longest = np.maximum.accumulate(np.where(last == np.maximum.accumulate(last), np.arange(len(last)), 0))
            run = np.where(times <= last[begun] + slack, begun, longest[begun])
            is_inside = (times >= first[run] - slack) & (times <= last[run] + slack)
            is_coming = is_open & (times > among["last"].iloc[-1])
            shift[own] = np.where(is_inside, shifts[run], among["shift"].iloc[-1])
            is_astray[own] = ~is_inside & ~is_coming
        return shift, is_astray

    def periods_before(self, time: float) -> int:
        """How many were skipped between the last row and one at this time."""
        return max(round((time - self.rows.times[-1]) / self.period) - 1, 0) if len(self.rows.times) else 0

    def overlaps(self, time: float) -> bool:
        """Whether the run that begins at this time ran, by its dates, before the last one ended."""
        runs = self.rows.runs
        at = bisect_left(runs, time + self.period / 2, key=lambda run: run.first + run.shift) - 1
        return self.is_dated and at > 0 and runs[at].first < runs[at - 1].last

    def arrivals(self, times: Array, steps: np.ndarray, slots: np.ndarray) -> dict[int, list[tuple[int, int]]]:
        """Log the coming steps. Returns, by the place of a row among them, its results with their samples' steps."""
        self.rows.add(times, steps)
        count = int(np.searchsorted(self._due, times[-1], "right"))
        if not count:
            return {}
        ready, due = self._queue[:count], self._due[:count]
        found, self._own["distance"][ready] = self.rows.find(self._taken[ready], self.period)
        # Never at the row of its own sample.
        rows = np.maximum(np.searchsorted(times[slots], due), np.searchsorted(np.abs(steps[slots]), found, "right"))
        later = rows == len(slots)
        self._queue, self._due = np.append(ready[later], self._queue[count:]), np.append(due[later], self._due[count:])
        arrivals: dict[int, list[tuple[int, int]]] = {}
        for place, at, step in zip(slots[rows[~later]].tolist(), ready[~later], found[~later].tolist(), strict=True):
            arrivals.setdefault(place, []).append((at, step))
        return arrivals

    def hand_over(self, engine: Engine, results: list[tuple[int, int]], time: float) -> None:
        own, states = self._own, len(self._model.columns.states)
        samples: dict[tuple[int, int], dict[int, int]] = {}
        for at, step in results:
            own["step"][at] = SET_ASIDE
            if step <= 0:
                is_early = -np.inf < self._taken[at] < self.rows.times[0]
                self._unused[_OFF if step else _EARLY if is_early else _NO_ROW] += 1
                if not is_early or own["known"][at] > self.rows.runs[0].first:
                    engine.flag_unmatched(own["state"][at])
            elif self._outranks(at, step):
                samples.setdefault((step, own["span"][at]), {})[own["state"][at]] = at
        for (step, span), chosen in sorted(samples.items()):
            entries, places, age = list(chosen.values()), list(chosen), engine.steps - step
            values, sides = np.full(states, np.nan), np.zeros(states)
            values[places], sides[places] = own["value"][entries], own["side"][entries]
            engine.add_lab(values, age, span, sides)
            if (plain := engine.uncorrected(age, span)) is None:
                self._unused[_LOST] += len(entries)
            else:
                own["step"][entries], own["acted"][entries], own["plain"][entries] = step, time, plain[places]
                self._handed += entries

    def _outranks(self, at: int, step: int) -> bool:
        """Of the results for one row and state, the nearest in time counts, as it was last reported."""
        own = self._own
        key, reported = (step, own["state"][at]), own["reported"][at]
        rank = (-own["distance"][at], -math.inf if math.isnan(reported) else reported)
        best = self._best.get(key, rank)
        self._unused[_FARTHER] += rank[0] != best[0]
        self._best[key] = max(rank, best)
        return bool(rank >= best)

    def shown(self, numbers: Array) -> None:
        """The estimates and deviations of the steps that `arrivals` logged."""
        self.rows.show(numbers)
        own, handed, self._handed = self._own, self._handed, []
        if handed:
            found = self.rows.shown_at(own["step"][handed], own["span"][handed], own["state"][handed])
            own["shown"][handed], own["std"][handed] = found.T

    def used(self) -> pd.DataFrame:
        """The results that have acted, in the order in which they did."""
        table = self.book.table
        return table[table["step"] > 0].sort_values(["acted", "step", "reported"], kind="stable")

    def close(self) -> None:
        """Say what went unused."""
        self.book.table = pd.DataFrame(self._own)
        for note in dict.fromkeys(self._notes):
            log.warning("%s", note)
        for why, count in self._unused.items():
            if count:
                log.warning(
                    "%s: %d result(s) %s, and were not used%s.", self._source, count, why, " yet" * (why == _AHEAD)
                )
        self._notes, self._unused = [], Counter()

    def snapshot(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        if lost := self.book.trim():
            log.warning("%s: %d result(s) that wait are not saved. Give them again later.", self._source, lost)
        batches, arrays = self.book.snapshot()
        header = {
            "runs": [[run.number, run.batch, run.first, run.last, run.shift] for run in self.rows.runs],
            "batches": batches,
            "period": self.period,
            "since": self.since,
        }
        arrays |= {f"rows_{name}": array for name, array in self.rows.snapshot().items()}
        return arrays, header | {"clock": [self.like.kind, self.like.order, self.like.zone] if self.like else None}

    def restore(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], *, with_rows: bool = True) -> None:
        """A state of version 1 has nothing to restore."""
        if header:
            self.book.restore(header["batches"], arrays)
            self.like = Stamps(np.empty(0), *header["clock"]) if header["clock"] else None
            self.period, self.rows.runs = float(header["period"]), [RunSpan(*run) for run in header["runs"]]
            if with_rows:
                self.since = int(header["since"])
                self.rows.restore({name.removeprefix("rows_"): array for name, array in arrays.items()})
