"""The service's loop. After any fault of the disk it starts again from what is there, as it would after a kill."""

import errno
import gc
import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

from kmhe.connect.admission import ClockSetRight
from kmhe.connect.board import Board
from kmhe.connect.client import Client
from kmhe.connect.connection import Connection
from kmhe.connect.estimation import Estimation
from kmhe.connect.events import Connected, Delivery, Event, Failed, Heard, Inbox, Interrupted, NewModel
from kmhe.connect.folder import Folder
from kmhe.connect.journal import Journal
from kmhe.connect.link import Protocol
from kmhe.connect.models import ModelSource, Served
from kmhe.connect.outbox import Cursor, Estimate, Outbox
from kmhe.connect.recorder import Recorder
from kmhe.connect.settings import CONNECT
from kmhe.connect.watchers import make_watchers
from kmhe.errors import KmheError

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EROFS)

log = logging.getLogger(__name__)


class Service:
    """
    Args:
        path: The folder, which the caller has locked.
        show: Gets each new estimate.
    """

    def __init__(
        self, board: Board, path: Path, models: ModelSource | None, show: Callable[[Estimate], None] | None = None
    ) -> None:
        self.stopping = threading.Event()
        self._board = board
        self._path = path
        self._models = models
        self._show = show

    def run(self) -> None:
        """Until `stopping` is set."""
        board = self._board
        while not self.stopping.is_set():
            try:
                self._run_once()
            except (OSError, KmheError) as error:
                cause = error if isinstance(error, OSError) else error.__context__
                if not (isinstance(cause, OSError) and cause.errno in _DISK_FAULTS):
                    raise
                board.report("folder", f"{self._path} cannot be written ({cause.strerror}). Nothing is read meanwhile.")
                self.stopping.wait(CONNECT.disk_retry)

    def _run_once(self) -> None:
        folder = Folder(self._path, self._board.link.max_size)
        try:
            _Run(self._board, folder, self._models, self._show).go_on(self.stopping)
        except ClockSetRight:
            log.warning("The source's clock was set far back. The earlier rows were moved to %s.", folder.archive())


def make_client(
    protocol: Protocol, board: Board, inbox: Inbox, identity: str | None, latest_times: Callable[[], dict[str, float]]
) -> Client:
    if protocol == "mqtt":
        from kmhe.connect.mqtt.client import MqttClient

        return MqttClient(board, inbox, identity)
    from kmhe.connect.opcua.client import OpcuaClient

    return OpcuaClient(board, inbox, latest_times)


class _Run:
    """Making one recovers from the folder."""

    def __init__(
        self, board: Board, folder: Folder, models: ModelSource | None, show: Callable[[Estimate], None] | None
    ) -> None:
        self._board = board
        self._folder = folder
        self._models = models
        self._show = show
        self._inbox = Inbox()
        self._journal = Journal(folder)
        if board.served:
            folder.settle(board.served.timescale)
        else:
            folder.checkpoint.unlink(missing_ok=True)
        self._outbox = Outbox(folder) if board.served else None
        board.outbox = self._outbox
        board.row_moment = self._moment_of_last_row()
        cursors = {protocol: self._open_cursor(protocol) for protocol in board.link.protocols}
        estimation = self._start_estimation(board.served) if board.served else None
        self._recorder = Recorder(board, folder, self._journal, estimation)
        self._connections = {protocol: self._connect(protocol, cursor) for protocol, cursor in cursors.items()}
        self._newer_model: Served | None = None
        self._closed = -math.inf  # the moment at which the watermark last moved
        self._saved = -math.inf  # a moment
        self._instruments_shown = -math.inf  # a moment
        self._files: tuple[str, ...] = ()  # the newest at that moment
        self._tidy(time.monotonic())

    def go_on(self, stopping: threading.Event) -> None:
        watchers = make_watchers(self._board, self._inbox, self._models)
        for thread in (*self._connections.values(), *watchers):
            thread.start()
        gc.collect()
        gc.freeze()  # or else each full collection goes through all that was imported, and holds a row up
        try:
            while not stopping.is_set():
                self._go_round()
            self._tidy(time.monotonic())
        finally:
            gc.unfreeze()
            self._board.loop_moment = -math.inf
            self._inbox.close()
            for watcher in watchers:
                watcher.stop()
            for connection in self._connections.values():
                connection.stop()
            for connection in self._connections.values():
                connection.join(2 * CONNECT.timeout)

    def _go_round(self) -> None:
        board = self._board
        recorder = self._recorder
        until_next_row = max(recorder.watermark.next_end, self._closed + CONNECT.closing_interval) - time.monotonic()
        events = self._inbox.take(min(until_next_row, CONNECT.commit_interval))
        now = time.monotonic()
        journal_end = self._folder.readings.end
        with self._inbox.paused() if recorder.watermark.next_end <= now else nullcontext():
            for event in events:
                self._handle(event)
            recorder.commit(now)
            if recorder.estimation:
                self._close_rows(recorder.estimation, now)
        recorder.acknowledge()
        if journal_end != self._folder.readings.end:
            board.report("folder", None)
        if recorder.estimation:
            self._connections[board.link.source].ask_probe(recorder.watermark.next_probe)
        if self._newer_model and recorder.is_settled:
            self._change_model(self._newer_model)
            self._newer_model = None
        self._tidy_if_due(now)
        board.loop_moment = now

    def _handle(self, event: Event) -> None:
        recorder = self._recorder
        if isinstance(event, Delivery):
            recorder.take(event)
        elif isinstance(event, Failed):
            raise event.error
        elif isinstance(event, NewModel):
            self._newer_model = event.served
        elif event.protocol != self._board.link.source:
            return
        elif isinstance(event, Heard):
            recorder.watermark.hear(event)
        elif isinstance(event, Interrupted):
            recorder.forget_values()
        else:
            recorder.watermark.restart(time.monotonic() if isinstance(event, Connected) else math.inf)

    def _close_rows(self, estimation: Estimation, now: float) -> None:
        recorder = self._recorder
        watermark = recorder.watermark
        pending = estimation.rows.pending
        earlier = watermark.time
        if len(pending) > CONNECT.max_pending_readings:
            count = estimation.close_rows(max(watermark.time, pending.middle), 0.0)
        elif watermark.advance(now):
            knows_silence = self._board.link.source == "opcua" and recorder.is_settled
            silent_until = recorder.clock.time_at(watermark.heard) if recorder.clock and knows_silence else -math.inf
            count = estimation.close_rows(watermark.time, watermark.quiet, silent_until)
        else:
            return
        if watermark.time > earlier:
            self._closed = now
        if count and self._outbox and self._outbox.latest:
            self._board.closings.append(
                (self._outbox.latest.time, watermark.ended if watermark.time > earlier else now)
            )
            self._announce(estimation, count)

    def _announce(self, estimation: Estimation, count: int) -> None:
        board = self._board
        board.row_moment = time.monotonic()
        for connection in self._connections.values():
            connection.publish()
        board.counts["rows"] += count
        if estimation.sensor.alarms and not board.alarms:
            log.warning("%s", " ".join(estimation.sensor.alarms))
        board.alarms = estimation.sensor.alarms
        if board.row_moment - self._instruments_shown >= CONNECT.instruments_interval:
            self._show_instruments(estimation)
        if self._show and self._outbox:
            for estimate in self._outbox.recent()[-count:]:
                self._show(estimate)

    def _start_estimation(self, served: Served) -> Estimation:
        assert self._outbox and self._models
        estimation = Estimation(served, self._folder, self._journal, self._outbox)
        self._models.keep_copy(served)
        self._board.served = served
        self._board.alarms = estimation.sensor.alarms
        self._show_instruments(estimation)
        return estimation

    def _show_instruments(self, estimation: Estimation) -> None:
        self._board.instruments = estimation.sensor.stream.engine.instrument_errors()
        self._instruments_shown = time.monotonic()

    def _change_model(self, served: Served) -> None:
        present = self._recorder.estimation
        assert present and self._models
        if served.fingerprint == present.served.fingerprint:
            present.served = self._board.served = served
            return
        present.save()
        estimation = self._start_estimation(served)
        estimation.save()
        self._recorder.follow(estimation)
        log.warning("model: %s has taken over.", served.version)

    def _tidy_if_due(self, now: float) -> None:
        if now - self._saved >= CONNECT.checkpoint_interval or self._folder.newest_files != self._files:
            self._tidy(now)

    def _tidy(self, now: float) -> None:
        """The checkpoint comes first, so that no file goes which a start would need."""
        self._journal.commit()
        if self._recorder.estimation:
            self._recorder.estimation.save()
        self._folder.make_room()
        self._saved = now
        self._files = self._folder.newest_files

    def _moment_of_last_row(self) -> float:
        paths = self._folder.estimates.paths()
        return time.monotonic() - max(time.time() - paths[-1].stat().st_mtime, 0) if paths else -math.inf

    def _open_cursor(self, protocol: Protocol) -> Cursor | None:
        path = self._folder.state / f"{protocol}.sent"
        if self._board.is_dry_run or not self._board.link.writes_to(protocol):
            path.unlink(missing_ok=True)  # a tag that is added later gets no old rows
            return None
        return Cursor(path, self._outbox.latest if self._outbox else None)

    def _connect(self, protocol: Protocol, cursor: Cursor | None) -> Connection:
        identity = None if self._board.is_dry_run else self._folder.identity
        client = make_client(protocol, self._board, self._inbox, identity, self._latest_times)
        return Connection(client, self._board, self._inbox, cursor)

    def _latest_times(self) -> dict[str, float]:
        """By tag, in Unix seconds."""
        rate = self._folder.timescale.per_second if self._folder.timescale else None
        return {name: latest / rate for name, latest in dict(self._recorder.latest).items()} if rate else {}
