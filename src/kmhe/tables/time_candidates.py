"""Sort a table's columns into dates, times of day and parts of a time, and pair each date with its time of day."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from kmhe.tables.names import TIME_NAME, is_time_name, normalize, words
from kmhe.tables.spelling import is_stamp
from kmhe.tables.time_parts import TIME_PARTS, hours_from_digits, part_of
from kmhe.tables.time_text import SPREADSHEET_EPOCH_START, TIME_OF_DAY_START, holds_times, sample_cells

Clock = tuple[str, ...]  # the names of the columns that together give each row's time, such as ("Date", "Time")

# These are searched for in a name's `words`.
SAMPLING_NAME = re.compile(r"sampl|collect|taken|drawn|grab|probe|nahme|pr[ée]l[èe]v|muestre|activity ?start")
AFTER_SAMPLING_NAME = re.compile(
    r"report|receiv|receipt|analy|approv|authori|releas|enter|entry|result|tested|complet|valid|verif|modif|updat|creat"
    r"|insert|server|export|print|prep|due|expir|calib|log(ged)? ?in|eingang|befund|freigabe"
)
TIME_WORD = re.compile(r"time|stamp|clock|epoch|elapsed|zeit|hhmm|\b(ts|hora|heure)\b")

_GENERIC_WORDS = {"date", "time", "datum", "zeit", "uhrzeit", "day", "of", "hh", "mm", "ss", "dd", "yyyy", "hhmm"}
_DOTTED_TIME = re.compile(r"[0-2]?\d\.[0-5]\d\.[0-5]\d")
_YEAR_AFTER_MONTH_NAME = re.compile(r"(?<=[a-zA-Z,.]) \d{2,4}\b|(?<=[a-zA-Z] \d) \d{4}|(?<=[a-zA-Z] \d\d) \d{4}")
_TIME_AFTER_DATE = re.compile(r"[ T_]\d\d?[:.]?\d\d(?![\d/-])")


class Candidates(NamedTuple):
    columns: dict[str, pd.Series]  # all that have no other role, in the table's order
    named: list[str]  # those named like a time
    parts: dict[str, str]  # "year", "month", ... -> the column named so
    dates: list[str]  # those that hold dates, with or without a time of day
    times_of_day: list[str]  # those that hold only a time of day, typed or as text


def find_candidates(frame: pd.DataFrame, taken: Sequence[str]) -> Candidates:
    """`taken` names the columns that have another role."""
    excluded = set(map(normalize, taken))
    columns = {str(name): column for name, column in frame.items() if normalize(name) not in excluded}
    named = [name for name in columns if TIME_NAME.fullmatch(normalize(name).lstrip("_"))]
    found = Candidates(columns, named, {}, [], [])
    for name in columns:
        if part := part_of(name):
            found.parts[part] = name
    for name in dict.fromkeys([*named, *columns]):
        if not holds_times(columns[name]):
            continue
        cells = sample_cells(columns[name])
        is_dotted_time = found.dates and all(map(_DOTTED_TIME.fullmatch, cells))  # with no date before, it is one
        if is_dotted_time or re.match(f"{TIME_OF_DAY_START}|{SPREADSHEET_EPOCH_START}", next(filter(is_stamp, cells))):
            found.times_of_day.append(name)
        else:
            found.dates.append(name)
    return found


def is_numeric_time_of_day(name: str, column: pd.Series, *, accept_fractions: bool) -> bool:
    """Whether a column beside a date holds times such as 0800, or perhaps fractions of a day."""
    if not TIME_WORD.search(words(name)) or holds_times(column):
        return False
    values = pd.to_numeric(column, errors="coerce").dropna().to_numpy(dtype=float)
    if not len(values) or 2 * len(values) < column.count():
        return False
    if accept_fractions and column.dtype.kind == "f" and ((values >= 0) & (values < 1)).all():
        return True
    names_an_event = SAMPLING_NAME.search(words(name)) or AFTER_SAMPLING_NAME.search(words(name))
    is_named = accept_fractions or is_time_name(name) or names_an_event or "hhmm" in normalize(name)
    return bool(is_named) and hours_from_digits(values) is not None


def clocks_of_dates(candidates: Candidates) -> list[Clock]:
    """Each column of dates, with the columns that hold its time of day if it has none itself."""
    times_of_day = list(candidates.times_of_day)
    for name, column in candidates.columns.items():
        if is_numeric_time_of_day(name, column, accept_fractions=name in candidates.named):
            times_of_day.append(name)
    hour_columns = _hour_columns(candidates)
    clocks: list[Clock] = []
    for date in candidates.dates:
        if any(map(_includes_time_of_day, sample_cells(candidates.columns[date]))):
            clocks.append((date,))
        elif (time_of_day := _time_of_day_for(date, times_of_day, candidates)) is not None:
            clocks.append((date, time_of_day))
        else:
            clocks.append((date, *hour_columns))
    return clocks


def _hour_columns(candidates: Candidates) -> list[str]:
    """The columns of hour, minute and second. In a daily log, 'Hours' is how long something ran and 'Min' a minimum."""
    parts = candidates.parts
    if "hour" not in parts:
        return []
    dates = candidates.columns[candidates.dates[0]]
    if normalize(parts["hour"]).endswith("s") and len(dates) > 1 and dates.is_unique:
        return []
    return [parts[part] for part in TIME_PARTS if part in parts]


def _includes_time_of_day(date: str) -> bool:
    """A spreadsheet's midnight does not count, nor does a year such as 2024, which could pass for 20:24."""
    rest = _YEAR_AFTER_MONTH_NAME.sub("", date).replace(" 00:00:00", "")
    return _TIME_AFTER_DATE.search(rest) is not None


def _time_of_day_for(date: str, times_of_day: list[str], candidates: Candidates) -> str | None:
    """Each time of day belongs to the nearest date. Of those that belong to this date, the nearest."""
    order = list(candidates.columns)
    own = []
    for time in times_of_day:
        distances = {other: _distance(other, time, order) for other in candidates.dates}
        nearest_date = min(distances, key=distances.__getitem__)
        is_of_later_event = AFTER_SAMPLING_NAME.search(words(time)) and not AFTER_SAMPLING_NAME.search(words(date))
        if nearest_date == date and not is_of_later_event:
            own.append(time)
    return min(own, key=lambda time: _distance(date, time, order), default=None)


def _distance(date: str, time: str, order: list[str]) -> tuple[bool, bool, int, bool]:
    """A sort key: names about the same event, then names with a word in common, then the nearest, then the later."""
    date_stems = _stems(date)
    time_stems = _stems(time)
    columns_after = order.index(time) - order.index(date)
    return date_stems != time_stems, date_stems.isdisjoint(time_stems), abs(columns_after), columns_after < 0


def _stems(name: str) -> set[str]:
    """What a name says of its event: 'Sampled Date' and 'Sample Time' both give {'sampl'}."""
    return {word[:5] for word in words(name).split() if word not in _GENERIC_WORDS}
