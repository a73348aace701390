"""Rows and lab results through the model, with the alarm on its error. It is the code of `kmhe estimate --labs`."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from kmhe.arrays import Array
from kmhe.connect.models import Served
from kmhe.live.labs.source import Labs, LabSource
from kmhe.live.planning import make_plan
from kmhe.live.stream import Stream
from kmhe.live.watch import AlarmState, ErrorAlarm
from kmhe.records.record import Columns
from kmhe.records.resampling import Resampled
from kmhe.report.flags import find_blind_rows, parse_flags
from kmhe.tables.journal import BAD, GOOD, UNCERTAIN
from kmhe.tables.options import ReadingOptions

_SOURCE = "The journal"
_HARMLESS = ("lab-outlier", "lab-unmatched", "new-model")  # beside the routine words
_FATAL = ("shutdown", "lost")


class SoftSensor:
    """
    Attributes:
        last_time: That of the last row.
        alarms: A sentence for each alarm that stands.
    """

    def __init__(self, served: Served) -> None:
        self.stream = Stream(served.model)
        self.scheduler = self.stream.ensure_lab_scheduler()
        self.alarm_state = AlarmState(served.fingerprint)
        self.alarms: list[str] = []
        self.last_time: float | None = None
        self._served = served
        self._unread_labs: list[Path] = []
        self.requeue_labs()

    def add_labs(self, paths: list[Path]) -> None:
        """Take the journal's files of lab results. Those that it has had before are passed over."""
        self._unread_labs = list(dict.fromkeys([*self._unread_labs, *paths]))
        if self.last_time is not None:
            self._read_labs()

    @property
    def has_unread_labs(self) -> bool:
        return bool(self._unread_labs)

    def estimate(self, rows: Resampled) -> tuple[Array, np.ndarray]:
        """As `Stream.feed`."""
        earlier = [] if self.last_time is None else [self.last_time]
        stamps = self._served.timescale.stamps([*earlier, *rows.times])
        runs = np.zeros(len(stamps.values), int)
        plan = make_plan(self._served.model.period, stamps, runs, _SOURCE, continues=bool(earlier))
        plan = self.scheduler.add_rows(plan, stamps, None)
        self.last_time = float(rows.times[-1])
        if self._unread_labs:
            self._read_labs()
        waiting_count = self.scheduler.waiting_count
        estimates, status = self.stream.feed(rows.readings, plan, rows.is_held if rows.is_held.any() else None)
        if self.scheduler.waiting_count < waiting_count:
            self.scheduler.finish()
            self.update_alarms()
        return estimates, status

    def requeue_labs(self) -> None:
        """Take up the scheduler's log of results as it is now."""
        self.scheduler.add_results(None, None, 0)

    def update_alarms(self) -> None:
        alarm = ErrorAlarm(self._served.model, self.scheduler, self.stream.engine.steps, 0, self.alarm_state)
        self.alarms = alarm.warnings if self.alarm_state.alarms else []

    def _read_labs(self) -> None:
        paths = [path for path in self._unread_labs if path.exists()]
        self._unread_labs = []
        if paths:
            self.scheduler.finish()
            source = LabSource(self._served.model, Labs(paths), ReadingOptions(), None, growing=True)
            self.scheduler.add_results(source, None, 0)
            self.requeue_labs()  # or else a note would say of each new result that it has not acted yet


@lru_cache(maxsize=256)
def grade(status: str, columns: Columns) -> str:
    """The quality of an estimate with that status. A word that is not known to be harmless makes it uncertain."""
    flags = parse_flags(np.array([status], object), (*columns.inputs, *columns.sensors, *columns.states))
    is_blind = find_blind_rows(flags, columns.sensors or columns.inputs, 1)[0]
    if is_blind or any(flag.word in _FATAL for flag in flags):
        return BAD
    return GOOD if all(flag.is_routine or flag.word in _HARMLESS for flag in flags) else UNCERTAIN
