"""Numba compilation that is cached on disk wherever a folder can be written."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_SHARED = Path(__file__).with_name("mhe")  # compiled code that other folders call
# Sums may be reordered so that they vectorise; NaN keeps its meaning, since it marks a missing value.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}


@cache
def _digest(folder: Path) -> str:
    sources = sorted({*folder.glob("*.py"), *_SHARED.glob("*.py")})
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def _compile(function: Function, **options: Any) -> Function:
    # Numba misses a change to a callee in another file, so the cache's name depends on whole folders.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # A read-only install with no home folder: compile in every process.
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def compiled(function: Function) -> Function:
    return _compile(function, _nrt=True)


def compiled_in_place(function: Function) -> Function:
    """For code that allocates nothing, and that only compiled code calls.

    Counting references to its many arrays would take longer than its work, and an entry from Python is slow to compile.
    """
    return _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)
