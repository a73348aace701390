"""OPC UA's values as readings."""

import datetime as dt
import math
import time

from asyncua import ua

from kmhe.connect.events import Reading, to_number
from kmhe.connect.timescale import SourceTime
from kmhe.tables.journal import BAD, GOOD, UNCERTAIN

_FIRST_YEAR = 1990  # an earlier date comes from a clock that was never set


def quality_of(status: ua.StatusCode | None) -> str:
    """Its top two bits say that (OPC 10000-4, 7.39)."""
    severity = status.value >> 30 if status else 0
    return (GOOD, UNCERTAIN, BAD, BAD)[severity]


def unix_time(value: ua.DataValue) -> float | None:
    """The source's time, or else the server's."""
    for date in (value.SourceTimestamp, value.ServerTimestamp):
        if date and date.year >= _FIRST_YEAR:
            return (date if date.tzinfo else date.replace(tzinfo=dt.UTC)).timestamp()
    return None


def to_reading(name: str, value: ua.DataValue, *, is_standing: bool = False, age: float = 0.0) -> Reading:
    """`age` is taken off its time."""
    quality = quality_of(value.StatusCode)
    unix = unix_time(value)
    if unix is None and not is_standing:
        unix = time.time()
    is_undated = unix is None or (is_standing and quality != GOOD)  # such as a tag that waits for its first value
    source_time = None if is_undated or unix is None else SourceTime(unix - age)
    try:
        number = to_number(value.Value.Value if value.Value else None)
    except ValueError as error:
        return Reading(name, source_time, math.nan, BAD, is_standing, fault=str(error) if quality == GOOD else "")
    return Reading(name, source_time, number, quality, is_standing)
