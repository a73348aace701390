"""Check a state file of release 0.2.0 or earlier, which has no digest to show that it is whole.

These are the parts that have no dataclass, and how sizes and indices fit together. Each function raises ValueError.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kmhe.live.progress import Progress
from kmhe.storage.keys import JsonCodec
from kmhe.tables.stamps import ORDERS

Arrays = Mapping[str, np.ndarray]

_TYPES = JsonCodec({})
_TIME_KINDS = ("number", "local", "utc", "clock", "span")
_MAX_COUNT = 2**48  # of rows or steps
_PIECE_KEYS = {"name": str, "batch": str, "kind": str, "zone": str, "times": list[list[float]], "values": list[float]}
_COUNT_KEYS = ("still", "length", "counts", "past_steps", "settled_step", "lab_flags")
_RESULT_KEYS = ("sampled", "state", "reported", "value", "side", "span", "known", "step", "acted", "batch")


def check_progress(progress: Progress, sample_clock: list[float]) -> None:
    _require(len(sample_clock) == 3, "pacer")
    _require(0 <= progress.row_count < _MAX_COUNT and 0 <= progress.last_table[0] < _MAX_COUNT, "history")
    _require(progress.time_kind in _TIME_KINDS, "time_kind")
    _require(progress.date_order in (None, *range(len(ORDERS))), "time_order")
    _require(progress.newest_time is None or len(progress.newest_time) in (1, len(ORDERS)), "time")
    _require(progress.newest_time is None or not np.isnan(progress.newest_time).all(), "time")
    digests = (progress.all_rows[1], progress.last_table[1], progress.opening_digest, progress.newest_digest)
    _require(all(digest is None or digest >= 0 for digest in (*digests, *progress.run_ends)), "seen")
    if progress.tail is None:
        return
    for stored in (*progress.tail.pieces, *progress.tail.waiting):
        piece = {key: _TYPES.decode(kind, stored[key], key) for key, kind in _PIECE_KEYS.items()}
        _require(piece["kind"] in _TIME_KINDS and len(piece["times"]) in (1, len(ORDERS)), "tail")
        _require(all(len(times) == len(piece["values"]) for times in piece["times"]), "tail")


def check_arrays(latest: np.ndarray, engine: Arrays, stream: Arrays, state_count: int) -> None:
    _require(latest.shape == (2 * state_count,) and latest.dtype.kind == "f", "latest")
    for key, array in (*engine.items(), *stream.items()):
        _require(array.dtype.kind in "fiub", key)
        if key in _COUNT_KEYS:
            _require(bool((np.abs(array.astype(float)) < _MAX_COUNT).all()), key)
    samples = engine.get("samples", np.empty(0))
    if samples.size:  # each starts with its span and its step
        _require(samples.ndim == 2 and bool((np.abs(samples[:, :2].astype(float)) < _MAX_COUNT).all()), "samples")


def check_labs(header: Mapping[str, Any], arrays: Arrays, state_count: int) -> None:
    if not header:  # a state of version 1
        return
    batches = _TYPES.decode(list[str], header["batches"], "batches")
    for number, _, *times in _TYPES.decode(list[tuple[int, str, float, float, float]], header["runs"], "runs"):
        _require(abs(number) < _MAX_COUNT and not np.isnan(times).any(), "runs")
    if clock := _TYPES.decode(tuple[str, int | None, str] | None, header["clock"], "clock"):
        _require(clock[0] in _TIME_KINDS and clock[1] in (None, *range(len(ORDERS))), "clock")
    period = _TYPES.decode(float, header["period"], "period")
    _require(0 < period < math.inf, "period")
    _require(0 <= _TYPES.decode(int, header["since"], "since") < _MAX_COUNT, "since")
    for key, array in arrays.items():
        _require(array.dtype.kind in "fiub", key)
    result_count = len(arrays["sampled"])
    for key in _RESULT_KEYS:
        _require(arrays[key].shape == (result_count,), key)
    _require(arrays["forgotten"].shape == (2,) and 0 <= arrays["forgotten"][0] < _MAX_COUNT, "forgotten")
    _require(_are_below(arrays["state"], state_count), "state")
    _require(_are_below(arrays["batch"], len(batches)), "batch")
    _require(_are_below(arrays["span"], _MAX_COUNT), "span")
    _require(_are_below(arrays["rows_counts"], _MAX_COUNT), "rows_counts")
    _require(arrays["rows_changes"].shape == (len(arrays["rows_counts"]), 2), "rows_changes")
    _require(arrays["rows_changes"].dtype == np.int64, "rows_changes")


def _are_below(indices: np.ndarray, limit: int) -> bool:
    is_whole = indices.dtype.kind in "iu" or not indices.size
    return is_whole and bool(((indices >= 0) & (indices < limit)).all())


def _require(holds: bool, key: str) -> None:
    if not holds:
        raise ValueError(f"its '{key}' makes no sense")
