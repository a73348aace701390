"""A connection's thread, whatever its protocol: it connects again and again, probes, and publishes in order."""

import logging
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from kmhe.connect.board import Board
from kmhe.connect.events import Connected, Disconnected, Failed, Heard, Inbox
from kmhe.connect.link import Protocol
from kmhe.connect.outbox import Cursor, Estimate
from kmhe.connect.settings import CONNECT
from kmhe.errors import KmheError
from kmhe.tables.journal import BAD, UNCERTAIN

STALE = "stale"
_HEARTBEAT_WRAP = 2**15  # so that a 16-bit tag holds it

log = logging.getLogger(__name__)


class Broken(Exception):
    """The connection cannot be made, or is lost. The message is for the user."""


class Refused(Broken):
    """The server is there, but one side does not accept the other. Trying again is of little use."""


class Checked(NamedTuple):
    """A line of `--check`."""

    key: str  # in link.yaml
    address: str
    type: str = ""
    rights: str = ""
    found: str = ""
    fault: str = ""


class Client(ABC):
    """One protocol. Each method may raise `Broken`."""

    protocol: Protocol
    server: str  # for messages

    @abstractmethod
    def open(self) -> None:
        """Connect and subscribe. What can be fetched of the time before is delivered first."""

    @abstractmethod
    def close(self, is_broken: bool) -> None: ...

    @abstractmethod
    def probe(self) -> None:
        """Return when the server has answered."""

    def tend(self) -> None:  # noqa: B027 - a protocol may have nothing to do
        """It is called often."""

    @abstractmethod
    def write_estimate(self, estimate: Estimate, is_newest: bool) -> bool:
        """Return whether it counts as published."""

    @abstractmethod
    def show_again(self, estimate: Estimate) -> None:
        """The newest estimate was published, but the server may have lost it, or it has become stale."""

    @abstractmethod
    def write_heartbeat(self, count: int) -> None: ...

    @abstractmethod
    def write_alarm(self, text: str) -> None:
        """The text is empty if there is none."""

    @abstractmethod
    def check(self) -> list[Checked]:
        """Connect, and try each tag. Nothing is written."""


class Connection(threading.Thread):
    """With no `cursor`, nothing is written."""

    def __init__(self, client: Client, board: Board, inbox: Inbox, cursor: Cursor | None) -> None:
        super().__init__(name=client.protocol, daemon=True)
        self.client = client
        self._board = board
        self._inbox = inbox
        self._cursor = cursor
        self._wake = threading.Event()
        self._stopping = threading.Event()
        self._probe_due = math.inf  # a moment
        self._heartbeat_count = 0
        self._begin_session()

    def ask_probe(self, moment: float) -> None:
        is_earlier = moment < self._probe_due
        self._probe_due = moment
        if is_earlier:
            self._wake.set()

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()

    def run(self) -> None:
        try:
            self._keep_connected()
        except BaseException as error:
            self._inbox.put(Failed(error))

    def _keep_connected(self) -> None:
        protocol = self.client.protocol
        failure_count = 0
        while not self._stopping.is_set():
            is_broken = True
            try:
                self.client.open()
                failure_count = 0
                self._serve()
                is_broken = False
            except Broken as error:
                if isinstance(error, Refused) and not self._board.counts[f"connections:{protocol}"]:
                    raise KmheError(f"{protocol}: {self.client.server} {error}") from None
                self._board.report(protocol, f"{self.client.server} {error} The service keeps trying.")
            finally:
                self._board.is_connected[protocol] = False
                self.client.close(is_broken)
            self._inbox.put(Disconnected(protocol))
            self._stopping.wait(CONNECT.retry_delays[min(failure_count, len(CONNECT.retry_delays) - 1)])
            failure_count += 1

    def _begin_session(self) -> None:
        self._probed = -math.inf
        self._beaten = -math.inf
        self._refused = -math.inf  # the moment at which the server last took no estimate
        self._backlog: Iterator[Estimate] = iter(())
        self._shown: tuple[float, bool] | None = None  # the row that the server has, and whether as stale
        self._shown_alarm: str | None = None

    def _serve(self) -> None:
        protocol = self.client.protocol
        self._begin_session()
        self._board.is_connected[protocol] = True
        self._board.counts[f"connections:{protocol}"] += 1
        self._board.report(protocol, None)
        self._inbox.put(Connected(protocol))
        while not self._stopping.is_set():
            self._wake.clear()
            has_published = self._cursor is not None and self._publish_next(self._cursor)
            if self._cursor:
                self._publish_signals(self._cursor)
            if time.monotonic() >= self._next_probe:
                self._probe()
            self.client.tend()
            if not has_published:
                self._wake.wait(min(self._next_probe - time.monotonic(), CONNECT.idle_interval))
        if self._cursor:
            self._take_leave(self._cursor)

    @property
    def _next_probe(self) -> float:
        asked_for = max(self._probe_due, self._probed + CONNECT.closing_interval)
        return min(asked_for, self._probed + CONNECT.keepalive)

    def _probe(self) -> None:
        self._probe_due = math.inf
        self._probed = time.monotonic()
        self.client.probe()
        self._inbox.put(Heard(self.client.protocol, self._probed, time.monotonic()))

    def _publish_next(self, cursor: Cursor) -> bool:
        """One row is in flight at a time, so that after any break none is sent after a newer one."""
        outbox = self._board.outbox
        latest = outbox.latest if outbox else None
        if not (outbox and latest and latest.time > cursor.time) or time.monotonic() - self._refused < CONNECT.stall:
            return False
        estimate = next(self._backlog, None)
        if estimate is None:
            self._backlog = outbox.after(cursor.time)
            estimate = next(self._backlog)
        is_newest = estimate.time >= latest.time
        if not self.client.write_estimate(estimate, is_newest and not self._board.is_stale):
            self._refused = time.monotonic()
            self._backlog = iter(())
            return False
        cursor.move_to(estimate.time)
        self._shown = (estimate.time, False)
        self._board.counts[f"published:{self.client.protocol}"] += 1
        return True

    def _publish_signals(self, cursor: Cursor) -> None:
        board = self._board
        self._show_latest(cursor, board.is_stale)
        alarm = " ".join(board.alarms)
        if alarm != self._shown_alarm:
            self.client.write_alarm(alarm)
            self._shown_alarm = alarm
        now = time.monotonic()
        if now - self._beaten >= CONNECT.heartbeat_interval and board.is_working:
            self._beaten = now
            self._heartbeat_count = (self._heartbeat_count + 1) % _HEARTBEAT_WRAP
            self.client.write_heartbeat(self._heartbeat_count)

    def _show_latest(self, cursor: Cursor, is_stale: bool) -> None:
        latest = self._board.outbox.latest if self._board.outbox else None
        if latest and latest.time == cursor.time and self._shown != (latest.time, is_stale):
            self.client.show_again(as_stale(latest) if is_stale else latest)
            self._shown = (latest.time, is_stale)

    def _take_leave(self, cursor: Cursor) -> None:
        """Publish what can be in a moment, and leave no estimate standing as good."""
        deadline = time.monotonic() + CONNECT.stall
        with suppress(Broken):
            while time.monotonic() < deadline and self._publish_next(cursor):
                pass
            self._show_latest(cursor, is_stale=True)


def as_stale(estimate: Estimate) -> Estimate:
    return estimate._replace(status=STALE, quality=BAD if estimate.quality == BAD else UNCERTAIN)
