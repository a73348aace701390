"""Whether a reading's time can be believed, when the source's clock may jump.

One time far ahead would close all rows up to it, and make every true reading late. So a time is believed only within
the *reach*: the newest time so far, plus what has passed since, plus a margin. A time beyond it is in doubt, until the
reach gets there or the source shows that its clock has jumped.
"""

import math
import time

from kmhe.connect.models import Served
from kmhe.connect.settings import CONNECT
from kmhe.records.stray_times import STRAYS


class OtherClock:
    """The readings on another clock, since the last one that moved the old clock on."""

    def __init__(self, period: float) -> None:
        self.tags: set[str] = set()
        self.first = math.inf
        self.last = -math.inf
        self._period = period

    @property
    def is_running(self) -> bool:
        return self.last - self.first >= CONNECT.agreeing_periods * self._period

    def note(self, name: str, stream_time: float, far: float) -> None:
        if self.tags and not self.first - far < stream_time < self.last + far:  # a third clock
            self.clear()
        self.tags.add(name)
        self.first = min(self.first, stream_time)
        self.last = max(self.last, stream_time)

    def clear(self) -> None:
        self.tags = set()
        self.first = math.inf
        self.last = -math.inf


class SourceClock:
    def __init__(self, served: Served) -> None:
        self.newest = -math.inf
        self._period = served.period
        self.rate = served.timescale.per_second or 0.0
        self._far = max(STRAYS.min_jump_seconds * self.rate, STRAYS.min_jump_periods * served.period)
        self._offset = -math.inf  # the greatest lead of a believed time over the moment of its arrival
        self._arrived = -math.inf  # the moment at which `newest` did
        self._is_on_machine_clock = False
        self._last_times: dict[str, float] = {}
        self._ahead = OtherClock(served.period)
        self._behind = OtherClock(served.period)

    def believe(self, name: str, stream_time: float, arrived: float) -> None:
        self._last_times[name] = stream_time
        if stream_time <= self.newest:
            return
        self.newest = stream_time
        self._arrived = arrived
        self._offset = max(self._offset, stream_time - arrived * self.rate)
        self._is_on_machine_clock = abs(self.lead_over_machine(stream_time, arrived)) < CONNECT.clock_tolerance
        for other in (self._ahead, self._behind):
            if other.tags:
                other.clear()

    def is_in_reach(self, stream_time: float, now: float) -> bool:
        if stream_time <= self.newest or self.newest == -math.inf:
            return True
        if self._is_on_machine_clock and self.lead_over_machine(stream_time, now) > CONNECT.clock_tolerance:
            return False
        return stream_time <= self._offset + now * self.rate + CONNECT.reach_periods * self._period

    def note_ahead(self, name: str, stream_time: float) -> None:
        self._ahead.note(name, stream_time, self._far)

    def has_jumped_to(self, stream_time: float, has_waited: bool) -> bool:
        """Whether the clock ahead has run for some periods. For a short jump, the word of most tags is enough."""
        ahead = self._ahead
        if not ahead.first <= stream_time <= ahead.last:
            return False
        if ahead.is_running:
            return True
        recent = self.newest - CONNECT.agreeing_periods * self._period
        others = [name for name, last in self._last_times.items() if last >= recent and name not in ahead.tags]
        return has_waited and stream_time - self.newest < self._far and len(ahead.tags) > len(others)

    def was_set_right(self, name: str, late_time: float, now: float) -> bool:
        """Note a late reading. Return whether the source has come back from a date in the far future."""
        is_in_future = self.rate and self.lead_over_machine(self.newest, now) > self._far / self.rate
        if not is_in_future or self.newest - late_time < self._far:
            return False
        self._behind.note(name, late_time, self._far)
        return self._behind.is_running and self.lead_over_machine(late_time, now) < CONNECT.clock_tolerance

    def time_at(self, moment: float) -> float:
        """A time that the source's clock had surely reached by then. −inf unless it is known to run in real time."""
        return self.newest + (moment - self._arrived) * self.rate if self._is_on_machine_clock else -math.inf

    def lead_over_machine(self, stream_time: float, moment: float) -> float:
        """In seconds."""
        return stream_time / self.rate - (time.time() - time.monotonic() + moment) if self.rate else -math.inf
