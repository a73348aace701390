"""Which readings of the model's tags go into its rows. The others would change a closed row, or have no true time."""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

from kmhe.connect.estimation import Estimation
from kmhe.connect.events import Reading
from kmhe.connect.settings import CONNECT
from kmhe.connect.source_clock import SourceClock
from kmhe.records.settings import RESAMPLING
from kmhe.tables.stamps import DAY

LATE = "late"
AHEAD = "ahead"
DOUBLED = "doubled"
_BY_TIME = attrgetter("time")


class ClockSetRight(Exception):
    """The rows so far are dated in the far future, and the source has come back to the present."""


class Timed(NamedTuple):
    time: float
    reading: Reading
    arrived: float
    delivery: int  # its number


class Admission:
    """
    Args:
        accept, refuse: One of them is called for each reading, at once or by a later `settle`.
    """

    def __init__(
        self,
        estimation: Estimation,
        clock: SourceClock,
        wait: float,
        accept: Callable[[Timed], None],
        refuse: Callable[[Timed, str], None],
    ) -> None:
        self._estimation = estimation
        self._clock = clock
        self._accept = accept
        self._refuse = refuse
        shortest, longest = CONNECT.doubt_seconds
        self._doubt_seconds = min(max(wait, shortest), longest)
        self._doubtful: list[Timed] = []
        self._initial: list[Timed] = []

    @property
    def first_undecided(self) -> float:
        """The number of the first delivery that must not be acknowledged yet."""
        return self._doubtful[0].delivery if self._doubtful else math.inf

    def offer(self, timed: Timed) -> None:
        if self._clock.newest == -math.inf and timed.reading.is_standing:
            self._initial.append(timed)
            return
        if self._initial:
            self._start(timed)
        if self._clock.is_in_reach(timed.time, timed.arrived):
            self._admit(timed)
            return
        self._doubtful.append(timed)
        self._clock.note_ahead(timed.reading.name, timed.time)
        if self._clock.has_jumped_to(timed.time, has_waited=False):
            self._clock.believe(timed.reading.name, timed.time, timed.arrived)
            self.settle(timed.arrived)

    def settle(self, now: float) -> None:
        """Decide on the readings that wait, as far as that is possible by now."""
        if self._initial and now - self._initial[-1].arrived >= self._initial_seconds(now):
            self._start(None)
        doubtful = self._doubtful
        self._doubtful = []
        for timed in sorted(doubtful, key=_BY_TIME):
            has_waited = now - timed.arrived >= self._doubt_seconds or len(doubtful) > CONNECT.max_queued_readings
            if self._clock.is_in_reach(timed.time, now) or self._clock.has_jumped_to(timed.time, has_waited):
                self._admit(timed)
            elif has_waited:
                self._refuse(timed, AHEAD)
            else:
                self._doubtful.append(timed)
        self._doubtful.sort(key=lambda timed: timed.delivery)

    def _admit(self, timed: Timed) -> None:
        name = timed.reading.name
        rows = self._estimation.rows
        rows.note_time(timed.time)
        if timed.time <= rows.closed:
            self._refuse(timed, LATE)
            if self._clock.was_set_right(name, timed.time, timed.arrived):
                raise ClockSetRight
        elif rows.pending.holds(self._estimation.signals[name], timed.time):
            self._refuse(timed, DOUBLED)
        else:
            self._clock.believe(name, timed.time, timed.arrived)
            self._accept(timed)

    def _initial_seconds(self, now: float) -> float:
        """For how long the tags' first values wait for a change. A server may have stamped them with its own clock."""
        if abs(self._clock.lead_over_machine(max(map(_BY_TIME, self._initial)), now)) > DAY:
            return CONNECT.stall / 2
        return min(self._estimation.served.period_seconds or 0, CONNECT.clock_tolerance)

    def _start(self, first_change: Timed | None) -> None:
        """The first row is at the newest of the tags' first values. Older ones are late, and so stand in it."""
        initial = sorted(self._initial, key=_BY_TIME)
        self._initial = []
        served = self._estimation.served
        start = initial[-1].time
        if first_change:
            near = max(CONNECT.agreeing_periods * served.period, CONNECT.clock_tolerance * self._clock.rate)
            if abs(first_change.time - start) > near:
                start = first_change.time
        rows = self._estimation.rows
        rows.closed = max(rows.closed, start - RESAMPLING.scan_gap * served.period)
        for timed in initial:
            if timed.time <= start:
                self._admit(timed)
            else:
                self._refuse(timed._replace(time=start), AHEAD)
