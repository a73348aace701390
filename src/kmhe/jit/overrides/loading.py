"""Load an entry's machine code without setting up the compiler, which would take a fifth of a short run."""

from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class _QuickCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def enable_caching(entry: Any) -> None:
    entry._cache = _QuickCache(entry.py_func)  # noqa: SLF001
