"""The one exception that users are meant to see."""

import logging
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class KmheError(ValueError):
    """Bad input or set-up. The message names the file, the place and the fix."""


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Wrap optional imports, so that a missing package names the extra that brings it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise KmheError(
            f"{purpose} needs the package '{error.name}', which comes with the extra kmhe[{extra}]. "
            f"Run: {install_command(extra)}"
        ) from None


def install_command(extra: str) -> str:
    """It works in any folder: this Python's pip finds kmhe installed, and fetches only what the extra adds."""
    return shlex.join([sys.executable, "-m", "pip", "install", f"kmhe[{extra}]"])


def warn(message: str) -> None:
    """For a fault that the work outlives."""
    print(f"kmhe: warning: {message}", file=sys.stderr, flush=True)


@contextmanager
def notes_hidden() -> Iterator[None]:
    """Around work on a made-up table, whose notes would only puzzle."""
    logger = logging.getLogger("kmhe")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def exit_status(work: Callable[[], None], purpose: str) -> int:
    """Run a command of the pipeline, and end it without a traceback."""
    try:
        with needs_extra("pipeline", purpose):
            work()
    except (KmheError, OSError) as error:
        print(f"kmhe: error: {error}", file=sys.stderr)
        return 1
    return 0
