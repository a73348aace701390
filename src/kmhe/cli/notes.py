"""Where the notes go that kmhe logs while a command runs."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger("kmhe")


class _Keeper(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.notes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())


@contextmanager
def _handled_by(handler: logging.Handler) -> Iterator[None]:
    _log.addHandler(handler)
    propagate, _log.propagate = _log.propagate, False
    try:
        yield
    finally:
        _log.removeHandler(handler)
        _log.propagate = propagate


@contextmanager
def notes_on_stderr() -> Iterator[None]:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("kmhe: note: %(message)s"))
    with _handled_by(handler):
        yield


@contextmanager
def notes_kept() -> Iterator[list[str]]:
    """For a report to repeat them."""
    with _handled_by(keeper := _Keeper()):
        yield keeper.notes
