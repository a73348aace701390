"""Keep numba from reading damaged machine code.

Numba neither syncs nor checks its cached files. After a power cut they may be empty or hold zeros, and it would fail or
crash on them at every start. So an entry's files get a checksum, their *seal*, and are deleted if they do not match it.
"""

import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import event  # numba's documented event API


class CachedFiles:
    """The files in which numba keeps one entry."""

    def __init__(self, entry: Any) -> None:
        function = entry.py_func
        qualified = function.__qualname__.replace("<", "").replace(">", "")
        self._name = f"{Path(function.__code__.co_filename).stem}.{qualified}"
        self._folder = Path(entry.stats.cache_path)
        self._seal = self._folder / f"{self._name}.seal"

    def delete_if_damaged(self) -> None:
        """Numba then compiles the entry again."""
        with suppress(OSError):  # Files with no seal are not trusted either.
            if self._seal.read_bytes() == self._checksum():
                return
        for path in self._paths():
            path.unlink(missing_ok=True)

    def seal(self) -> None:
        with suppress(OSError):  # A missing seal only costs another compilation.
            self._seal.write_bytes(self._checksum())

    def _paths(self) -> list[Path]:
        return sorted(self._folder.glob(f"{self._name}-*.nb[ic]"))

    def _checksum(self) -> bytes:
        checksum = 0
        for path in self._paths():
            checksum = zlib.crc32(path.read_bytes(), checksum)
        return b"%08x" % checksum


class _Sealer(event.Listener):
    """Numba writes an entry's files after it has compiled it, and before it lets go of its compiler's lock."""

    def __init__(self) -> None:
        self.files: dict[object, CachedFiles] = {}  # by entry
        self._unsealed: list[CachedFiles] = []

    def on_start(self, started: Any) -> None:
        pass

    def on_end(self, ended: Any) -> None:
        if ended.kind == "numba:compile":
            if files := self.files.get(ended.data["dispatcher"]):
                self._unsealed.append(files)
        elif self._unsealed:
            self._unsealed.pop().seal()


_SEALER = _Sealer()
event.register("numba:compile", _SEALER)
event.register("numba:compiler_lock", _SEALER)


def guard_cache(entry: Any) -> None:
    """Raises `OSError` if the entry has damaged files that cannot be deleted."""
    files = CachedFiles(entry)
    files.delete_if_damaged()
    _SEALER.files[entry] = files
