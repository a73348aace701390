"""Run a command, and end it and all its children when standard input closes.

The parent holds the other end of that pipe, so even a parent killed with SIGKILL leaves no server behind.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

from kmhe.flows.settings import SERVING
from kmhe.stopping import end_with_parent


def main(command: list[str]) -> int:
    # If the supervisor is killed, no server may stay on the port that the next start needs.
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, preexec_fn=end_with_parent)

    def kill_group() -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)

    def stop_when_input_closes() -> None:
        os.read(sys.stdin.fileno(), 1)
        child.terminate()
        time.sleep(SERVING.shutdown_allowance)
        kill_group()

    threading.Thread(target=stop_when_input_closes, daemon=True).start()
    status = child.wait()
    kill_group()
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
