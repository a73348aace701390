"""While an entry compiles: tell the user why there is a wait, and pause the garbage collector."""

import contextlib
import gc
import sys
from functools import cache
from typing import Any

from numba.core import event  # numba's documented event API

_COMPILING = "kmhe: compiling for this machine, which takes some seconds."
_IF_CACHED = "Later runs start at once."
_IF_NOT_CACHED = "To do so only once, set NUMBA_CACHE_DIR to a folder that can be written."


class _CompileListener(event.Listener):
    """Numba calls it for any function that the cache does not have, kmhe's or not, and from one thread at a time."""

    def __init__(self) -> None:
        self.notices: dict[object, str] = {}  # by entry
        self._was_collecting: list[bool] = []  # a stack, since an entry may call another

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] in self.notices:
            _say_once(self.notices[started.data["dispatcher"]])
            self._was_collecting.append(gc.isenabled())
            gc.disable()  # Searching the compiler's many objects for cycles would take a quarter of the time.

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] in self.notices:
            was_collecting = self._was_collecting.pop()
            if was_collecting:
                gc.enable()


_LISTENER = _CompileListener()
event.register("numba:compile", _LISTENER)


def announce_compiling(entry: object, *, is_cached: bool) -> None:
    _LISTENER.notices[entry] = f"{_COMPILING} {_IF_CACHED if is_cached else _IF_NOT_CACHED}"


@cache
def _say_once(text: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):  # A closed stream must not stop an estimator.
            print(text, file=sys.stderr, flush=True)
