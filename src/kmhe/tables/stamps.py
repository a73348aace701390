"""Find a table's time columns and read them as numbers: seconds for dates, the column's own unit otherwise."""

import datetime as dt
import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.names import folded, place_of
from kmhe.tables.reading import TIME_NAME, numeric, source_of, where
from kmhe.tables.spelling import MISSING_WORDS, is_stamp

DAY = 86_400.0
ORDERS = ("day/month/year", "month/day/year", "year/month/day")
_ISO = "Write dates as 2024-03-31."
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_SHORT_PARTS = {"yr": "year", "hr": "hour", "min": "minute", "sec": "second"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Dates stored as numbers: a spreadsheet's day count, and Unix seconds and milliseconds.
_EPOCHS = ((25_569, 73_000, DAY, 25_569, "local"), (6e8, 4e9, 1.0, 0, "utc"), (6e11, 4e12, 1e-3, 0, "utc"))
_SPLIT = (
    r"(?i)^(?:(?P<date>.*?)(?:[ T_]+|,\s*))??"
    r"(?P<clock>\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)) ?(?P<half>[ap]\.?m\.?)? ?"
    r"(?P<zone>Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|UTC|GMT)?$"
)

log = logging.getLogger(__name__)


class Readings(NamedTuple):
    """Times under each of ORDERS, or in one row where the order does not matter. NaN is no time, inf is no date."""

    values: Array
    kind: str  # "number", "local" date, date in "utc", "clock" with no date, or "span" of seconds
    faults: tuple[str, ...] = ("", "", "")  # for each order, the first cell that rules it out


class Stamps(NamedTuple):
    values: Array
    kind: str
    order: int | None = None  # of ORDERS, where the table shows it

    @property
    def in_seconds(self) -> bool:
        return self.kind != "number"


def _part(name: object) -> str:
    return _SHORT_PARTS.get(folded(name), folded(name).removesuffix("s"))


def _sample(column: pd.Series) -> list[str]:
    return [str(cell) for cell in column.iloc[:200].dropna().iloc[:20]]


def detect_time(frame: pd.DataFrame, taken: Sequence[str] = ()) -> tuple[str, ...]:
    """The time columns where they are obvious, among those that have no other role."""
    used = set(map(folded, taken))
    free = {str(name): column for name, column in frame.items() if folded(name) not in used}
    named = [name for name in free if TIME_NAME.fullmatch(folded(name))]
    parts = {_part(name): name for name in free if _part(name) in _PARTS}
    dates: list[str] = []
    clocks: list[str] = []
    for name in dict.fromkeys([*named, *free]):
        cells = _sample(free[name]) if free[name].dtype.kind in "OM" else []
        if 2 * sum(map(is_stamp, cells)) > len(cells):
            dotted = bool(dates) and all(re.fullmatch(r"[0-2]?\d\.[0-5]\d\.[0-5]\d", cell) for cell in cells)
            is_clock = dotted or re.match(r"\d\d?:|(1899-12-3.|1900-01-01) ", cells[0])
            (clocks if is_clock else dates).append(name)
    if dates:
        if any(re.search(r"[ T_]\d\d?[:.]\d\d", cell.replace(" 00:00:00", "")) for cell in _sample(free[dates[0]])):
            return (dates[0],)
        numbers = [name for name in named if free[name].dtype.kind == "f"]
        clocks += [name for name in numbers if free[name].dropna().between(0, 1, "left").all() and free[name].count()]
        return (dates[0], *(clocks[:1] or [parts[part] for part in _PARTS[3:] if part in parts]))
    if all(part in parts for part in _PARTS[:3]):
        return (*(parts[part] for part in _PARTS if part in parts), *([] if "hour" in parts else clocks[:1]))
    if isinstance(frame.index, pd.DatetimeIndex):
        return ()
    if named or clocks:
        is_pair = len(named) == 2 and clocks == named[1:] and "dat" in folded(named[0])
        return tuple(named if is_pair else (clocks or named)[:1])
    # A bare "t" or "day" could be a temperature or a weekday, so it has to rise.
    first = str(frame.columns[0]) if frame.shape[1] else ""
    if first in free and (first.strip() == "t" or _part(first) in _PARTS[2:]) and free[first].dtype.kind in "fiu":
        return (first,) if (np.diff(free[first].iloc[:200].to_numpy(dtype=float)) > 0).all() else ()
    return ()


def read_times(frame: pd.DataFrame, names: Sequence[str]) -> Readings | None:
    """The frame's times, from the named columns or else its index. None if it has neither."""
    if not names:
        index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
        return _typed(index.to_series()) if index.dtype.kind in "Mm" else None
    columns = [frame.iloc[:, place_of(name, list(frame.columns), source_of(frame))] for name in names]
    if len(columns) > 1:
        return _from_text(frame, _joined(frame, names, columns), names)
    column = columns[0]
    if column.dtype.kind in "Mm":
        return _typed(column)
    cells = _sample(column)
    if column.dtype.kind == "O" and 2 * sum(map(is_stamp, cells)) > len(cells):
        return _from_text(frame, _text(column), names)
    try:
        values = numeric(frame, names)[:, 0]
    except KmheError as error:
        place = str(error).split(" is not a number")[0]
        raise KmheError(f"{place} is not a time. Write times as 2024-03-31 14:05:00, or as plain numbers.") from None
    if _is_compact(values, named_date="dat" in folded(names[0])):
        return _from_text(frame, _text(pd.Series(values)), names)
    if re.search("dat|stamp", folded(names[0])) and len(known := values[~np.isnan(values)]):
        for low, high, scale, offset, kind in _EPOCHS:
            if low < known.min() and known.max() < high:
                return Readings(np.round((values[None] - offset) * scale, 3), kind)
    return Readings(values[None], "number")


def _is_compact(values: Array, named_date: bool) -> bool:
    """Whether the numbers are dates such as 202403311405."""
    pattern = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})" + "?" * named_date
    known = values[~np.isnan(values)][:200]
    return len(known) > 0 and all(re.fullmatch(pattern, f"{value:.15g}") for value in known)


def _typed(column: pd.Series) -> Readings:
    if column.dtype.kind == "m":
        return Readings(column.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)[None], "span")
    zoned = column.dt.tz is not None
    seconds = (column - pd.Timestamp(0, tz="UTC" if zoned else None)) / pd.Timedelta(seconds=1)
    return Readings(seconds.to_numpy(dtype=float, na_value=np.nan)[None], "utc" if zoned else "local")


def _text(column: pd.Series) -> pd.Series:
    def spelled(cell: object) -> str:
        text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
        return "" if text.casefold() in MISSING_WORDS else text

    return pd.Series([spelled(cell) for cell in column.tolist()], dtype=object)


def _joined(frame: pd.DataFrame, names: Sequence[str], columns: list[pd.Series]) -> pd.Series:
    """Several time columns as one text."""
    numbers = [name for name, column in zip(names, columns, strict=True) if column.dtype.kind in "fiu"]
    texts = [_text(column) for column in columns if column.dtype.kind not in "fiu"]
    texts.sort(key=lambda text: bool(text.str.match(r"\d\d?:").any()))
    has_date = len(numbers) < 3
    if has_date and numbers and _is_compact(first := numeric(frame, numbers[:1])[:, 0], named_date=True):
        texts, numbers = [_text(pd.Series(first)), *texts], numbers[1:]
    has_date = has_date and bool(texts)
    parts = [_part(name) for name in numbers]
    if not set(parts) <= set(_PARTS):
        parts = list(_PARTS[3 * has_date :][: len(numbers)])
    given = dict(zip(parts, numeric(frame, numbers).T, strict=False))
    if list(given) == ["hour"] and _part(numbers[0]) != "hour" and not (given["hour"] >= 1).any():
        given["hour"] = 24 * given["hour"]  # a spreadsheet's time of day is a fraction of the day
    if not has_date:
        if not given.keys() >= set(_PARTS[:3]):
            raise KmheError(f"{source_of(frame)}: the time columns {', '.join(names)} lack a year, month or day.")
        year, month, day = (_text(pd.Series(given[part])) for part in _PARTS[:3])
        year = year.map(lambda text: str(_full_year(int(text))) if text.isdigit() else text)
        texts.insert(0, (year + "-" + month + "-" + day).where((year != "") & (month != "") & (day != ""), ""))
    if "hour" in given:
        seconds = np.round(3600 * given["hour"] + 60 * given.get("minute", 0) + given.get("second", 0), 3)
        texts.append(
            pd.Series(["" if s != s else f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:{s % 60:06.3f}" for s in seconds])
        )
    # Spreadsheets give a date the time midnight, and a time the date of their epoch.
    text = texts[0].str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    for more in texts[1:]:
        more = more.astype(object).str.replace(r"^(1899-12-3.|1900-01-01) ", "", regex=True)
        text = (text + " " + more).where((text != "") & (more != ""), "")
    return text


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (1900 if year >= 69 else 2000)


def _midnight(text: str, order: int) -> float:
    """Seconds since 1970 at the start of a date, or inf if it is no date when read in that order."""
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    digits = re.findall(r"\d+", text)
    months = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]+", text.lower()) if word[:3] in _MONTHS]
    if len(digits) + len(months) != 3 or len(months) > 1:
        return np.inf
    if months:
        year, month, day = digits[0 if len(digits[0]) == 4 else 1], months[0], digits[len(digits[0]) == 4]
    elif len(digits[0]) == 4 or (order == 2 and len(digits[2]) <= 2):
        year, month, day = digits
    elif order == 2:
        return np.inf
    else:
        year, month, day = digits[2], digits[1 - order], digits[order]
    try:
        return DAY * (dt.date(_full_year(int(year)), int(month), int(day)) - dt.date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return np.inf


def _seconds(clock: str, half: str, zone: str) -> float:
    """Seconds since midnight, less the zone's offset."""
    hour, minute, second = (
        *(float(part.replace(",", ".")) for part in re.split("[:.]", clock or "0:0", maxsplit=2)),
        0,
    )[:3]
    if minute >= 60 or second >= 61 or hour > (12 if half else 24):
        return np.inf
    if half:
        hour = hour % 12 + 12 * (half[0] in "pP")
    if offset := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        minute -= int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3] or 0))
    return 3600 * hour + 60 * minute + second


def _from_text(frame: pd.DataFrame, text: pd.Series, names: Sequence[str]) -> Readings:
    """Dates and clock times repeat, so each distinct one is read once."""
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = pa.array(text.tolist(), pa.string())
    cells = pc.replace_substring_regex(cells, r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)(Z?)$", r"\1 \2:\3:\4\5")
    cells = pc.replace_substring_regex(cells, r"^(\d{8})[T ]?(\d\d)(\d\d)$", r"\1 \2:\3")
    split = pc.extract_regex(cells, _SPLIT)
    date, clock, half, zone = (pc.struct_field(split, field) for field in ("date", "clock", "half", "zone"))
    # A lone 01.02.24 is a date, although the same digits after a date are a time.
    bare = pc.or_(pc.is_null(split), pc.match_substring_regex(cells, r"^\d\d?\.\d\d\.\d\d$"))
    dates = pc.if_else(bare, cells, date).dictionary_encode()
    clocks = pc.if_else(bare, "||", pc.binary_join_element_wise(clock, half, zone, "|")).dictionary_encode()
    days, times = dates.dictionary.to_pylist(), [cell.split("|") for cell in clocks.dictionary.to_pylist()]
    undated = not any(days)
    midnights = np.array([[0.0 if undated else _midnight(day, order) for day in days] for order in range(3)])
    if (midnights == midnights[0]).all():
        midnights = midnights[:1]
    values = midnights[:, dates.indices.to_numpy()] + np.array([_seconds(*t) for t in times])[clocks.indices.to_numpy()]
    values[:, (text == "").to_numpy()] = np.nan

    def fault(wrong: np.ndarray) -> str:
        at = int(wrong.argmax())
        return f"{where(frame, at)}, column '{names[0]}': {text.iloc[at][:60]!r}" if wrong.any() else ""

    if len(text) and (message := fault(np.isinf(values).all(axis=0))):
        raise KmheError(f"{message} is not a time. Write times as 2024-03-31 14:05:00.")
    kind = "clock" if undated else "utc" if any(time[2] for time in times) else "local"
    return Readings(values, kind, tuple(map(fault, np.isinf(values))) if len(values) == 3 else ("", "", ""))


def stacked(pieces: Sequence[Readings], source: str) -> Readings:
    """The pieces of a table as one."""
    kinds = [piece.kind for piece in pieces if not np.isnan(piece.values).all()] or ["number"]
    if len({kind == "number" for kind in kinds}) > 1:
        raise KmheError(f"{source}: its times mix dates and plain numbers. Use one of the two throughout.")
    orders = max(len(piece.values) for piece in pieces)
    values = np.hstack([np.broadcast_to(piece.values, (orders, piece.values.shape[1])) for piece in pieces])
    faults = tuple(next(filter(None, (piece.faults[order] for piece in pieces)), "") for order in range(3))
    return Readings(values, kinds[0], faults)


def settle(pieces: Sequence[Readings], source: str, order: int | None = None) -> Stamps:
    """Decide in which of ORDERS a table writes its dates. `order` decides where the table cannot."""
    values, kind, faults = stacked(pieces, source)
    if kind == "clock":
        known = ~np.isnan(values[0])
        values[0, known] = np.unwrap(values[0, known], period=DAY)
    if len(values) == 1 or np.isnan(values).all():
        return Stamps(values[0], kind)
    possible = [choice for choice in range(3) if not faults[choice]]
    if not possible:
        raise KmheError(f"{faults[0]} is not {ORDERS[0]}, and {faults[1]} is not {ORDERS[1]}. {_ISO}")
    if len(possible) == 1 or order in possible:
        order = order if order in possible else possible[0]
        return Stamps(values[order].copy(), kind, order)
    # Read the wrong way, a record leaps a month or a year at each midnight.
    spans = np.nanmax(values[possible], axis=1) - np.nanmin(values[possible], axis=1)
    (span, best), (rival, second) = sorted(zip(spans.tolist(), possible, strict=True))[:2]
    if span >= DAY and rival < 2 * span and not np.array_equal(values[best], values[second], equal_nan=True):
        raise KmheError(f"{source}: its dates could be {ORDERS[best]} or {ORDERS[second]}. {_ISO}")
    if span >= DAY and second != 2:
        log.warning("%s: dates were read as %s, which puts the rows closest together.", source, ORDERS[best])
    return Stamps(values[best].copy(), kind, best if rival > span else None)
