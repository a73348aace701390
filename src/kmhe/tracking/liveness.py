"""Tell work that goes on from work that was killed: its process holds a file lock, which any death releases."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from kmhe.tracking.settings import TRACKING


@contextmanager
def mark_alive(folder: Path, name: str) -> Iterator[None]:
    """Hold the lock NAME.lock during the block. A kill leaves its file behind, for `find_abandoned` to find."""
    path = folder / f"{name}.lock"
    with ExitStack() as stack:
        with suppress(OSError):  # a folder that cannot be written is no reason to stop the work
            stack.enter_context(FileLock(path, timeout=TRACKING.liveness_lock_timeout))
            stack.callback(forget, folder, name)
        yield


def is_alive(folder: Path, name: str) -> bool:
    path = folder / f"{name}.lock"
    if not path.exists():
        return False
    try:
        with FileLock(path, timeout=0):
            return False
    except (Timeout, OSError):  # held, or another user's file that cannot be tested
        return True


def find_abandoned(folder: Path) -> list[str]:
    """The names of the work that was killed."""
    return [path.stem for path in sorted(folder.glob("*.lock")) if not is_alive(folder, path.stem)]


def forget(folder: Path, name: str) -> None:
    """Remove the lock's file."""
    with suppress(OSError):
        (folder / f"{name}.lock").unlink()
