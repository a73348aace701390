"""Child processes that end with this one, however it ends. Each runs under `kmhe.flows.supervisor`."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

_running_modules: dict["subprocess.Popen[bytes]", str] = {}


@contextmanager
def supervise(
    module: str, *arguments: str, log: IO[bytes] | None = None, **env: str
) -> Iterator["subprocess.Popen[bytes]"]:
    """Run `python -m MODULE ARGUMENTS` until the block ends. Ctrl-C does not reach it, so that things stop in order."""
    command = [sys.executable, "-m", "kmhe.flows.supervisor", sys.executable, "-m", module, *arguments]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=os.environ | env, start_new_session=True
    ) as process:
        _running_modules[process] = module
        try:
            yield process
        finally:
            del _running_modules[process]
            process.communicate()  # closes the supervisor's input, which tells it to stop


def stopped_module() -> str | None:
    """The module of a supervised process that has ended before its block, if there is one."""
    for process, module in _running_modules.items():
        if process.poll() is not None:
            return module
    return None
