"""Up to which source time the readings have had their `wait`: the stream's watermark.

Time in which the network stood still must not count as waited. So the wait ends only with a probe of the connection
that was asked after it and has been answered: all that the server had sent by then has come.
"""

import math
from collections import deque

from kmhe.connect.events import Heard
from kmhe.connect.settings import CONNECT


class Watermark:
    """
    Attributes:
        time: The newest stream time that has had its wait.
        quiet: For how many seconds beyond the wait no newer reading came.
    """

    def __init__(self, wait: float) -> None:
        self.time = -math.inf
        self.quiet = 0.0
        self._wait = wait
        self._arrivals: deque[tuple[float, float]] = deque()  # a moment, and the newest time by then
        self._newest = -math.inf
        self._arrived = -math.inf  # the moment at which `time` did
        self._restarted = math.inf  # the moment from which the connection has been sound
        self._was_stalled = False

    @property
    def next_due(self) -> float:
        """The moment from which a probe would move it."""
        return max(self._arrivals[0][0], self._restarted) + self._wait if self._arrivals else math.inf

    def note(self, time: float, arrived: float) -> None:
        if time <= self._newest:
            return
        self._newest = time
        if len(self._arrivals) > 1 and arrived - self._arrivals[-2][0] < CONNECT.closing_interval / 2:
            self._arrivals.pop()  # so that the queue does not grow with the rate of readings
        self._arrivals.append((arrived, time))

    def restart(self, moment: float) -> None:
        """Others may have been cut off too, and need their wait to catch up."""
        self._restarted = moment

    def advance(self, heard: Heard) -> bool:
        """Return whether a whole wait lies behind the probe."""
        is_stalled = heard.answered - heard.asked > CONNECT.stall
        if is_stalled and not self._was_stalled:  # a link that is always slow must still close rows
            self.restart(heard.answered)
        self._was_stalled = is_stalled
        waited_until = heard.asked - self._wait
        if waited_until < self._restarted:
            return False
        while self._arrivals and self._arrivals[0][0] <= waited_until:
            self._arrived, self.time = self._arrivals.popleft()
        self.quiet = waited_until - max(self._arrived, self._restarted)
        return True
