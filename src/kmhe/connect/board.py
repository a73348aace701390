"""What the service's threads show each other and the page. Each field has one writer."""

import logging
import math
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from prometheus_client import Histogram

from kmhe.connect.journal import LabResult
from kmhe.connect.link import Link
from kmhe.connect.models import Served
from kmhe.connect.outbox import Outbox
from kmhe.connect.settings import CONNECT
from kmhe.online.instruments.errors import InstrumentError

_REMEMBERED_NOTES = 2000


class LastReading(NamedTuple):
    value: float
    quality: str  # as in the journal, or why it was set aside
    arrived: float  # a moment


class Board:
    def __init__(self, link: Link, served: Served | None, is_dry_run: bool) -> None:
        self.link = link
        self.served = served
        self.is_dry_run = is_dry_run
        self.outbox: Outbox | None = None
        self.readings: dict[str, LastReading] = {}
        self.lab_results: deque[LabResult] = deque(maxlen=CONNECT.shown_labs)
        self.alarms: list[str] = []
        self.instruments: list[InstrumentError] = []
        self.is_connected: dict[str, bool] = {}  # by protocol
        self.faults: dict[str, str] = {}  # what keeps the service from its work, by a key such as "write.NH4"
        self.closings: deque[tuple[float, float]] = deque(maxlen=CONNECT.shown_rows)  # a row's time, and its moment
        self.delays = Histogram(
            "kmhe_publish_delay_seconds",
            "From the end of a row's wait until the server has taken its estimate.",
            buckets=(0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.25, 1, 10),
            registry=None,
        )
        self.counts: Counter[str] = Counter()
        self.notes: deque[tuple[float, str]] = deque(maxlen=CONNECT.shown_notes)  # with their Unix times
        self.loop_moment = -math.inf  # at which the service's loop last went round
        self.row_moment = -math.inf  # at which the last row was closed

    @property
    def is_working(self) -> bool:
        return time.monotonic() - self.loop_moment < CONNECT.timeout

    @property
    def is_stale(self) -> bool:
        """Whether the latest estimate should have had a successor by now."""
        period = self.served.period_seconds if self.served else None
        limit = self.link.stale_after or (CONNECT.stale_periods * period + self.link.wait if period else math.inf)
        return time.monotonic() - self.row_moment > limit

    def report(self, key: str, fault: str | None) -> None:
        """Log a fault when it begins and when it ends."""
        log = logging.getLogger(__name__)
        if fault is None:
            if self.faults.pop(key, None):
                log.warning("%s: works again.", key)
        elif self.faults.get(key) != fault:
            self.faults[key] = fault
            log.warning("%s: %s", key, fault)


class _Unrepeated(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._moments: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now = time.monotonic()
        message = record.getMessage()
        if now - self._moments.get(message, -math.inf) < CONNECT.repeat_notes_after:
            return False
        if len(self._moments) > _REMEMBERED_NOTES:
            self._moments = {}
        self._moments[message] = now
        return True


class _ToBoard(logging.Handler):
    def __init__(self, board: Board) -> None:
        super().__init__(logging.WARNING)
        self._board = board

    def emit(self, record: logging.LogRecord) -> None:
        self._board.notes.append((record.created, record.getMessage()))


@contextmanager
def show_notes(board: Board) -> Iterator[None]:
    """Put the notes on the board too, and keep one that comes with every reading from filling the log."""
    logger = logging.getLogger("kmhe")
    to_board = _ToBoard(board)
    logger.addHandler(to_board)
    filters = {handler: _Unrepeated() for handler in logger.handlers}
    for handler, unrepeated in filters.items():
        handler.addFilter(unrepeated)
    try:
        yield
    finally:
        for handler, unrepeated in filters.items():
            handler.removeFilter(unrepeated)
        logger.removeHandler(to_board)
