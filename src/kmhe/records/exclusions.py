"""The stretches of time that a user says to leave out."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.zoning import on_clock_of
from kmhe.tables.stamps import DAY, Stamps, as_dates, settle
from kmhe.tables.time_reading import read_times
from kmhe.tables.zones import to_wall, zone_named

Exclusions = str | Sequence[str | Sequence[Any]]


def excluded(times: Array, like: Stamps | None, exclude: Exclusions, zone: str | None, notes: list[str]) -> np.ndarray:
    """Which of the times lie in any FROM..TO, both ends included. With no time column, `times` counts rows from 1."""
    found = np.zeros(len(times), dtype=bool)
    for item in [exclude] if isinstance(exclude, str) else exclude:
        ends = item.split("..") if isinstance(item, str) else item if isinstance(item, Sequence) else [item]
        ends = ["" if end is None else str(end).strip() for end in ends]
        name = f"--exclude {'..'.join(ends)}"
        if len(ends) != 2 or not any(ends):
            raise KmheError(f"{name}: is not FROM..TO, such as 2024-05-21..2024-05-23.")
        start, stop = (_time(end, like, zone, name, is_end) for is_end, end in enumerate(ends))
        if start > stop:
            raise KmheError(f"{name}: ends before it begins.")
        inside = (times >= start) & (times <= stop)
        notes.append(f"{name} " + (f"left out {inside.sum():,} row(s)." if inside.any() else "matches no row."))
        found |= inside
    return found


def _time(text: str, like: Stamps | None, zone: str | None, name: str, is_end: int) -> float:
    if not text:
        return np.inf if is_end else -np.inf
    try:
        written = read_times(pd.DataFrame({"end": [text]}), ["end"])
    except KmheError:
        written = None
    if written is None or np.isnan(written.values).all():
        raise KmheError(
            f"{name}: {text!r} is not a time. Write it as 2024-03-31 14:05, or as the table's plain number."
        )
    like = like or Stamps(np.empty(0), "number")
    if len(np.unique(written.values[:2][np.isfinite(written.values[:2])])) > 1 and like.order is None:
        raise KmheError(f"{name}: {text!r} could have the day or the month first. Write it as 2024-03-31.")
    stamps = settle([written], name, like.order)
    if stamps.kind == "local" and is_end and not re.search(r"\d:\d|T\d", text):  # a date means all of that day
        stamps = stamps._replace(values=stamps.values + DAY - 1e-3)
    if stamps.kind == "local" and like.kind == "number" and (dated := as_dates(like)).kind == "utc":
        scale = np.nanmax(like.values) / np.nanmax(dated.values)
        return float(on_clock_of(dated, stamps, zone or "UTC", name, []).values[0] * 10 ** round(np.log10(scale)))
    if stamps.kind == "local":  # as the table writes them
        stamps = stamps._replace(zone=like.zone if like.kind == "local" or (zone_named(like.zone) and not zone) else "")
    if (stamps.kind == "number") != (like.kind == "number"):
        raise KmheError(f"{name}: the table's times are {'dates' if like.in_seconds else 'numbers'}, so give those.")
    return float((stamps if stamps.kind == "clock" else on_clock_of(like, stamps, zone, name, [])).values[0])


def spoken_time(time: float, like: Stamps | None) -> str:
    """A time for a message, in the zone of the table if that has one."""
    if like is None or like.kind not in ("local", "utc"):
        return f"{'row' if like is None else 'time'} {time:.10g}"
    zone = zone_named(like.zone) if like.kind == "utc" else None
    text = str(pd.Timestamp(round(to_wall(np.array([time]), zone)[0] if zone else time), unit="s")).removesuffix(":00")
    return text if like.kind == "local" else f"{text} {like.zone if zone else 'UTC'}"
