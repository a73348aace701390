"""A connection's thread, whatever its protocol: it connects again and again, and probes."""

import math
import threading
import time

from kmhe.connect.board import Board
from kmhe.connect.client import Broken, Client, Refused
from kmhe.connect.events import Connected, Disconnected, Failed, Heard, Inbox
from kmhe.connect.outbox import Cursor
from kmhe.connect.publisher import Publisher
from kmhe.connect.settings import CONNECT
from kmhe.errors import KmheError


class Connection(threading.Thread):
    """With no `cursor`, nothing is written."""

    def __init__(self, client: Client, board: Board, inbox: Inbox, cursor: Cursor | None) -> None:
        super().__init__(name=client.protocol, daemon=True)
        self._client = client
        self._board = board
        self._inbox = inbox
        self._cursor = cursor
        self._publisher: Publisher | None = None
        self._wake = threading.Event()
        self._stopping = threading.Event()
        self._probe_due = math.inf  # a moment, as is the next
        self._probed = -math.inf

    def ask_probe(self, moment: float) -> None:
        is_earlier = moment < self._probe_due
        self._probe_due = moment
        if is_earlier:
            self._wake.set()

    def publish(self) -> None:
        """The outbox has new rows."""
        if publisher := self._publisher:
            publisher.wake()

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()

    def run(self) -> None:
        try:
            self._keep_connected()
        except BaseException as error:
            self._inbox.put(Failed(error))

    def _keep_connected(self) -> None:
        client = self._client
        protocol = client.protocol
        failure_count = 0
        while not self._stopping.is_set():
            is_broken = True
            try:
                client.open()
                failure_count = 0
                self._serve()
                is_broken = False
            except Broken as error:
                if isinstance(error, Refused) and not self._board.counts[f"connections:{protocol}"]:
                    raise KmheError(f"{protocol}: {client.server} {error}") from None
                self._board.report(protocol, f"{client.server} {error} The service keeps trying.")
            finally:
                self._close(is_broken)
            self._stopping.wait(CONNECT.retry_delays[min(failure_count, len(CONNECT.retry_delays) - 1)])
            failure_count += 1

    def _serve(self) -> None:
        protocol = self._client.protocol
        self._board.is_connected[protocol] = True
        self._board.counts[f"connections:{protocol}"] += 1
        self._board.report(protocol, None)
        self._inbox.put(Connected(protocol))
        if self._cursor:
            self._publisher = Publisher(self._client, self._board, self._cursor)
            self._publisher.start()
        while not self._stopping.is_set():
            self._wake.clear()
            if self._publisher and self._publisher.error:
                raise self._publisher.error
            if time.monotonic() >= self._next_probe:
                self._probed = time.monotonic()
                self._client.probe()
                self._inbox.put(Heard(protocol, self._probed, time.monotonic()))
                self._probe_due = math.inf  # the loop asks again if it needs another
            self._client.tend()
            self._wake.wait(min(self._next_probe - time.monotonic(), CONNECT.idle_interval))

    @property
    def _next_probe(self) -> float:
        asked_for = max(self._probe_due, self._probed + CONNECT.closing_interval)
        return min(asked_for, self._probed + CONNECT.keepalive)

    def _close(self, is_broken: bool) -> None:
        """The publisher has ended before another can start."""
        protocol = self._client.protocol
        self._board.is_connected[protocol] = False
        self._inbox.put(Disconnected(protocol))
        publisher = self._publisher
        self._publisher = None
        if publisher:
            publisher.stop(takes_leave=not is_broken)
            publisher.join(0 if is_broken else CONNECT.timeout)
        self._client.close(is_broken)
        if publisher:
            publisher.join()
