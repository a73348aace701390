"""Replace the output and the state file as one, so that a crash at any moment loses and repeats no row.

1. The new output is written to a scratch file.
2. The new state is staged as NAME.next, with the digest of that output.
3. The scratch file replaces the output. This is the commit point.
4. NAME.next replaces the state file.

A call that finds NAME.next compares that digest with the output's, and so knows whether step 3 took place.
"""

import glob
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from kmhe.errors import KmheError
from kmhe.files import atomic_path
from kmhe.live.resume.checkpoint import Checkpoint
from kmhe.live.settings import LIVE


@contextmanager
def lock_checkpoint(state: Path) -> Iterator[Checkpoint | None]:
    """Lock the state file, recover from an interrupted commit, and yield the checkpoint if there is one."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        try:
            state.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(state.with_name(state.name + ".lock"), timeout=LIVE.lock_seconds))
        except Timeout:
            raise KmheError(f"{state}: another kmhe estimate is still using it. Try again when that ends.") from None
        except OSError as error:
            raise KmheError(f"{state}: cannot be written ({error.strerror or error}). Choose another path.") from None
        _recover(state)
        yield Checkpoint.load(state) if state.exists() else None


def commit(state: Path, out: Path, write: Callable[[IO[bytes]], Checkpoint]) -> None:
    """Take the four steps. `write` writes the new output to the handle, and returns the new state."""
    staged = _staged_path(state)
    for path in (out, state, staged):
        _remove_scratch_files(path)
    with atomic_path(out) as scratch:
        with scratch.open("wb") as handle:
            checkpoint = write(handle)
        checkpoint.output.path = relative_path(out, state)
        checkpoint.output.digest = file_digest(scratch) or ""
        checkpoint.save(staged)
    staged.replace(state)


def file_digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def relative_path(path: Path, state: Path) -> str:
    """`path` from the folder of the state file."""
    try:
        return os.path.relpath(path.resolve(), state.resolve().parent)
    except ValueError:  # another drive
        return str(path.resolve())


def _staged_path(state: Path) -> Path:
    return state.with_name(state.name + ".next")


def _recover(state: Path) -> None:
    staged = _staged_path(state)
    if not staged.exists():
        return
    output = Checkpoint.load(staged).output
    if file_digest(state.resolve().parent / output.path) == output.digest:
        staged.replace(state)
    else:
        staged.unlink()


def _remove_scratch_files(path: Path) -> None:
    """Remove what `atomic_path` left beside `path` in a process that was killed."""
    random_part = "[0-9a-f]" * 8
    for leftover in path.parent.glob(f".{glob.escape(path.stem)}.{random_part}.tmp{glob.escape(path.suffix)}"):
        leftover.unlink()
