"""The decorators that mark compiled functions, and the names under which entries are cached."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from kmhe.jit.arithmetic import ARITHMETIC, EXACT_ARITHMETIC
from kmhe.jit.cache import guard_cache
from kmhe.jit.notice import announce_compiling
from kmhe.jit.selection import backend

Function = TypeVar("Function", bound=Callable[..., Any])

_SHARED_FOLDERS = (Path(__file__).parent, Path(__file__).parent.with_name("mhe"))  # Any compiled code may use these.


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, on its first call. Other threads can run during a call."""
    return _entry(function, ARITHMETIC, nogil=True)


def compiled_holding_gil(function: Function) -> Function:
    """The same, for calls so short that releasing Python's global interpreter lock would slow them."""
    return _entry(function, ARITHMETIC, nogil=False)


def compiled_exactly(function: Function) -> Function:
    """Like `compiled`, for results that are hashed: they are the same to the last bit, however they were compiled."""
    return _entry(function, EXACT_ARITHMETIC, nogil=True)


def compiled_in_place(function: Function) -> Function:
    """Let compiled code call this function, with positional arguments. For Python it stays an ordinary function.

    It can take views of arrays, but can neither make an array nor return one.
    """
    backend.register_helper(function)
    return function


def unchecked(entry: Any, *arguments: object) -> Callable[..., Any]:
    """The entry, if possible without numba's check of argument types. The caller must keep them as they are here."""
    return backend.unchecked(entry, arguments)


def _entry(function: Function, arithmetic: dict[str, Any], *, nogil: bool) -> Function:
    # Numba names the cached file after the function. It would miss a change of backend, or of a helper in another file.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    options: dict[str, Any] = arithmetic | backend.ENTRY_OPTIONS | {"nogil": nogil}
    is_cached = True
    try:
        entry = numba.njit(**options)(function)
        backend.enable_caching(entry)
        guard_cache(entry)
    except (RuntimeError, OSError):  # A read-only install with no home folder, or another user's damaged cache.
        entry = numba.njit(**options)(function)
        is_cached = False
    announce_compiling(entry, is_cached=is_cached)
    return cast(Function, entry)


@cache
def _digest(folder: Path) -> str:
    """Of the backend's name, and of the source that an entry in this folder can use."""
    checksum = zlib.crc32(backend.__name__.encode())
    for place in (folder, *_SHARED_FOLDERS):
        for path in sorted(place.rglob("*.py")):
            checksum = zlib.crc32(path.read_bytes(), checksum)
    return f"{checksum:08x}"
