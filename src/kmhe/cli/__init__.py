"""The `kmhe` command."""

import os
import sys
from collections.abc import Sequence

from kmhe.cli.arguments import parse
from kmhe.cli.notes import notes_on_stderr
from kmhe.errors import KmheError
from kmhe.startup import collect_garbage_rarely


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. What a user can mend is one line on standard error."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if argv is None:
        collect_garbage_rarely()
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # a column name must not crash a console with a narrow encoding
    try:
        from kmhe.cli import commands

        with notes_on_stderr():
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
