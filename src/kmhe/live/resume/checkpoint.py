"""The state file of `kmhe estimate --resume`: its content and its stored keys."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kmhe.arrays import Array
from kmhe.live.progress import Progress
from kmhe.live.resume.state_checks import check_arrays, check_labs, check_progress
from kmhe.records.tail import Tail
from kmhe.storage.archive import NONSENSE, add_prefix, damaged, read_archive, select_prefix, write_archive
from kmhe.storage.keys import JsonCodec

KIND = "state"
VERSION = 3


@dataclass
class Output:
    """The output file as the last call left it. All is empty after a call that wrote to standard output."""

    path: str = ""  # relative to the state file, so that their folder can be moved
    digest: str = ""  # SHA-256
    columns: list[str] = field(default_factory=list)
    rows: int = 0


_HEADER = JsonCodec(
    {
        Progress: {
            "columns": "signals",
            "history": "all_rows",
            "table": "last_table",
            "opening": "opening_digest",
            "path": "table_path",
            "newest": "newest_digest",
            "time": "newest_time",
            "time_kind": "time_kind",
            "time_order": "date_order",
            "unfinished": "unfinished_row",
            # Since version 2:
            "run_span": "run_span",
            "run_ends": "run_ends",
            "batches": "batches",
            "tail": "tail",
            "codes": "quality_counts",
            "untimed": "ignores_time",
            "unzoned": "ignores_zones",
            # Since version 3:
            "schemes": "quality_schemes",
        },
        Tail: {
            "pieces": "pieces",
            "waiting": "waiting",
            "done": "done",
            "finished": "finished",
            "doubtful": "doubtful",
            "strays": "strays",
        },
        Output: {"path": "path", "digest": "digest", "columns": "columns", "rows": "rows"},
    }
)


@dataclass
class Checkpoint:
    """All that the next call needs. The last four fields are empty or 0 in a file of version 1."""

    model: str  # its fingerprint
    states: list[str]
    sample_clock: list[float]  # of the sampler: periods since the last sample, since the last reading, and its drift
    progress: Progress
    output: Output
    latest: Array  # the latest estimate: the states, then their standard deviations
    engine: dict[str, np.ndarray]  # Engine.snapshot
    stream: dict[str, np.ndarray]  # Stream.snapshot
    lab_header: dict[str, Any]  # LabScheduler.snapshot, as is the next
    lab_arrays: dict[str, np.ndarray]
    flagged_count: int  # of all rows so far, those whose status is not "ok"

    def save(self, path: Path) -> None:
        header = {
            "model": self.model,
            "states": self.states,
            "pacer": self.sample_clock,
            "seen": _HEADER.encode(self.progress),
            "output": _HEADER.encode(self.output),
            "labs": self.lab_header,
            "flagged": self.flagged_count,
        }
        arrays = {
            "latest": self.latest,
            **add_prefix("estimator.", self.engine),
            **add_prefix("stream.", self.stream),
            **add_prefix("desk.", self.lab_arrays),
        }
        write_archive(path, KIND, VERSION, header | {"digest": _digest(header, arrays)}, arrays)

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        header, arrays = read_archive(path, KIND, VERSION)
        try:
            if "digest" in header and header["digest"] != _digest(header, arrays):
                raise ValueError("it has been changed since kmhe wrote it")
            progress = _HEADER.decode(Progress, header["seen"], "seen")
            if header["version"] == 1 and progress.row_count:
                progress.ignores_time = progress.newest_time is None
                progress.ignores_zones = progress.time_kind == "local"
            checkpoint = cls(
                model=_HEADER.decode(str, header["model"], "model"),
                states=_HEADER.decode(list[str], header["states"], "states"),
                sample_clock=_HEADER.decode(list[float], header["pacer"], "pacer"),
                progress=progress,
                output=_HEADER.decode(Output, header["output"], "output"),
                latest=arrays["latest"],
                engine=select_prefix("estimator.", arrays),
                stream=select_prefix("stream.", arrays),
                lab_header=_HEADER.decode(dict[str, Any], header.get("labs", {}), "labs"),
                lab_arrays=select_prefix("desk.", arrays),
                flagged_count=_HEADER.decode(int, header.get("flagged", 0), "flagged"),
            )
            if "digest" not in header:
                check_progress(progress, checkpoint.sample_clock)
                check_arrays(checkpoint.latest, checkpoint.engine, checkpoint.stream, len(checkpoint.states))
                check_labs(checkpoint.lab_header, checkpoint.lab_arrays, len(checkpoint.states))
        except NONSENSE as error:
            raise damaged(path, KIND, error) from None
        return checkpoint


def _digest(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    """Of the whole content. A zip archive's own checksums pass a file that another program has edited."""
    content = {key: value for key, value in header.items() if key not in ("kind", "version", "digest")}
    digest = hashlib.sha256(json.dumps(content).encode())
    for name in sorted(arrays):
        array = np.asarray(arrays[name])
        digest.update(repr((name, array.shape, array.dtype.str)).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
