"""Note in a model which record it was fitted on, and find those rows again.

The model keeps short hashes, its *marks*, of some evenly spaced lab rows. They reveal no value.
"""

import base64
import hashlib
import math
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from kmhe.online.provenance import LabMarks, Provenance
from kmhe.records.record import Episode, Record, join_episodes
from kmhe.records.zoning import DATE_KINDS

_MOST_MARKS = 256
_MARK_BYTES = 6  # part of the model file's format


def with_record(provenance: Provenance, record: Record) -> Provenance:
    whole = join_episodes(record.episodes)
    lab_rows = np.flatnonzero(whole.labelled)
    stride = max(math.ceil(len(lab_rows) / _MOST_MARKS), 1)
    marks = _hashes(whole, np.union1d(lab_rows[::stride], lab_rows[-1:]))
    return replace(
        provenance,
        kmhe=version("kmhe"),
        rows=whole.rows,
        episodes=len(record.episodes),
        data_sha256=rows_digest(whole)[:16],
        lab_marks=LabMarks(stride, base64.b64encode(b"".join(marks)).decode()),
        last_lab_time=last_lab_time(record),
    )


def rows_digest(whole: Episode) -> str:
    return hashlib.sha256(np.hstack(whole).tobytes()).hexdigest()


def last_lab_time(record: Record) -> float | None:
    """The date of the newest row with a lab value. None where times are plain numbers, which may start again."""
    stamps = record.stamps
    if stamps is None or stamps.kind not in DATE_KINDS:
        return None
    times = stamps.values[join_episodes(record.episodes).labelled]
    return float(times.max()) if len(times) else None


def rows_seen(marks: LabMarks, whole: Episode) -> np.ndarray:
    """Which rows may have been fitted on. `whole` has the model's columns, in its order.

    They are all from the first mark that is found to the last, and on to where the neighbouring marks would be.
    """
    packed = base64.b64decode(marks.hashes)
    stored = [packed[at : at + _MARK_BYTES] for at in range(0, len(packed), _MARK_BYTES)]
    known = set(stored)
    lab_rows = np.flatnonzero(whole.labelled)
    hashes = _hashes(whole, lab_rows)
    found = [number for number, digest in enumerate(hashes) if digest in known]
    seen = np.zeros(whole.rows, bool)
    if not found:
        return seen
    first = found[0]
    if hashes[first] != stored[0]:
        first = max(first - marks.stride, 0)
    last = found[-1]
    if hashes[last] != stored[-1]:
        last = min(last + marks.stride, len(lab_rows) - 1)
    seen[lab_rows[first] : lab_rows[last] + 1] = True
    return seen


def _hashes(whole: Episode, rows: np.ndarray) -> list[bytes]:
    """Of each row with the one before it, since coarse readings repeat. Single precision outlives a trip as text."""
    with np.errstate(over="ignore"):
        values = np.nan_to_num(np.hstack(whole).astype("<f4"), nan=np.inf) + np.float32(0)  # one NaN, and one zero
    return [hashlib.sha256(values[max(row - 1, 0) : row + 1].tobytes()).digest()[:_MARK_BYTES] for row in rows]
