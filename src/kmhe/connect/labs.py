"""Lab results into the journal, each once, with the time from which it could act."""

import logging
import math

from kmhe.connect.board import Board
from kmhe.connect.events import Reading
from kmhe.connect.folder import Folder
from kmhe.connect.journal import Journal, LabResult

log = logging.getLogger(__name__)


class LabResults:
    def __init__(self, board: Board, folder: Folder, journal: Journal) -> None:
        self._board = board
        self._journal = journal
        self._known: dict[tuple[str, float], LabResult] = {}  # by name and time
        self._newest: dict[str, LabResult] = {}
        self._waiting: dict[tuple[str, float], LabResult] = {}
        self._first_time: float | None = None  # of the journal's readings
        board.lab_results.clear()
        for result in journal.read_labs() if folder.timescale else ():
            self._remember(result)

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    def take(self, stream_time: float | None, reading: Reading) -> None:
        name = reading.name
        value = reading.usable_value
        if reading.is_standing and not self._is_news(name, value):
            return
        if stream_time is None or not math.isfinite(value):
            if not reading.is_standing:
                reason = reading.fault or "has no time or no good value"
                log.warning("labs: a result for %s was set aside, since it %s.", name, reason)
                self._journal.set_aside(stream_time, name, reading.value, reading.quality, "no-result")
            return
        result = LabResult(stream_time, name, value, reading.limit)
        if self._known.get((name, stream_time)) != result:
            self._waiting[name, stream_time] = result

    def record(self, first_open_time: float) -> bool:
        """Add the waiting results to the journal, and return whether there are any. Older than it, they fit no row."""
        if self._first_time is None:
            self._journal.commit()
            self._first_time = self._journal.first_time()
        if self._first_time is None:
            return False
        results = sorted(result for result in self._waiting.values() if result.time >= self._first_time - self._slack)
        self._waiting = {}
        for result in results:
            self._journal.add_lab(result, max(first_open_time, result.time))
            self._remember(result)
        self._board.counts["labs"] += len(results)
        return bool(results)

    @property
    def _slack(self) -> float:
        """A sample that was taken just before the first row can still belong to it."""
        return self._board.served.period if self._board.served else 0.0

    def _is_news(self, name: str, value: float) -> bool:
        """A server that starts stamps its old result anew, or has a 0 in its place."""
        return value != 0 and (name not in self._newest or self._newest[name].value != value)

    def _remember(self, result: LabResult) -> None:
        self._known[result.name, result.time] = result
        self._newest[result.name] = max(self._newest.get(result.name, result), result, key=lambda one: one.time)
        self._board.lab_results.append(result)
