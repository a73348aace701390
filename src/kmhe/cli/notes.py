"""Where the notes go that kmhe logs while a command runs."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger("kmhe")


class _ListHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.notes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())


@contextmanager
def _use_handler(handler: logging.Handler) -> Iterator[None]:
    """Add `handler`, and keep the notes from the root logger, which might print them a second time."""
    propagate = _log.propagate
    _log.propagate = False
    _log.addHandler(handler)
    try:
        yield
    finally:
        _log.removeHandler(handler)
        _log.propagate = propagate


@contextmanager
def print_notes() -> Iterator[None]:
    """Print the notes of the block on standard error."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("kmhe: note: %(message)s"))
    with _use_handler(handler):
        yield


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Yield a list that fills with the notes of the block, so that a report can repeat them."""
    handler = _ListHandler()
    with _use_handler(handler):
        yield handler.notes
