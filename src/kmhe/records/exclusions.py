"""The stretches of time that a user says to leave out.

`reference` tells how the table writes its times. It is None with no time column, and times then count rows from 1.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.zoning import DATE_KINDS, convert_to_clock
from kmhe.tables.stamps import DAY, Stamps, as_dates, resolve_times
from kmhe.tables.time_reading import read_times
from kmhe.tables.zones import parse_zone, to_wall

Exclusions = str | Sequence[str | Sequence[Any]]  # each is "FROM..TO" or a pair; an end may be empty

_TIME_OF_DAY = re.compile(r"\d:\d|T\d")


def find_excluded_rows(
    times: Array, reference: Stamps | None, exclude: Exclusions, zone: str | None, notes: list[str]
) -> Mask:
    """Which of the times lie in any of the ranges, both ends included."""
    reference = reference or Stamps(np.empty(0), "number")
    ranges = [exclude] if isinstance(exclude, str) else exclude
    is_excluded = np.zeros(len(times), dtype=bool)
    for ends in map(_split_range, ranges):
        option = f"--exclude {'..'.join(ends)}"
        if len(ends) != 2 or not any(ends):
            raise KmheError(f"{option}: is not FROM..TO, such as 2024-05-21..2024-05-23.")
        first, last = ends
        start = _parse_end(first, reference, zone, option, is_last=False) if first else -np.inf
        stop = _parse_end(last, reference, zone, option, is_last=True) if last else np.inf
        if start > stop:
            raise KmheError(f"{option}: ends before it begins.")
        inside = (times >= start) & (times <= stop)
        notes.append(f"{option} left out {inside.sum():,} row(s)." if inside.any() else f"{option} matches no row.")
        is_excluded |= inside
    return is_excluded


def _split_range(item: Any) -> list[str]:
    if isinstance(item, str):
        item = item.split("..")
    elif not isinstance(item, Sequence):
        item = [item]
    return ["" if end is None else str(end).strip() for end in item]


def _parse_end(text: str, reference: Stamps, zone: str | None, option: str, *, is_last: bool) -> float:
    """One end of a range, on the table's clock."""
    try:
        parsed = read_times(pd.DataFrame({"end": [text]}), ["end"])
    except KmheError:
        parsed = None
    if parsed is None or np.isnan(parsed.values).all():
        raise KmheError(
            f"{option}: {text!r} is not a time. Write it as 2024-03-31 14:05, or as the table's plain number."
        )
    day_or_month_first = parsed.values[:2]
    is_ambiguous = len(np.unique(day_or_month_first[np.isfinite(day_or_month_first)])) > 1
    if is_ambiguous and reference.order is None:
        raise KmheError(f"{option}: {text!r} could have the day or the month first. Write it as 2024-03-31.")
    end = resolve_times([parsed], option, reference.order)
    if end.kind == "local" and is_last and not _TIME_OF_DAY.search(text):  # a date means all of that day
        end = end._replace(values=end.values + DAY - 1e-3)
    return _on_table_clock(end, reference, zone, option)


def _on_table_clock(end: Stamps, reference: Stamps, zone: str | None, option: str) -> float:
    if end.kind == "local":
        dates = as_dates(reference)
        if reference.kind == "number" and dates.kind == "utc":  # Unix times, in seconds or a fraction of them
            units_per_second = np.nanmax(reference.values) / np.nanmax(dates.values)
            seconds = convert_to_clock(dates, end, zone or "UTC", option, []).values[0]
            return float(seconds * 10 ** round(np.log10(units_per_second)))
        is_in_table_zone = reference.kind == "local" or (parse_zone(reference.zone) and not zone)
        end = end._replace(zone=reference.zone if is_in_table_zone else "")
    if end.in_seconds != reference.in_seconds:
        kind = "dates" if reference.in_seconds else "numbers"
        raise KmheError(f"{option}: the table's times are {kind}, so give those.")
    if end.kind != "clock":
        end = convert_to_clock(reference, end, zone, option, [])
    return float(end.values[0])


def format_time(time: float, reference: Stamps | None) -> str:
    """A time for a message, in the zone of the table if that has one."""
    if reference is None:
        return f"row {time:.10g}"
    if reference.kind not in DATE_KINDS:
        return f"time {time:.10g}"
    if reference.kind == "local":
        return _format_date(time)
    if zone := parse_zone(reference.zone):
        wall = to_wall(np.array([time]), zone)[0]
        return f"{_format_date(wall)} {reference.zone}"
    return f"{_format_date(time)} UTC"


def _format_date(seconds: float) -> str:
    return str(pd.Timestamp(round(seconds), unit="s")).removesuffix(":00")
