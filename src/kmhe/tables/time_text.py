"""Recognise and parse times that are written as text.

Each cell is split into a date, a time of day and a zone. These repeat from row to row, so each distinct one is parsed
once, and the date in each of the three orders of day, month and year.
"""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.locations import locate_row, source_of
from kmhe.tables.names import quote
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import MISSING_WORDS, NOT_DETECTED, is_stamp
from kmhe.tables.stamps import DAY, DAY_FIRST, MONTH_FIRST, ORDERS, YEAR_FIRST, ParsedTimes
from kmhe.tables.unreadable import UnreadableCells
from kmhe.tables.zones import ZONE_ABBREVIATION, ZONE_NAME, mixed_zones_to_utc, parse_zone

TIME_OF_DAY_START = r"\d\d?:"
SPREADSHEET_EPOCH_START = r"(1899-12-3.|1900-01-01) "  # the date that a spreadsheet gives to a time of day

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NO_TIME = MISSING_WORDS | NOT_DETECTED
# Times of day with no colon, and their usual form: 20240331T140500Z, 202403311405 and 2024-03-31 1405.
_COMPACT_FORMS = {
    r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)(Z?)$": r"\1 \2:\3:\4\5",
    r"^(\d{8})[T ]?(\d\d)(\d\d)$": r"\1 \2:\3",
    r"^(\S+[-/.]\S+[-/.]\d+)[T ](\d\d)(\d\d)( [A-Z]+|Z)?$": r"\1 \2:\3\4",
}
_FIELDS = (
    r"(?i)^(?:(?P<date>.*?)(?:[ T_]+|,\s*))??"
    r"(?P<time>\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)) ?(?P<am_pm>[ap]\.?m\.?)? ?"
    r"(?:(?P<offset>(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?) ?)?"
    rf"[\[(]?(?P<zone>{ZONE_ABBREVIATION}|{ZONE_NAME})?[\])]?$"
)


class _TimeOfDay(NamedTuple):
    """As written. What is absent is ''."""

    digits: str
    am_pm: str
    zone: str


def sample_cells(column: pd.Series) -> list[str]:
    """A few cells that are filled, as text: the first, or the last if only those are times.

    A logger may count from its start until its clock is set.
    """
    filled = column.iloc[: SETTINGS.type_sample_rows].dropna()
    if not len(filled):
        filled = column.dropna()
    first = [str(cell) for cell in filled.iloc[: SETTINGS.time_sample_cells]]
    if column.dtype.kind != "O" or _are_mostly_times(first):
        return first
    last = [str(cell) for cell in column.iloc[-SETTINGS.time_sample_cells :].dropna()]
    return last if _are_mostly_times(last) else first


def _are_mostly_times(cells: list[str]) -> bool:
    return 2 * sum(map(is_stamp, cells)) > len(cells)


def holds_times(column: pd.Series) -> bool:
    """Whether most of the first cells are dates or times of day, typed or as text."""
    return column.dtype.kind in "OM" and _are_mostly_times(sample_cells(column))


def is_compact_date(values: Array, *, needs_time: bool) -> bool:
    """Whether the numbers are such as 202403311405, or without `needs_time` also such as 20240331."""
    date = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d"
    time = r"(\d{4}|\d{6})" if needs_time else r"(\d{4}|\d{6})?"
    known = values[~np.isnan(values)][: SETTINGS.type_sample_rows]
    return len(known) > 0 and all(re.fullmatch(date + time, f"{value:.15g}") for value in known)


def as_time_text(cells: pd.Series | Array) -> pd.Series:
    """Cells as text, with '' for a missing time, and indexed from 0."""
    codes, distinct = pd.factorize(cells)
    texts = [_cell_as_text(cell) for cell in distinct.tolist()]
    return pd.Series(np.array([*texts, ""], dtype=object)[codes], dtype=object)  # a missing cell has the code -1


def _cell_as_text(cell: object) -> str:
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    text = text.replace("\u00a0", " ").replace("\u202f", " ").strip()
    return "" if text.casefold() in _NO_TIME else text


def full_year(year: int) -> int:
    """A year of two digits lies between 1969 and 2068, as for strptime."""
    if year >= 100:
        return year
    return year + (1900 if year >= 69 else 2000)


def parse_time_text(
    text: pd.Series, frame: pd.DataFrame, column: str, unreadable: UnreadableCells | None = None
) -> ParsedTimes:
    """Parse what `as_time_text` gives. `frame` and `column` say where it is from, for messages.

    A cell that is no time is refused, or if `unreadable` is given, counted there and taken as missing.
    """

    def locate_first(is_wrong: np.ndarray) -> str:
        if not is_wrong.any():
            return ""
        row = int(is_wrong.argmax())
        return f"{locate_row(frame, row)}, column '{column}': {quote(text.iloc[row])}"

    encoded_dates, encoded_times = _split_cells(text)
    dates = encoded_dates.dictionary.to_pylist()
    times_of_day = [_TimeOfDay(*cell.split("|")) for cell in encoded_times.dictionary.to_pylist()]
    date_of_row = encoded_dates.indices.to_numpy()
    time_of_row = encoded_times.indices.to_numpy()

    seconds = np.array([_seconds_since_midnight(time) for time in times_of_day])
    is_empty = (text == "").to_numpy()
    has_date = np.array([bool(date) for date in dates], dtype=bool)[date_of_row]
    are_times_of_day = not has_date.any() or 2 * has_date.sum() < (~is_empty).sum()
    values = _midnights(dates, are_times_of_day)[:, date_of_row] + seconds[time_of_row]
    zones = sorted({time.zone for time in times_of_day} - {""})
    zone_of_row = np.array([time.zone for time in times_of_day], dtype=object)[time_of_row]
    if zones:
        values = mixed_zones_to_utc(values, zone_of_row)
    values[:, is_empty] = np.nan

    def set_aside(is_wrong: np.ndarray, problem: str, tally: UnreadableCells | None) -> None:
        if not is_wrong.any():
            return
        if tally is None:
            raise KmheError(f"{locate_first(is_wrong)} {problem}")
        count = int(is_wrong.sum())
        tally.set_aside(source_of(frame), column, count, f"{locate_first(is_wrong)} {problem}", malformed=count)
        values[:, is_wrong] = np.nan

    if unreadable:
        unreadable.count(source_of(frame), column, len(text))
    set_aside(np.isinf(values).all(axis=0), "is not a time. Write times as 2024-03-31 14:05:00.", unreadable)
    has_time = ~np.isnan(values[0])
    zones = [zone for zone in zones if parse_zone(zone)]
    if zones:
        lacks_zone = (zone_of_row == "") & has_time
        are_few = lacks_zone.mean() <= SETTINGS.max_unzoned_share
        problem = "names no time zone, though other rows do. Give every time its zone, or none."
        set_aside(lacks_zone, problem, unreadable if are_few else None)
    is_impossible = np.isinf(values)
    kind = "utc" if zones else "local"
    zone_names = ", ".join("UTC" if zone.upper() == "Z" else zone for zone in zones)
    times = ParsedTimes(values, "clock" if are_times_of_day else kind, zone=zone_names)
    return times._replace(order_conflicts=tuple(map(locate_first, is_impossible))) if len(values) > 1 else times


def _split_cells(text: pd.Series) -> tuple[Any, Any]:
    """Each cell's date, and its 'digits|am_pm|zone', as two dictionary-encoded Arrow arrays."""
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = pa.array(text.tolist(), pa.string())
    if not pc.all(pc.match_substring(cells, ":")).as_py():
        for compact, usual in _COMPACT_FORMS.items():
            cells = pc.replace_substring_regex(cells, compact, usual)
    fields = pc.extract_regex(cells, _FIELDS)
    date, digits, am_pm, offset, zone = (pc.struct_field(fields, index) for index in range(5))
    zone = pc.if_else(pc.equal(offset, ""), zone, offset)
    # A lone 01.02.24 is a date, although the same digits after a date are a time.
    is_date_alone = pc.or_(pc.is_null(fields), pc.match_substring_regex(cells, r"^\d\d?\.\d\d\.\d\d$"))
    dates = pc.if_else(is_date_alone, cells, date)
    times = pc.if_else(is_date_alone, "||", pc.binary_join_element_wise(digits, am_pm, zone, "|"))
    return dates.dictionary_encode(), times.dictionary_encode()


def _midnights(dates: list[str], are_times_of_day: bool) -> Array:
    """The start of each date in each order, (3, dates), or (1, dates) if the order does not matter."""
    if are_times_of_day:
        return np.array([[np.inf if date else 0.0 for date in dates]])
    midnights = np.empty((len(ORDERS), len(dates)))
    for order in range(len(ORDERS)):
        midnights[order] = [_midnight(date, order) for date in dates]
    return midnights[:1] if (midnights == midnights[0]).all() else midnights


def _midnight(text: str, order: int) -> float:
    """Seconds since 1970 at the start of a date, or inf if it is no date when read in that order."""
    try:
        year, month, day = map(int, _year_month_day(text, order))
        date = dt.date(full_year(year), month, day)
    except (ValueError, OverflowError):
        return np.inf
    return DAY * (date - dt.date(1970, 1, 1)).days


def _year_month_day(text: str, order: int) -> tuple[str | int, ...]:
    """Raises ValueError if the text cannot be read in that order. A month's name or a leading 2024 overrides it."""
    if re.fullmatch(r"\d{8}", text):
        return text[:4], text[4:6], text[6:]
    numbers = re.findall(r"\d+", text)
    months = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]+", text.lower()) if word[:3] in _MONTHS]
    if len(numbers) + len(months) != 3 or len(months) > 1:
        raise ValueError(text)
    starts_with_year = len(numbers[0]) == 4
    if months:
        year, day = numbers if starts_with_year else numbers[::-1]
        return year, months[0], day
    first, second, third = numbers
    if starts_with_year or (order == YEAR_FIRST and len(third) <= 2):
        return first, second, third
    if order == DAY_FIRST:
        return third, second, first
    if order == MONTH_FIRST:
        return third, first, second
    raise ValueError(text)


def _seconds_since_midnight(time: _TimeOfDay) -> float:
    """Gives inf for an impossible time or an unknown zone."""
    if time.zone and parse_zone(time.zone) is None:
        return np.inf
    parts = [float(part.replace(",", ".")) for part in re.split("[:.]", time.digits or "0:0", maxsplit=2)]
    hour, minute = parts[:2]
    second = parts[2] if len(parts) > 2 else 0
    last_hour = 12 if time.am_pm else 24
    if hour > last_hour or minute >= 60 or second >= 61:
        return np.inf
    if time.am_pm:
        hour %= 12
    if time.am_pm.lower().startswith("p"):
        hour += 12
    return 3600 * hour + 60 * minute + second
