"""Compiled functions that Python calls. They are cached on disk wherever a folder can be written."""

import contextlib
import gc
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core.compiler import Compiler

from kmhe.jit.helpers import ARITHMETIC, Function
from kmhe.jit.linking import EntryLibrary

_SHARED = (Path(__file__).parent, Path(__file__).parent.with_name("mhe"))  # what compiled code in any folder uses
_NOTICE = "kmhe: compiling for this machine, which takes some seconds."


@cache
def _say_once(text: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):  # A closed stream must not stop an estimator.
            print(text, file=sys.stderr, flush=True)


class _Compiler(Compiler):
    """Numba makes one only when the cache has no answer."""

    notice = f"{_NOTICE} Later runs start at once."

    def compile_extra(self, func: Any) -> Any:
        _say_once(self.notice)
        self.state.library = EntryLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()  # Searching the compiler's many objects for cycles would take a quarter of the time.
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()


class _UncachedCompiler(_Compiler):
    notice = f"{_NOTICE} To do so only once, set NUMBA_CACHE_DIR to a folder that can be written."


@cache
def _digest(folder: Path) -> str:
    sources = sorted({path for place in (folder, *_SHARED) for path in place.rglob("*.py")})
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def compiled(function: Function) -> Function:
    return _entry(function, nogil=True)


def compiled_holding_gil(function: Function) -> Function:
    """For calls so short that letting other threads run would be felt."""
    return _entry(function, nogil=False)


def _entry(function: Function, *, nogil: bool) -> Function:
    # Numba misses a change to a callee in another file, so the cache's name depends on whole folders.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    options: dict[str, Any] = ARITHMETIC | {"nogil": nogil, "no_cfunc_wrapper": True, "_nrt": True}
    try:
        return cast(Function, numba.njit(cache=True, pipeline_class=_Compiler, **options)(function))
    except RuntimeError:  # A read-only install with no home folder.
        return cast(Function, numba.njit(pipeline_class=_UncachedCompiler, **options)(function))


def unchecked(entry: Any, *arguments: object) -> Callable[..., Any]:
    """The entry without numba's check of argument types, which the caller must then keep as they are here."""
    return entry.compile(tuple(map(numba.typeof, arguments)))
