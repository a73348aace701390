"""Note in a model which record it was fitted on, and find those rows again."""

import base64
import hashlib
import math
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from kmhe.online.provenance import LabMarks, Provenance
from kmhe.records.record import Episode, Record, joined

_MOST_MARKS, _MARK_BYTES = 256, 6


def with_record(provenance: Provenance, record: Record) -> Provenance:
    whole, episodes = joined(record.episodes), len(record.episodes)
    digest = hashlib.sha256(np.hstack(whole).tobytes()).hexdigest()[:16]
    labs = np.flatnonzero(whole.labelled)
    stride = max(math.ceil(len(labs) / _MOST_MARKS), 1)
    marked = np.union1d(labs[::stride], labs[-1:])
    marks = LabMarks(stride, base64.b64encode(b"".join(_hashes(whole, marked))).decode())
    return replace(
        provenance, kmhe=version("kmhe"), rows=whole.rows, episodes=episodes, data_sha256=digest, lab_marks=marks
    )


def rows_seen(marks: LabMarks, whole: Episode) -> np.ndarray:
    """Which rows may have been fitted on. `whole` has the model's columns, in its order.

    They are all from the first mark that is found to the last, and on to where the neighbouring marks would be.
    """
    stored, labs = base64.b64decode(marks.hashes), np.flatnonzero(whole.labelled)
    hashes = [stored[at : at + _MARK_BYTES] for at in range(0, len(stored), _MARK_BYTES)]
    known, here, seen = set(hashes), _hashes(whole, labs), np.zeros(whole.rows, bool)
    if found := [number for number, digest in enumerate(here) if digest in known]:
        first = found[0] - (0 if here[found[0]] == hashes[0] else marks.stride)
        last = found[-1] + (0 if here[found[-1]] == hashes[-1] else marks.stride)
        seen[labs[max(first, 0)] : labs[min(last, len(labs) - 1)] + 1] = True
    return seen


def _hashes(whole: Episode, rows: np.ndarray) -> list[bytes]:
    """Of each row with the one before it, since coarse readings repeat. Single precision outlives a trip as text."""
    with np.errstate(over="ignore"):
        values = np.nan_to_num(np.hstack(whole).astype("<f4"), nan=np.inf) + np.float32(0)  # one NaN, and one zero
    return [hashlib.sha256(values[max(row - 1, 0) : row + 1].tobytes()).digest()[:_MARK_BYTES] for row in rows]
