"""Find a table's time columns, and choose among several."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.names import TIME_NAME, folded, words
from kmhe.tables.spelling import is_stamp
from kmhe.tables.stamps import DAY, is_day_count, unix_scale
from kmhe.tables.time_reading import PARTS, clock_digits, part_named, read_times, sample_of

Clock = tuple[str, ...]  # the columns that together give one time

SAMPLING = re.compile(r"sampl|collect|taken|drawn|grab|probe|nahme|pr[ée]l[èe]v|muestre|activity ?start")
LATER = re.compile(
    r"report|receiv|receipt|analy|approv|authori|releas|enter|entry|result|tested|complet|valid|verif|modif|updat|creat"
    r"|insert|server|export|print|prep|due|expir|calib|log(ged)? ?in|eingang|befund|freigabe"
)
_END = re.compile(r"\b(end|stop|finish|to|until|ende|bis)\b")
_TIME_WORD = re.compile(r"time|stamp|clock|epoch|elapsed|zeit|hhmm|\b(ts|hora|heure)\b")
_GENERIC = {"date", "time", "datum", "zeit", "uhrzeit", "day", "of", "hh", "mm", "ss", "dd", "yyyy", "hhmm"}


class Choice(NamedTuple):
    clock: Clock
    others: tuple[Clock, ...] = ()
    settled: bool = True  # whether the names leave no doubt that it is the sampling time


def detect_time(frame: pd.DataFrame, taken: Sequence[str] = ()) -> Clock:
    """The time columns where they are obvious, among those that have no other role."""
    return choose_time(frame, taken).clock


def choose_time(frame: pd.DataFrame, taken: Sequence[str] = (), *, lab: bool = False, ends: bool = False) -> Choice:
    """For a `lab` table the names decide. With `ends`, the end of a sampling period goes before its start."""
    used = set(map(folded, taken))
    free = {str(name): column for name, column in frame.items() if folded(name) not in used}
    named = [name for name in free if TIME_NAME.fullmatch(folded(name).lstrip("_"))]
    parts = {part_named(name): name for name in free if part_named(name) in PARTS}
    dates: list[str] = []
    clocks: list[str] = []
    for name in dict.fromkeys([*named, *free]):
        if holds_times(free[name]):
            cells = sample_of(free[name])
            dotted = bool(dates) and all(re.fullmatch(r"[0-2]?\d\.[0-5]\d\.[0-5]\d", cell) for cell in cells)
            is_clock = dotted or re.match(r"\d\d?:|(1899-12-3.|1900-01-01) ", cells[0])
            (clocks if is_clock else dates).append(name)
    if dates:
        hours = _clock_parts(parts, free[dates[0]])
        clocks += [name for name in free if _is_time_of_day(name, free[name], name in named)]
        found = [_with_clock(date, free, dates, clocks, hours) for date in dates]
        return _choose(frame, found, lab, ends) if len(found) > 1 else Choice(found[0])
    if all(part in parts for part in PARTS[:3]):
        return Choice((*(parts[part] for part in PARTS if part in parts), *([] if "hour" in parts else clocks[:1])))
    if isinstance(frame.index, pd.DatetimeIndex):
        return Choice(())
    for name, column in free.items() if lab else ():
        if SAMPLING.search(words(name)) and (unix_scale(_numbers(column)) or is_day_count(_numbers(column))):
            return Choice((name,), tuple((other,) for other in named if other != name))
    if named or clocks:
        second = len(named) == 2 and (clocks == named[1:] or _is_time_of_day(named[1], free[named[1]], False))
        return Choice(tuple(named if second and "dat" in folded(named[0]) else (clocks or named)[:1]))
    # A bare "t" or "day" could be a temperature or a weekday, so it has to rise.
    first = str(frame.columns[0]) if frame.shape[1] else ""
    if first in free and (first.strip() == "t" or part_named(first) in PARTS[2:]) and _rises(_numbers(free[first])):
        return Choice((first,))
    return Choice(tuple(name for name in free if _counts_time(name, free[name]))[:1])


def _clock_parts(parts: dict[str, str], dates: pd.Series) -> list[str]:
    """The columns of hour, minute and second. In a daily log, 'Hours' is how long something ran and 'Min' a minimum."""
    if "hour" not in parts or (folded(parts["hour"]).endswith("s") and len(dates) > 1 and dates.is_unique):
        return []
    return [parts[part] for part in PARTS[3:] if part in parts]


def holds_times(column: pd.Series) -> bool:
    cells = sample_of(column) if column.dtype.kind in "OM" else []
    return 2 * sum(map(is_stamp, cells)) > len(cells)


def _numbers(column: pd.Series) -> Array:
    return (
        column.iloc[:200].to_numpy(dtype=float, na_value=np.nan) if column.dtype.kind in "fiu" else np.full(2, np.nan)
    )


def _rises(values: Array) -> bool:
    return bool((np.diff(values) > 0).all())


def _counts_time(name: str, column: pd.Series) -> bool:
    """Whether the numbers are Unix times or tick evenly. A residence time or a motor's running hours do neither."""
    values, is_named = _numbers(column), bool(_TIME_WORD.search(words(name)))
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    steps = steps[steps != 0]
    is_even = len(steps) > 1 and np.mean(np.abs(steps - np.median(steps)) < 0.05 * np.abs(np.median(steps))) > 0.7
    if unix_scale(values):
        return is_named or bool(is_even) or name.strip() == "t"
    return is_named and bool(is_even) and len(steps) > 0.9 * (len(values) - 1)


def _is_time_of_day(name: str, column: pd.Series, is_named: bool) -> bool:
    """Whether a column beside a date holds fractions of a day, or times such as 0800."""
    if not _TIME_WORD.search(words(name)) or holds_times(column):
        return False
    values = pd.to_numeric(column, errors="coerce").dropna().to_numpy(dtype=float)
    if not len(values) or 2 * len(values) < column.count():
        return False
    if is_named and column.dtype.kind == "f" and ((values >= 0) & (values < 1)).all():
        return True
    is_plain = is_named or TIME_NAME.fullmatch(folded(name)) or SAMPLING.search(words(name)) or "hhmm" in folded(name)
    return bool(is_plain or LATER.search(words(name))) and clock_digits(values) is not None


def _with_clock(date: str, free: dict[str, pd.Series], dates: list[str], clocks: list[str], hours: list[str]) -> Clock:
    """A date with the column that holds its time of day, if it has none itself."""
    if any(re.search(r"[ T_]\d\d?[:.]?\d\d(?![\d/-])", _unpadded(cell)) for cell in sample_of(free[date])):
        return (date,)
    if len(dates) == 1 == len(clocks) and not LATER.search(words(clocks[0])):
        return (date, clocks[0])
    order = list(free)

    def stem(name: str) -> set[str]:
        return {word[:5] for word in set(words(name).split()) - _GENERIC}

    def distance(one: str, clock: str) -> tuple[bool, bool, float]:
        return stem(one) != stem(clock), not stem(one) & stem(clock), abs(order.index(clock) - order.index(one) - 0.25)

    own = [clock for clock in clocks if len(dates) == 1 or min(dates, key=lambda one: distance(one, clock)) == date]
    own = [clock for clock in own if bool(LATER.search(words(date))) or not LATER.search(words(clock))]
    return (date, min(own, key=lambda clock: distance(date, clock))) if own else (date, *hours)


def _unpadded(cell: str) -> str:
    """Without a spreadsheet's midnight, and without a year that could pass for a time such as 2024."""
    return re.sub(r"(?<=[a-zA-Z,.]) \d{2,4}\b|(?<=[a-zA-Z] \d) \d{4}|(?<=[a-zA-Z] \d\d) \d{4}", "", cell).replace(
        " 00:00:00", ""
    )


def _choose(frame: pd.DataFrame, found: list[Clock], lab: bool, ends: bool) -> Choice:
    head = frame.iloc[:2000].loc[:, ~frame.columns.duplicated()]
    times = {clock: _first_reading(head, clock) for clock in found}
    counts = {clock: len(np.unique(values[np.isfinite(values)])) for clock, values in times.items()}

    def rank(clock: Clock) -> tuple[int, bool]:
        name = words(clock[0])
        if LATER.search(name):
            return 3, False
        if lab and SAMPLING.search(name):
            return 0, ends and not _END.search(name)
        return 2 if counts[clock] < max(counts.values()) / 5 else 1, ends and not _END.search(name)

    def is_date_of(coarse: Clock, fine: Clock) -> bool:
        day = np.floor(times[fine] / DAY) * DAY
        return np.array_equal(times[coarse], day, equal_nan=True) and not np.array_equal(
            times[fine], day, equal_nan=True
        )

    ranked = sorted(found, key=rank)
    best = next((clock for clock in ranked if rank(clock)[0] < 3 and is_date_of(ranked[0], clock)), ranked[0])
    others = [
        clock
        for clock in ranked
        if not np.array_equal(times[clock], times[best], equal_nan=True) and not is_date_of(clock, best)
    ]
    return Choice(best, tuple(others), not others or (rank(ranked[0]) < rank(others[0]) and rank(best)[0] < 3))


def _first_reading(frame: pd.DataFrame, clock: Clock) -> Array:
    try:
        times = read_times(frame, clock)
    except KmheError:  # it will be named, if the column is used
        times = None
    return np.full(len(frame), np.nan) if times is None else times.values[0]


def finer_column(frame: pd.DataFrame, taken: Sequence[str]) -> str | None:
    """A column that rises in every row, and so could tell apart rows that share a stamp."""
    rising = [str(name) for name, column in frame.items() if name not in taken and _rises(_numbers(column))]
    return min(rising, key=lambda name: not (_TIME_WORD.search(words(name)) or part_named(name) in PARTS), default=None)
