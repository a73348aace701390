"""From the journal's readings to logged estimates, for one model. Making one catches up with what is on the disk."""

import math

import numpy as np

from kmhe.connect.checkpoint import Checkpoint
from kmhe.connect.daily_files import Position
from kmhe.connect.folder import Folder
from kmhe.connect.journal import Journal
from kmhe.connect.models import Served
from kmhe.connect.outbox import Estimate, Outbox
from kmhe.connect.rows import SAME_ROW, Rows
from kmhe.connect.settings import CONNECT
from kmhe.connect.soft_sensor import SoftSensor, grade
from kmhe.connect.standing import Confirmation, Standing
from kmhe.errors import KmheError, notes_hidden
from kmhe.live.columns import prepend_status
from kmhe.records.readings import Readings
from kmhe.records.resampling import Resampled
from kmhe.records.stray_times import find_strays
from kmhe.storage.archive import NONSENSE
from kmhe.tables.journal import BAD, GOOD, HELD, UNCERTAIN

_MODEL_MARK = 12  # characters of a fingerprint in the log


class Estimation:
    """
    Attributes:
        signals: By tag, the number of the model's signal.
    """

    def __init__(self, served: Served, folder: Folder, journal: Journal, outbox: Outbox) -> None:
        self.served = served
        self.signals = {name: signal for signal, name in enumerate(served.tags)}
        self._folder = folder
        self._journal = journal
        self._outbox = outbox
        self._published = outbox.latest.time if outbox.latest else -math.inf
        self._lab_file = ""  # the first that may hold a result which the sensor has not had
        self._start_afresh()
        checkpoint = Checkpoint.load(folder.checkpoint)
        with notes_hidden():  # they were logged the first time
            self._recover(checkpoint)

    def close_rows(self, watermark: float, quiet: float, silent_until: float = -math.inf) -> int:
        """Estimate and log the rows that are now closed, and return their number. See `Rows.close`."""
        rows = self.rows.close(watermark, quiet, silent_until)
        if rows is None:
            return 0
        self._journal.commit()  # the confirmations
        return self._estimate(rows)

    def read_labs(self) -> None:
        """Call it when the journal has new results."""
        self.sensor.add_labs(self._folder.labs.paths(self._lab_file))
        if not self.sensor.has_unread_labs:
            self._lab_file = self._folder.labs.end.file

    def save(self) -> None:
        """Call it when the journal is committed."""
        place = (self._folder.readings.end, self._lab_file)
        checkpoint = Checkpoint.of(self._identity, self.rows, self.sensor, self.standing.overrides, *place)
        checkpoint.save(self._folder.checkpoint)
        self.standing.is_changed = False

    @property
    def _identity(self) -> str:
        return " ".join([self.served.fingerprint, *self.served.tags])

    def _start_afresh(self) -> None:
        self.standing = Standing(self.served.changing_tags)
        self.rows = Rows(self.served, self.standing, self._record)
        self.sensor = SoftSensor(self.served)

    def _record(self, confirmation: Confirmation) -> None:
        signal, time, value = confirmation
        self._journal.add_reading(time, self.served.tags[signal], value, BAD if math.isnan(value) else HELD)

    def _estimate(self, rows: Resampled) -> int:
        numbers, status = self.sensor.estimate(rows)
        first = int(np.searchsorted(rows.times, self._published + SAME_ROW * self.served.period))
        latest = self._outbox.latest
        mark = self.served.fingerprint[:_MODEL_MARK]
        if latest and latest.model != mark:
            status[first : first + 1] = prepend_status("new-model", status[first : first + 1])
        states = self.served.model.columns.states
        estimates = []
        for row in range(first, len(rows.times)):
            time = self.served.timescale.rounded(float(rows.times[row]))
            closed = max(self.rows.closed, time)
            quality = self._grade(status[row]) if np.isfinite(numbers[row]).all() else BAD
            estimates.append(Estimate(time, states, numbers[row].tolist(), status[row], quality, mark, closed))
            self._published = time
        self._outbox.add(estimates)
        return len(estimates)

    def _grade(self, status: str) -> str:
        quality = grade(status, self.served.model.columns)
        return UNCERTAIN if quality == GOOD and self.sensor.alarms else quality

    def _recover(self, checkpoint: Checkpoint | None) -> None:
        readings = None
        try:
            readings = self._restore(checkpoint) if checkpoint else None
        except NONSENSE as error:
            if isinstance(error, KmheError):
                raise
            self._start_afresh()
            self._lab_file = ""
        is_restored = readings is not None
        if readings is None:
            readings = self._read_history()
        latest = self._outbox.latest
        if not (latest or self._folder.checkpoint.exists()):  # it was only recorded, and nobody waits for its estimates
            self._published = readings.times.max(initial=-math.inf)
        self.read_labs()
        self._replay(readings)
        if latest:
            self.rows.closed = max(self.rows.closed, latest.closed)
        if not is_restored and not (latest and self.served.fingerprint.startswith(latest.model)):
            # It may have been fitted on those rows' lab results, which so say nothing of its error.
            self.sensor.scheduler.replayed_steps = self.sensor.stream.engine.steps
            self.sensor.update_alarms()

    def _restore(self, checkpoint: Checkpoint) -> Readings | None:
        """The readings since the checkpoint, or None if it is of no use."""
        overrides = checkpoint.overrides
        self.standing.overrides = {name: overrides[name] for name in overrides if name in self.standing.names}
        position = checkpoint.readings_position
        if checkpoint.header["model"] != self._identity or not self._reaches(position):
            return None
        pending = checkpoint.restore(self.rows, self.sensor)
        self._lab_file = checkpoint.lab_file
        newer = self._journal.read_readings(position, self.signals)
        for signal, time in zip(newer.signals[~newer.is_held], newer.times[~newer.is_held], strict=True):
            self.standing.note_reading(self.served.tags[signal], time)
        readings = pending.join(newer.select(newer.times > self.rows.place.memory.time))
        return readings.select(np.argsort(readings.times, kind="stable"))

    def _reaches(self, position: Position) -> bool:
        path = self._folder.path / position.file
        return not position.file or (path.is_file() and path.stat().st_size >= position.offset)

    def _read_history(self) -> Readings:
        readings = self._journal.read_readings(self._journal.recent_start(), self.signals)
        if self.served.timescale.is_dated and len(readings.times):
            strays = find_strays([readings.times], self.served.period, -math.inf, may_grow=False)
            readings = readings.select(~strays.is_stray(readings.times))
        return readings

    def _replay(self, readings: Readings) -> None:
        """Feed the rows that were published. Later readings are pending again, unless they are too many."""
        rows = self.rows
        end = self._published + rows.place.slack + (1e-6 if self.served.timescale.is_dated else 0)
        if len(readings.times) > CONNECT.max_pending_readings:
            end = max(end, readings.times[-CONNECT.max_pending_readings])
        is_replayed = readings.times <= end
        for block in rows.replay(readings.select(is_replayed)):
            self._estimate(block)
        pending = readings.select(~is_replayed)
        rows.pending.add_all(pending)
        # A reading from before a confirmation would be hidden by it.
        confirmed = pending.times[pending.is_held].max(initial=-math.inf)
        rows.closed = max(rows.closed, math.nextafter(confirmed, -math.inf))
