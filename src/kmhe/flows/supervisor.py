"""Run a command, and end it and all its children when standard input closes.

The parent holds the other end of that pipe, so even a parent killed with SIGKILL leaves no server behind.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

_GRACE_SECONDS = 20
_PR_SET_PDEATHSIG = 1


def _end_with_parent() -> None:
    """Or else a killed supervisor would leave a server on the port that the next start needs."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def main(command: list[str]) -> int:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, preexec_fn=_end_with_parent)

    def end_all() -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        child.terminate()
        time.sleep(_GRACE_SECONDS)
        end_all()

    threading.Thread(target=watch, daemon=True).start()
    status = child.wait()
    end_all()
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
