"""How a command ends on Ctrl-C or SIGTERM: it tidies up, says so, and exits as a shell would report the signal.

Both signals raise `KeyboardInterrupt`. But libraries install handlers of their own, swallow the exception or wait for
work that never ends. So a thread also hears of each signal, and ends a process that has not stopped in time.
"""

import ctypes
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_SECONDS_TO_TIDY_UP = 20.0  # less than the 30 s after which SLURM and Kubernetes kill
_SECONDS_TO_EXIT = 3.0  # after tidying up; Python would wait for threads whose work nobody needs any more
_SECONDS_TO_REPEAT = 0.2  # until an interrupt that was swallowed is raised again
_SECONDS_TO_HEAR = 0.05  # the thread may hear of a signal after the main thread has
_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>
_MESSAGES: dict[int, str] = {signal.SIGINT: "interrupted.", signal.SIGTERM: "stopped by SIGTERM."}
_signal_heard = threading.Event()


def run_until_stopped(command: Callable[[], int], is_service: bool = False) -> int:
    """The command's exit status, or 128 plus the number of the signal that stopped it. It takes over the process.

    For a service, a signal is the usual end, and gives 0.
    """
    stop = _Stop()
    try:
        stop.listen()
        status = command()
        if stop.number is None:
            return status
    except BaseException as error:
        # An interrupt can come out of a library as any error.
        if stop.number is None and not isinstance(error, KeyboardInterrupt):
            raise
    return stop.finish(is_service)


def raise_if_stopped() -> None:
    """Call this before reporting an error, which may be an interrupt that a library has disguised."""
    if _signal_heard.wait(_SECONDS_TO_HEAR):
        raise KeyboardInterrupt from None


def report_stop(number: int = signal.SIGINT) -> int:
    """Say which signal ended the command, and return the exit status."""
    with suppress(OSError, ValueError):
        print(f"kmhe: error: {_MESSAGES[number]}", file=sys.stderr, flush=True)
    return 128 + number


def end_with_parent() -> None:
    """Ask for SIGTERM when the parent process dies. Only Linux offers that."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


class _Stop:
    def __init__(self) -> None:
        self.number: int | None = None  # of the first signal
        self._is_raised = False
        self._reader, self._writer = socket.socketpair()
        self._usual_hook = sys.unraisablehook

    def listen(self) -> None:
        self._writer.setblocking(False)
        signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        threading.Thread(target=self._enforce, daemon=True).start()
        sys.unraisablehook = self._raise_again
        if sys.platform != "win32":
            signal.signal(signal.SIGURG, lambda *_: None)
        for number in _MESSAGES:
            if signal.getsignal(number) is not signal.SIG_IGN:  # as for a job in the background of a script
                signal.signal(number, self._interrupt)

    def finish(self, is_service: bool) -> int:
        self._is_raised = True
        status = 0 if is_service else report_stop(self.number or signal.SIGINT)
        _call_later(_SECONDS_TO_EXIT, os._exit, status)
        return status

    def _interrupt(self, number: int, _: object) -> None:
        """Only once: `make` passes on a signal that its whole group got, and the second would cut the tidying short."""
        self.number = self.number or number
        if not self._is_raised:
            self._is_raised = True
            raise KeyboardInterrupt

    def _raise_again(self, unraisable: Any) -> None:
        """Python drops an exception in a destructor, or in a callback from C such as numba's compiler has."""
        if self.number is None:
            self._usual_hook(unraisable)
        elif isinstance(unraisable.exc_value, KeyboardInterrupt):
            _call_later(_SECONDS_TO_REPEAT, self._repeat, self.number)

    def _repeat(self, number: int) -> None:
        self._is_raised = False
        os.kill(os.getpid(), number)

    def _enforce(self) -> None:
        number = 0
        while number not in _MESSAGES:
            number = self._reader.recv(1)[0]
        self.number = self.number or number
        _signal_heard.set()
        deadline = time.monotonic() + _SECONDS_TO_TIDY_UP
        while time.monotonic() < deadline:
            time.sleep(_SECONDS_TO_REPEAT)
            if not self._is_raised and sys.platform != "win32":
                # A main thread that waits for a lock sleeps on if another thread got the signal, or if a library has
                # asked for waits to be resumed. Any other signal wakes it, and it then runs the handler.
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)
        os._exit(report_stop(self.number))


def _call_later(seconds: float, function: Callable[[int], None], argument: int) -> None:
    timer = threading.Timer(seconds, function, [argument])
    timer.daemon = True
    timer.start()
