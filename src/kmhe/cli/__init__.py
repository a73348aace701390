"""The `kmhe` command."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from kmhe.cli.arguments import parse
from kmhe.errors import KmheError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. What a user can mend is one line on standard error."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if argv is None:
        # Collecting garbage among the objects that imports make, and again on exit, takes a third of a short run.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # a column name must not crash a console with a narrow encoding
    try:
        from kmhe.cli import commands

        with _notes_on_stderr():
            getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except KmheError as error:
        return _fail(str(error), 1)
    except BrokenPipeError:
        # Python flushes once more on exit, which would print a traceback of its own.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _fail("standard output was closed before the end.", 141)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.", 1)
    except MemoryError:
        return _fail("out of memory. Use fewer rows or columns, or a shorter horizon.", 1)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    return 0


def _fail(message: str, status: int) -> int:
    print("kmhe: error:", " ".join(message.splitlines()), file=sys.stderr)
    return status


@contextmanager
def _notes_on_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("kmhe"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("kmhe: note: %(message)s"))
    logger.addHandler(handler)
    propagate, logger.propagate = logger.propagate, False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate
