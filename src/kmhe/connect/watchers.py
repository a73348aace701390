"""The threads that look for a new model and for new lab results. Both may take long, which the loop must not."""

import threading
import time
from collections.abc import Callable

from kmhe.connect.board import Board
from kmhe.connect.events import Delivery, Failed, Inbox, NewModel
from kmhe.connect.lab_file import LabFile
from kmhe.connect.models import ModelSource
from kmhe.connect.settings import CONNECT
from kmhe.errors import KmheError


class Watcher(threading.Thread):
    """Calls `look` again and again. An error that a user can mend stands on the board under `key` until it is gone."""

    def __init__(self, key: str, look: Callable[[], None], interval: float, board: Board, inbox: Inbox) -> None:
        super().__init__(name=key, daemon=True)
        self._look = look
        self._interval = interval
        self._board = board
        self._inbox = inbox
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._look()
                self._board.report(self.name, None)
            except (KmheError, OSError) as error:
                self._board.report(self.name, str(error))
            except Exception as error:
                self._inbox.put(Failed(error))
            self._stopping.wait(self._interval)


def make_watchers(board: Board, inbox: Inbox, models: ModelSource | None) -> list[Watcher]:
    if models is None:
        return []

    def look_for_model() -> None:
        assert board.served
        if newer := models.newer_than(board.served):
            inbox.put(NewModel(newer))

    watchers = [Watcher("model", look_for_model, CONNECT.model_interval, board, inbox)]
    if board.link.labs.file:
        lab_file = LabFile(board.link)

        def look_for_results() -> None:
            assert board.served
            if results := lab_file.read_if_changed(board.served):
                inbox.put(Delivery(results, time.monotonic()))

        watchers.append(Watcher("labs.file", look_for_results, CONNECT.lab_file_interval, board, inbox))
    return watchers
