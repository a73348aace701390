"""Up to which source time the readings have had their `wait`: the stream's watermark.

Time in which the network stood still must not count as waited. So a wait ends only if a probe of the connection, asked
near its end, has been answered: all that the server had sent by then has come.
"""

import math
from bisect import bisect_right
from operator import itemgetter

from kmhe.connect.events import Heard
from kmhe.connect.settings import CONNECT

_MOMENT = itemgetter(0)


class Watermark:
    """
    Attributes:
        time: The newest stream time that has had its wait.
        ended: The moment at which that wait did.
        quiet: For how many seconds beyond it no newer reading came.
        heard: The moment up to which the source has surely been heard, less the wait.
    """

    def __init__(self, wait: float) -> None:
        self.time = -math.inf
        self.ended = -math.inf
        self.quiet = 0.0
        self.heard = -math.inf
        self._wait = wait
        self._lead = min(wait / 2, CONNECT.probe_lead)  # by which a probe may come before the end
        self._ends: list[tuple[float, float]] = []  # the moment at which a wait ends, and the newest time in it
        self._newest = -math.inf
        self._earliest_end = math.inf  # a whole wait after the connection became sound
        self._latest_end = -math.inf  # that the last probe allows
        self._was_stalled = False
        self._has_news = False

    @property
    def next_end(self) -> float:
        """The moment at which it moves, if no further probe is needed for that."""
        end = max(self._ends[0][0], self._earliest_end) if self._ends else math.inf
        return end if end <= self._latest_end else math.inf

    @property
    def next_probe(self) -> float:
        first = 0 if self._latest_end < self._earliest_end else bisect_right(self._ends, self._latest_end, key=_MOMENT)
        return max(self._ends[first][0], self._earliest_end) - self._lead / 2 if first < len(self._ends) else math.inf

    def note(self, time: float, arrived: float) -> None:
        if time <= self._newest:
            return
        self._newest = time
        end = max(arrived + self._wait, self._ends[-1][0] if self._ends else -math.inf)
        if len(self._ends) > 1 and end - self._ends[-2][0] < CONNECT.closing_interval / 2:
            self._ends.pop()  # so that the list does not grow with the rate of readings
        self._ends.append((end, time))

    def restart(self, moment: float) -> None:
        """Others may have been cut off too, and need their wait to catch up."""
        self._earliest_end = moment + self._wait

    def hear(self, probe: Heard) -> None:
        is_stalled = probe.answered - probe.asked > CONNECT.stall
        if is_stalled and not self._was_stalled:  # a link that is always slow must still close rows
            self.restart(probe.answered)
        self._was_stalled = is_stalled
        self._latest_end = probe.asked + self._lead
        self.heard = probe.asked - self._wait
        self._has_news = True

    def advance(self, now: float) -> bool:
        """Return whether a row may have closed since the last call."""
        reached = min(now, self._latest_end)
        if reached < self._earliest_end:
            return False
        count = bisect_right(self._ends, reached, key=_MOMENT)
        if count:
            self.ended, self.time = self._ends[count - 1]
            del self._ends[:count]
        self.ended = max(self.ended, self._earliest_end)
        self.quiet = reached - self.ended
        has_news = self._has_news
        self._has_news = False
        return has_news or count > 0
