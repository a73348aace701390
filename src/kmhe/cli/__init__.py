"""The `kmhe` command. `arguments.py` parses the command line, and `commands.py` has a function for each command.

Nothing heavy is imported before the arguments are parsed, so that `kmhe --help` answers at once.
"""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from kmhe.cli.arguments import is_service, parse
from kmhe.cli.notes import print_notes
from kmhe.errors import KmheError
from kmhe.startup import collect_garbage_rarely, spare_address_space
from kmhe.stopping import report_stop, run_until_stopped

_BROKEN_PIPE = 141  # as a shell reports SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. An error that a user can fix prints one line, with no traceback."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if argv is None:  # a process of its own, and not a call from a program
        collect_garbage_rarely()
        spare_address_space()
        return run_until_stopped(lambda: _run(arguments), is_service(arguments))
    try:
        return _run(arguments)
    except KeyboardInterrupt:
        return report_stop()


def _run(arguments: Namespace) -> int:
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # a column name must not crash a console with a narrow encoding
    try:
        from kmhe.cli import commands

        with print_notes():
            getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except KmheError as error:
        return _fail(str(error))
    except BrokenPipeError:
        # Python flushes once more on exit, which would print a traceback of its own.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _fail("standard output was closed before the end.", _BROKEN_PIPE)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
    except MemoryError:
        return _fail("out of memory. Use fewer rows or columns, or a shorter horizon.")
    return 0


def _fail(message: str, status: int = 1) -> int:
    print("kmhe: error:", " ".join(message.splitlines()), file=sys.stderr)
    return status
