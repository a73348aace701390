"""Read time columns however they are written: as text, typed, as numbers or in parts, with or without a zone."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.locations import locate_row, source_of
from kmhe.tables.names import column_position, labels, normalize, quote, words
from kmhe.tables.numeric import split_numbers
from kmhe.tables.spelling import is_stamp
from kmhe.tables.stamps import DAY, SPREADSHEET_1970, ParsedTimes, is_zone_name, mostly_between, on_calendar
from kmhe.tables.time_parts import join_time_columns
from kmhe.tables.time_text import as_time_text, holds_times, is_compact_date, parse_time_text, sample_cells
from kmhe.tables.unreadable import UnreadableCells
from kmhe.tables.zones import mixed_zones_to_utc, parse_zone, zone_in_header


class _NumericDates(NamedTuple):
    """A way to store dates as numbers. It is recognised by the range in which the values lie."""

    lowest: float
    highest: float
    at_1970: float
    unit_seconds: float
    kind: str
    zone: str


_NUMERIC_DATES = (
    _NumericDates(SPREADSHEET_1970, 73_000, SPREADSHEET_1970, DAY, "local", ""),  # a spreadsheet's days, to 2099
    _NumericDates(6e8, 4e9, 0, 1.0, "utc", "UTC"),  # Unix seconds, from 1989 to 2096
    _NumericDates(6e11, 4e12, 0, 1e-3, "utc", "UTC"),  # Unix milliseconds
)
_MAX_OFFSET_HOURS = 14  # no zone is further from UTC, so a larger offset is in minutes


def read_times(
    frame: pd.DataFrame, names: Sequence[str], *, zone_column: bool = True, unreadable: UnreadableCells | None = None
) -> ParsedTimes | None:
    """The frame's times, from the named columns or else its index. None if it has neither.

    Times that name no zone are converted to UTC if a column gives their zone, unless `zone_column` is False. A cell
    that is no time is refused, or if `unreadable` is given, counted there and taken as missing.
    """
    times = _read_columns(frame, names, unreadable) if names else _read_index(frame.index)
    if times is None or times.kind != "local":
        return times
    zones = _zones_by_row(frame, names) if zone_column else None
    if zones is None:
        return times._replace(zone=next(filter(None, map(zone_in_header, names)), ""))
    zone_names = sorted(zones.unique())
    times = times._replace(zone=", ".join(zone_names))
    if not all(map(parse_zone, zone_names)):
        return times
    return times._replace(values=mixed_zones_to_utc(times.values, zones.to_numpy()), kind="utc")


def _read_index(index: pd.Index) -> ParsedTimes | None:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    return _read_typed(index.to_series()) if index.dtype.kind in "Mm" else None


def _read_columns(frame: pd.DataFrame, names: Sequence[str], unreadable: UnreadableCells | None) -> ParsedTimes:
    name = names[0]
    if len(names) > 1:
        return parse_time_text(join_time_columns(frame, names), frame, name, unreadable)
    column = frame.iloc[:, column_position(frame, name)]
    if column.dtype.kind in "Mm":
        return _read_typed(column)
    if holds_times(column) or _has_times_and_no_numbers(column):
        return parse_time_text(as_time_text(column), frame, name, unreadable)
    values = _plain_numbers(frame, name, unreadable)
    if is_compact_date(values, needs_time="dat" not in normalize(name)):
        return parse_time_text(as_time_text(values), frame, name)
    return _read_numbers(values, name)


def _has_times_and_no_numbers(column: pd.Series) -> bool:
    """Then the times are what the column is for, however many of its cells are spoilt."""
    cells = sample_cells(column) if column.dtype.kind == "O" else []
    return any(map(is_stamp, cells)) and bool(pd.to_numeric(pd.Series(cells), errors="coerce").isna().all())


def _plain_numbers(frame: pd.DataFrame, name: str, unreadable: UnreadableCells | None) -> Array:
    source = source_of(frame)
    if unreadable:
        unreadable.count(source, name, len(frame))
    values, words_by_row = split_numbers(frame, column_position(frame, name))
    if words_by_row:
        row, word = next(iter(words_by_row.items()))
        problem = (
            f"{locate_row(frame, row)}, column '{name}': {quote(word)} is not a time. "
            "Write times as 2024-03-31 14:05:00, or as plain numbers."
        )
        if unreadable is None:
            raise KmheError(problem)
        unreadable.set_aside(source, name, len(words_by_row), problem, malformed=len(words_by_row))
    return values


def _read_typed(column: pd.Series) -> ParsedTimes:
    if column.dtype.kind == "m":
        return ParsedTimes(column.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)[None], "span")
    has_zone = column.dt.tz is not None
    epoch = pd.Timestamp(0, tz="UTC" if has_zone else None)
    seconds = (column - epoch) / pd.Timedelta(seconds=1)
    values = seconds.to_numpy(dtype=float, na_value=np.nan, copy=True)[None]
    return ParsedTimes(values, "utc", zone=str(column.dt.tz)) if has_zone else ParsedTimes(values, "local")


def _read_numbers(values: Array, name: str) -> ParsedTimes:
    """Numbers are dates only if the column's name says so."""
    if re.search("dat|stamp", normalize(name)):
        for form in _NUMERIC_DATES:
            if mostly_between(values, form.lowest, form.highest):
                seconds = on_calendar(np.round((values - form.at_1970) * form.unit_seconds, 3))
                return ParsedTimes(seconds[None], form.kind, zone=form.zone)
    return ParsedTimes(values[None], "number")


def _zones_by_row(frame: pd.DataFrame, time_names: Sequence[str]) -> pd.Series | None:
    """For each row, the zone that a column gives. Of several such columns, the first after the time counts."""
    start = column_position(frame, time_names[0]) if time_names else 0
    for position in [*range(start, frame.shape[1]), *range(start)]:
        name = frame.columns[position]
        is_named = is_zone_name(name)
        if not is_named and words(name) != "zone":
            continue
        column = frame.iloc[:, position]
        if is_named and column.dtype.kind in "fiu":
            column = column.map(_format_offset, na_action="ignore")
        zones = labels(column).replace("", None).ffill().bfill()
        if not len(zones) or zones.isna().any():
            continue
        if is_named or all(map(parse_zone, zones.unique())):  # a bare 'zone' may be a part of the plant
            return zones
    return None


def _format_offset(offset: float) -> str:
    """An offset from UTC in hours or in minutes, as text such as -05:00."""
    minutes = 60 * abs(offset) if abs(offset) <= _MAX_OFFSET_HOURS else abs(offset)
    sign = "-" if offset < 0 else "+"
    return f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}"
