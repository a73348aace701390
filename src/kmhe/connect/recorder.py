"""Each reading into the journal, or set aside with its reason. A delivery is acknowledged when that is on the disk."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from kmhe.connect.admission import AHEAD, DOUBLED, LATE, Admission, Timed
from kmhe.connect.board import Board, LastReading
from kmhe.connect.estimation import Estimation
from kmhe.connect.events import Delivery, Reading
from kmhe.connect.folder import Folder
from kmhe.connect.journal import Journal
from kmhe.connect.labs import LabResults
from kmhe.connect.settings import CONNECT
from kmhe.connect.source_clock import SourceClock
from kmhe.connect.timescale import DATES, NUMBERS
from kmhe.connect.watermark import Watermark
from kmhe.tables.journal import BAD, GOOD, HELD

UNREADABLE = "unreadable"
NO_TIME = "no-time"
REASONS = {
    LATE: "came after its row was closed. If that is frequent, raise wait",
    AHEAD: "is dated ahead of the other tags. Check its source's clock",
    DOUBLED: "has the time of an earlier one, and another value",
    NO_TIME: "has no time that can be used",
    UNREADABLE: "cannot be read",
}

log = logging.getLogger(__name__)


class Recorder:
    """
    Attributes:
        latest: By tag, the time of its newest reading in the journal.
    """

    def __init__(self, board: Board, folder: Folder, journal: Journal, estimation: Estimation | None) -> None:
        link = board.link
        self.watermark = Watermark(link.wait)
        self.labs = LabResults(board, folder, journal)
        self.latest: dict[str, float] = {}
        self.estimation = estimation
        self.clock: SourceClock | None = None
        self._board = board
        self._folder = folder
        self._journal = journal
        self._admission: Admission | None = None
        self._repeats_are_held = frozenset(link.on_change or ())
        self._missing: set[float] = set()
        self._recent: dict[str, dict[float, float]] = {name: {} for name in link.read}  # by time, the usable value
        self._delivery_count = 0
        self._unacknowledged: deque[tuple[int, Callable[[], object]]] = deque()
        if folder.timescale:
            self._remember_journal()
        if estimation:
            self.follow(estimation)

    def take(self, delivery: Delivery) -> None:
        self._delivery_count += 1
        for reading in delivery.readings:
            if self._folder.timescale is None and reading.time:
                self._folder.settle(NUMBERS if reading.time.unix is None else DATES)
            timescale = self._folder.timescale
            stream_time = timescale.place(reading.time) if timescale and reading.time else None
            if reading.name in self._recent:
                self._take_reading(stream_time, reading, delivery.arrived)
            else:
                self.labs.take(stream_time, reading)
        if delivery.acknowledge:
            self._unacknowledged.append((self._delivery_count, delivery.acknowledge))

    def forget_values(self) -> None:
        if self.estimation:
            self.estimation.standing.forget(self._just_after_newest())

    def commit(self, now: float) -> None:
        estimation = self.estimation
        if self._admission:
            self._admission.settle(now)
        has_new_results = self.labs.has_waiting and self.labs.record(self._first_open_time())
        self._journal.commit()
        if estimation and has_new_results:
            estimation.read_labs()
        if estimation and estimation.standing.is_changed and self._board.link.source == "mqtt":
            estimation.save()  # a broker does not say again what it has been told is stored

    def acknowledge(self) -> None:
        """Call it after `commit`."""
        first_undecided = self._admission.first_undecided if self._admission else math.inf
        while self._unacknowledged and self._unacknowledged[0][0] < first_undecided:
            self._unacknowledged.popleft()[1]()

    @property
    def is_settled(self) -> bool:
        """Whether no reading waits for a decision."""
        return self._admission is None or self._admission.first_undecided == math.inf

    def follow(self, estimation: Estimation) -> None:
        """Give the readings to this model from now on."""
        self.estimation = estimation
        served = estimation.served
        rows = estimation.rows
        self.clock = SourceClock(served)
        self._admission = Admission(estimation, self.clock, self._board.link.wait, self._accept, self._refuse)
        self._missing = served.missing_codes
        now = time.monotonic()
        written = now - max(time.time() - (self._journal.last_written() or 0), 0)
        known = rows.place.kept.join(rows.pending.up_to(math.inf))
        for signal, stream_time in zip(known.signals.tolist(), known.times.tolist(), strict=True):
            self.clock.believe(served.tags[signal], stream_time, written)
        self.watermark.note(self.clock.newest, now)

    def _remember_journal(self) -> None:
        names = list(self._recent)
        numbers = {name: number for number, name in enumerate(names)}
        readings = self._journal.read_readings(self._journal.last_start(), numbers)
        readings = readings.select(~readings.is_held)
        readings = readings.select(readings.order())
        stops = np.searchsorted(readings.signals, np.arange(len(names)), "right")
        for name, start, stop in zip(names, [0, *stops], stops, strict=False):
            own = readings.select(slice(max(start, stop - CONNECT.remembered_readings), stop))
            self._recent[name] = dict(zip(own.times.tolist(), own.values.tolist(), strict=True))
            if stop > start:
                self.latest[name] = float(own.times[-1])

    def _take_reading(self, stream_time: float | None, reading: Reading, arrived: float) -> None:
        name = reading.name
        is_used = self.estimation is not None and name in self.estimation.signals
        if reading.quality == GOOD and (
            not math.isfinite(reading.value) or (is_used and reading.value in self._missing)
        ):
            reading = reading._replace(quality=BAD)
        timed = Timed(math.nan if stream_time is None else stream_time, reading, arrived, self._delivery_count)
        if reading.fault:
            self._refuse(timed, UNREADABLE)
        elif stream_time is None or reading.is_retained:
            self._refuse(timed, NO_TIME)
        elif stream_time in self._recent[name]:
            self._refuse(timed, DOUBLED)
        elif self._admission and is_used:
            self._admission.offer(timed)
        else:
            self._accept(timed)

    def _accept(self, timed: Timed) -> None:
        stream_time, reading, arrived, _ = timed
        name = reading.name
        value = reading.usable_value
        recent = self._recent[name]
        latest = self.latest.get(name, -math.inf)
        is_held = name in self._repeats_are_held and recent.get(latest) == value
        self._journal.add_reading(stream_time, name, reading.value, HELD if is_held else reading.quality)
        recent[stream_time] = value
        if len(recent) > CONNECT.remembered_readings:
            del recent[next(iter(recent))]
        if stream_time > latest:
            self.latest[name] = stream_time
            self._board.readings[name] = LastReading(reading.value, reading.quality, arrived)
        self._board.counts["readings"] += 1
        estimation = self.estimation
        if estimation and name in estimation.signals:
            estimation.rows.pending.add(estimation.signals[name], stream_time, value, is_held)
            estimation.standing.note_reading(name, stream_time)
            self.watermark.note(stream_time, arrived)

    def _refuse(self, timed: Timed, reason: str) -> None:
        stream_time, reading, arrived, _ = timed
        name = reading.name
        self._override(timed, reason)
        if reading.is_standing and not reading.fault:  # it is no news
            self._board.readings.setdefault(name, LastReading(reading.value, reading.quality, arrived))
            return
        self._board.counts[reason] += 1
        earlier = self._recent[name].get(stream_time, math.inf)
        if reason == DOUBLED and np.array_equal(earlier, reading.usable_value, equal_nan=True):
            return
        known_time = None if math.isnan(stream_time) else stream_time
        self._journal.set_aside(known_time, name, reading.value, reading.quality, reason)
        if not stream_time < self.latest.get(name, -math.inf):
            self._board.readings[name] = LastReading(reading.value, reason, arrived)
        log.warning("read.%s: a reading was set aside, since it %s.", name, reading.fault or REASONS[reason])

    def _override(self, timed: Timed, reason: str) -> None:
        """A reading that has no place in a row can still say what a silent tag's value is from now on."""
        reading = timed.reading
        if self.estimation is None or reading.name not in self.estimation.standing.names:
            return
        standing = self.estimation.standing
        latest = self.latest.get(reading.name, -math.inf)
        is_news = timed.time >= latest or (math.isnan(timed.time) and not reading.is_standing)
        if is_news or (reading.is_standing and standing.is_unknown(reading.name)):
            has_own_time = reason in (LATE, DOUBLED) and is_news
            standing.override(
                reading.name, timed.time if has_own_time else self._just_after_newest(), reading.usable_value
            )

    def _just_after_newest(self) -> float:
        return math.nextafter(self.clock.newest, math.inf) if self.clock else -math.inf

    def _first_open_time(self) -> float:
        """From when on a lab result that comes now can act: in no row that has been closed."""
        if not (self.estimation and self.clock):
            return max(self.latest.values(), default=-math.inf)
        return max(self.clock.newest, self.estimation.rows.done + CONNECT.lab_margin * self.estimation.served.period)
