"""Join a time that is spread over several columns, such as a date and a time of day, or year, month and day."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.locations import source_of
from kmhe.tables.names import column_position, normalize
from kmhe.tables.numeric import to_floats
from kmhe.tables.time_text import (
    SPREADSHEET_EPOCH_START,
    TIME_OF_DAY_START,
    as_time_text,
    full_year,
    is_compact_date,
    sample_cells,
)

DATE_PARTS = ("year", "month", "day")
TIME_PARTS = ("hour", "minute", "second")
PARTS = (*DATE_PARTS, *TIME_PARTS)
_SHORT_NAMES = {"yr": "year", "hr": "hour", "min": "minute", "sec": "second"}


def part_of(name: object) -> str | None:
    """Which of PARTS a column of this name holds, if any."""
    text = normalize(name)
    part = _SHORT_NAMES.get(text, text.removesuffix("s"))
    return part if part in PARTS else None


def hours_from_digits(values: Array) -> Array | None:
    """Times such as 0800, 830 or 083000 in hours, or None if the numbers are not such."""
    known = values[~np.isnan(values)]
    if not len(known) or (known % 1).any() or known.min() < 0 or not 100 <= known.max() <= 240_000:
        return None
    hhmmss = values if known.max() > 2400 else 100 * values
    hour = hhmmss // 10_000
    minute = hhmmss // 100 % 100
    second = hhmmss % 100
    if (minute >= 60).any() or (second >= 60).any():
        return None
    return hour + minute / 60 + second / 3600


def join_time_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """The named columns as one text for `parse_time_text`. It is '' in a row that lacks any of them."""
    texts, numeric_names = _split_by_type(frame, names)
    has_date_in_parts = len(numeric_names) >= len(DATE_PARTS)
    if numeric_names and not has_date_in_parts:
        first = to_floats(frame, numeric_names[:1])[:, 0]
        if is_compact_date(first, needs_time=False):
            texts.insert(0, as_time_text(first))
            del numeric_names[0]
    has_date_in_parts = has_date_in_parts or not texts
    parts = _read_parts(frame, numeric_names, PARTS if has_date_in_parts else TIME_PARTS)
    if has_date_in_parts:
        if not parts.keys() >= set(DATE_PARTS):
            raise KmheError(f"{source_of(frame)}: the time columns {', '.join(names)} lack a year, month or day.")
        texts.insert(0, _date_text(parts))
    if "hour" in parts:
        texts.append(_time_text(parts))
    # Spreadsheets give a date the time midnight, and a time the date of their epoch.
    joined = texts[0].str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    for text in texts[1:]:
        text = text.astype(object).str.replace(f"^{SPREADSHEET_EPOCH_START}", "", regex=True)
        joined = (joined + " " + text).where((joined != "") & (text != ""), "")
    return joined


def _split_by_type(frame: pd.DataFrame, names: Sequence[str]) -> tuple[list[pd.Series], list[str]]:
    """The columns of text, with any time of day last, and the names of the columns of numbers."""
    texts = []
    numeric_names = []
    for name in names:
        column = frame.iloc[:, column_position(frame, name)]
        if column.dtype.kind in "fiu" or all(map(str.isdigit, sample_cells(column) or [""])):
            numeric_names.append(name)
        else:
            texts.append(as_time_text(column))
    texts.sort(key=lambda text: bool(text.str.match(TIME_OF_DAY_START).any()))
    return texts, numeric_names


def _read_parts(frame: pd.DataFrame, names: list[str], usual_order: Sequence[str]) -> dict[str, Array]:
    """The columns of numbers by part: as their names say, or else in the usual order."""
    named_parts = list(filter(None, map(part_of, names)))
    order = named_parts if len(named_parts) == len(names) else usual_order
    parts = dict(zip(order, to_floats(frame, names).T, strict=False))
    if list(parts) == ["hour"]:  # then it may be the whole time of day
        values = parts["hour"]
        if part_of(names[0]) != "hour" and not (values >= 1).any():
            parts["hour"] = 24 * values  # a spreadsheet's fraction of the day
        elif (hours := hours_from_digits(values)) is not None:
            parts["hour"] = hours
    return parts


def _date_text(parts: dict[str, Array]) -> pd.Series:
    year, month, day = (as_time_text(parts[part]) for part in DATE_PARTS)
    year = year.map(lambda text: str(full_year(int(text))) if text.isdigit() else text)
    is_complete = (year != "") & (month != "") & (day != "")
    return (year + "-" + month + "-" + day).where(is_complete, "")


def _time_text(parts: dict[str, Array]) -> pd.Series:
    seconds = 3600 * parts["hour"] + 60 * parts.get("minute", 0) + parts.get("second", 0)
    return pd.Series([_format_seconds(value) for value in np.round(seconds, 3).tolist()])


def _format_seconds(seconds: float) -> str:
    if math.isnan(seconds):
        return ""
    return f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:06.3f}"
