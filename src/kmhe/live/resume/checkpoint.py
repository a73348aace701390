"""The state file of `kmhe estimate --resume`, and how it moves on together with the output."""

import glob
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from kmhe.errors import KmheError
from kmhe.files import atomic_path
from kmhe.live.progress import Progress
from kmhe.records.gathering import Tail
from kmhe.storage.archive import damaged, read_archive, write_archive
from kmhe.storage.keys import JsonCodec

KIND, VERSION = "state", 2
LOCK_SECONDS = 60.0


@dataclass
class Output:
    path: str = ""  # relative to the state file, so that a folder can be moved
    digest: str = ""
    columns: list[str] = field(default_factory=list)
    rows: int = 0


_HEADER = JsonCodec(
    {
        Progress: {
            "columns": "columns",
            "history": "history",
            "table": "table",
            "opening": "opening",
            "path": "path",
            "newest": "newest",
            "time": "time",
            "time_kind": "time_kind",
            "time_order": "time_order",
            "unfinished": "unfinished",
            "run_span": "run_span",
            "run_ends": "run_ends",
            "batches": "batches",
            "tail": "tail",
            "codes": "codes",
            "untimed": "untimed",
            "unzoned": "unzoned",
        },
        Tail: {
            "pieces": "pieces",
            "waiting": "waiting",
            "done": "done",
            "finished": "finished",
        },
        Output: {
            "path": "path",
            "digest": "digest",
            "columns": "columns",
            "rows": "rows",
        },
    }
)


@dataclass
class Checkpoint:
    model: str
    states: list[str]
    pacer: list[float]  # the fields of SampleClock, under the name that the file has for them
    seen: Progress
    output: Output
    latest: np.ndarray
    estimator: dict[str, np.ndarray]
    # Since version 2:
    stream: dict[str, np.ndarray] = field(default_factory=dict)
    desk: dict[str, np.ndarray] = field(default_factory=dict)  # the lab results, and when each estimate was made
    labs: dict[str, Any] = field(default_factory=dict)  # the part of that which is no array
    flagged: int = 0  # of all rows, those whose status is not "ok"

    def save(self, path: Path) -> None:
        header = {
            "model": self.model,
            "states": self.states,
            "pacer": self.pacer,
            "seen": _HEADER.encode(self.seen),
            "output": _HEADER.encode(self.output),
            "labs": self.labs,
            "flagged": self.flagged,
        }
        arrays = {"latest": self.latest}
        for prefix, part in {"estimator.": self.estimator, "stream.": self.stream, "desk.": self.desk}.items():
            arrays |= {prefix + name: array for name, array in part.items()}
        write_archive(path, KIND, VERSION, header, arrays)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        header, arrays = read_archive(path, KIND, VERSION)

        def part(prefix: str) -> dict[str, np.ndarray]:
            return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

        try:
            seen = _HEADER.decode(Progress, header["seen"])
            if header["version"] == 1 and seen.history[0]:
                seen.untimed = seen.time is None
                seen.unzoned = seen.time_kind == "local"
            return cls(
                model=header["model"],
                states=header["states"],
                pacer=header["pacer"],
                seen=seen,
                output=_HEADER.decode(Output, header["output"]),
                latest=arrays["latest"],
                estimator=part("estimator."),
                stream=part("stream."),
                desk=part("desk."),
                labs=header.get("labs", {}),
                flagged=header.get("flagged", 0),
            )
        except (KeyError, TypeError) as error:
            raise damaged(path, KIND, error) from None


def digest_of(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def relative(path: Path, state: Path) -> str:
    try:
        return os.path.relpath(path.resolve(), state.resolve().parent)
    except ValueError:  # another drive
        return str(path.resolve())


def _staged(state: Path) -> Path:
    return state.with_name(state.name + ".next")


@contextmanager
def opened(state: Path) -> Iterator[Checkpoint | None]:
    """Lock the state file, settle a commit that a kill cut short, and yield the checkpoint if there is one."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        try:
            state.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(state.with_name(state.name + ".lock"), timeout=LOCK_SECONDS))
        except Timeout:
            raise KmheError(f"{state}: another kmhe estimate is still using it. Try again when that ends.") from None
        except OSError as error:
            raise KmheError(f"{state}: cannot be written ({error.strerror or error}). Choose another path.") from None
        if (staged := _staged(state)).exists():
            output = Checkpoint.load(staged).output
            if digest_of(state.resolve().parent / output.path) == output.digest:
                staged.replace(state)
            else:
                staged.unlink()
        yield Checkpoint.load(state) if state.exists() else None


def commit(state: Path, out: Path, write: Callable[[IO[bytes]], Checkpoint]) -> None:
    """Replace the output and the state file as one.

    Replacing the output is the moment that counts. The new state is staged before it, with the output's digest,
    so `opened` can tell on which side of that moment a kill fell.
    """
    for path in (out, state, _staged(state)):
        for leftover in path.parent.glob(f".{glob.escape(path.stem)}.{'[0-9a-f]' * 8}.tmp{glob.escape(path.suffix)}"):
            leftover.unlink()
    with atomic_path(out) as scratch:
        with scratch.open("wb") as handle:
            checkpoint = write(handle)
        checkpoint.output.path, checkpoint.output.digest = relative(out, state), digest_of(scratch) or ""
        checkpoint.save(_staged(state))
    _staged(state).replace(state)
