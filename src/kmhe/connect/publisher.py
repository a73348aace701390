"""What is written in one connection: the rows in their order, the mark on a stale one, the alarm and the heartbeat."""

import math
import threading
import time
from collections.abc import Iterator

from kmhe.connect.board import Board
from kmhe.connect.client import Client
from kmhe.connect.outbox import Cursor, Estimate
from kmhe.connect.settings import CONNECT

_HEARTBEAT_WRAP = 2**15  # so that a 16-bit tag holds it


class Publisher(threading.Thread):
    """
    Attributes:
        error: What has ended it.
    """

    def __init__(self, client: Client, board: Board, cursor: Cursor) -> None:
        super().__init__(name=f"{client.protocol} publisher", daemon=True)
        self.error: Exception | None = None
        self._client = client
        self._board = board
        self._cursor = cursor
        self._wake = threading.Event()
        self._is_stopping = False
        self._takes_leave = False
        self._beaten = -math.inf  # the moment of the last heartbeat
        self._refused = -math.inf  # and that at which the server last took no estimate
        self._backlog: Iterator[Estimate] = iter(())
        self._shown: tuple[float, bool] | None = None  # the row that the server has, and whether as stale
        self._shown_alarm: str | None = None

    def wake(self) -> None:
        self._wake.set()

    def stop(self, takes_leave: bool) -> None:
        self._takes_leave = takes_leave
        self._is_stopping = True
        self._wake.set()

    def run(self) -> None:
        try:
            while not self._is_stopping:
                self._wake.clear()
                has_published = self._publish_next()
                self._publish_signals()
                if not (has_published or self._is_stopping):
                    self._wake.wait(CONNECT.idle_interval)
            if self._takes_leave:
                self._take_leave()
        except Exception as error:
            self.error = error

    @property
    def _latest(self) -> Estimate | None:
        return self._board.outbox.latest if self._board.outbox else None

    def _publish_next(self) -> bool:
        """One row is in flight at a time, so that after any break none is sent after a newer one."""
        board = self._board
        latest = self._latest
        if not (board.outbox and latest and latest.time > self._cursor.time):
            return False
        if time.monotonic() - self._refused < CONNECT.stall:
            return False
        estimate = next(self._backlog, None)
        if estimate is None:
            self._backlog = board.outbox.after(self._cursor.time)
            estimate = next(self._backlog)
        is_current = estimate.time >= latest.time and not board.is_stale
        if not self._client.write_estimate(estimate, is_current):
            self._refused = time.monotonic()
            self._backlog = iter(())
            return False
        if closed := dict(list(board.closings)).get(estimate.time):
            board.delays.observe(time.monotonic() - closed)
        self._cursor.move_to(estimate.time)
        self._shown = (estimate.time, False) if is_current else None
        board.counts[f"published:{self._client.protocol}"] += 1
        return True

    def _publish_signals(self) -> None:
        board = self._board
        self._show_latest(board.is_stale)
        alarm = " ".join(board.alarms)
        if alarm != self._shown_alarm:
            self._client.write_alarm(alarm)
            self._shown_alarm = alarm
        now = time.monotonic()
        if now - self._beaten >= CONNECT.heartbeat_interval and board.is_working:
            self._beaten = now
            key = f"heartbeats:{self._client.protocol}"
            board.counts[key] += 1
            self._client.write_heartbeat(board.counts[key] % _HEARTBEAT_WRAP)

    def _show_latest(self, is_stale: bool) -> None:
        latest = self._latest
        if latest and latest.time == self._cursor.time and self._shown != (latest.time, is_stale):
            self._client.show_again(latest.as_stale() if is_stale else latest)
            self._shown = (latest.time, is_stale)

    def _take_leave(self) -> None:
        """Publish what can be in a moment, and leave no estimate standing as good."""
        deadline = time.monotonic() + CONNECT.stall
        while time.monotonic() < deadline and self._publish_next():
            pass
        self._show_latest(is_stale=True)
