"""Tell work that goes on from work that was killed: its process holds a file lock, which any death releases."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def alive(folder: Path, name: str) -> Iterator[None]:
    """A kill leaves the file behind, for `abandoned` to find."""
    path = folder / f"{name}.lock"
    with ExitStack() as stack:
        with suppress(OSError):  # a folder that cannot be written is no reason to stop the work
            stack.enter_context(FileLock(path, timeout=5))
            stack.callback(forget, folder, name)
        yield


def is_alive(folder: Path, name: str) -> bool:
    path = folder / f"{name}.lock"
    if not path.exists():
        return False
    try:
        with FileLock(path, timeout=0):
            return False
    except (Timeout, OSError):  # another user's file tells nothing
        return True


def abandoned(folder: Path) -> list[str]:
    return [path.stem for path in sorted(folder.glob("*.lock")) if not is_alive(folder, path.stem)]


def forget(folder: Path, name: str) -> None:
    with suppress(OSError):
        (folder / f"{name}.lock").unlink()
