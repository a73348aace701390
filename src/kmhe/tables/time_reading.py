"""Read time columns however they are written: as text, typed, as numbers or in parts, with or without a zone."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.locations import source_of
from kmhe.tables.names import folded, labels, place_of, words
from kmhe.tables.reading import numeric, where
from kmhe.tables.spelling import MISSING_WORDS, NOT_DETECTED, is_stamp
from kmhe.tables.stamps import DAY, ParsedTimes, is_zone_name
from kmhe.tables.zones import ZONE_ABBREVIATION, ZONE_NAME, to_utc, zone_in_header, zone_named

PARTS = ("year", "month", "day", "hour", "minute", "second")
_SHORT_PARTS = {"yr": "year", "hr": "hour", "min": "minute", "sec": "second"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Dates stored as numbers: a spreadsheet's day count, and Unix seconds and milliseconds.
_EPOCHS = ((25_569, 73_000, DAY, 25_569, "local"), (6e8, 4e9, 1.0, 0, "utc"), (6e11, 4e12, 1e-3, 0, "utc"))
_SPLIT = (
    r"(?i)^(?:(?P<date>.*?)(?:[ T_]+|,\s*))??"
    r"(?P<clock>\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)) ?(?P<half>[ap]\.?m\.?)? ?"
    r"(?:(?P<offset>(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?) ?)?"
    rf"[\[(]?(?P<zone>{ZONE_ABBREVIATION}|{ZONE_NAME})?[\])]?$"
)
_NO_TIME = MISSING_WORDS | NOT_DETECTED


def part_named(name: object) -> str:
    return _SHORT_PARTS.get(folded(name), folded(name).removesuffix("s"))


def sample_of(column: pd.Series) -> list[str]:
    first = column.iloc[:200].dropna()
    return [str(cell) for cell in (first if len(first) else column.dropna()).iloc[:20]]


def clock_digits(values: Array) -> Array | None:
    """Times such as 0800, 830 or 083000 in hours, or None if the numbers are not such."""
    known = values[~np.isnan(values)]
    if not len(known) or (known % 1).any() or known.min() < 0 or not 100 <= known.max() <= 240_000:
        return None
    digits = values if known.max() > 2400 else 100 * values
    hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
    return None if (minute >= 60).any() or (second >= 60).any() else hour + minute / 60 + second / 3600


def read_times(frame: pd.DataFrame, names: Sequence[str], *, zone_column: bool = True) -> ParsedTimes | None:
    """The frame's times, from the named columns or else its index. None if it has neither."""
    times = _as_written(frame, names)
    if times is None or times.kind != "local":
        return times
    zones = _zone_column(frame, names) if zone_column else None
    if zones is None:
        return times._replace(zone=next(filter(None, map(zone_in_header, names)), ""))
    named = {text: zone_named(text) for text in zones.unique()}
    times = times._replace(zone=", ".join(sorted(named)))
    return times._replace(values=_in_utc(times.values, zones.to_numpy()), kind="utc") if all(named.values()) else times


def _zone_column(frame: pd.DataFrame, names: Sequence[str]) -> pd.Series | None:
    """For each row, the zone that a column gives. Of several such columns, the first after the time."""
    start = place_of(names[0], list(frame.columns), source_of(frame)) if names else 0
    for at in [*range(start, frame.shape[1]), *range(start)]:
        is_named = is_zone_name(frame.columns[at])
        if is_named or words(frame.columns[at]) == "zone":
            column = frame.iloc[:, at]
            if is_named and column.dtype.kind in "fiu":  # hours, or minutes
                column = column.map(lambda v: _offset(60 * v if abs(v) <= 14 else v), na_action="ignore")
            zones = labels(column).replace("", None).ffill().bfill()
            if zones.notna().all() and len(zones) and (is_named or all(map(zone_named, zones.unique()))):
                return zones
    return None


def _offset(minutes: float) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02.0f}:{abs(minutes) % 60:02.0f}"


def _in_utc(values: Array, zones: np.ndarray) -> Array:
    for text in pd.unique(zones):
        if zone := zone_named(text):
            rows = zones == text
            offset = zone.utcoffset(None)
            for order in values:
                order[rows] = to_utc(order[rows], zone) if offset is None else order[rows] - offset.total_seconds()
    return values


def _as_written(frame: pd.DataFrame, names: Sequence[str]) -> ParsedTimes | None:
    if not names:
        index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
        return _typed(index.to_series()) if index.dtype.kind in "Mm" else None
    columns = [frame.iloc[:, place_of(name, list(frame.columns), source_of(frame))] for name in names]
    if len(columns) > 1:
        return _from_text(frame, _joined(frame, names, columns), names)
    column = columns[0]
    if column.dtype.kind in "Mm":
        return _typed(column)
    cells = sample_of(column)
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
                return ParsedTimes(np.round((values[None] - offset) * scale, 3), kind, zone="UTC" * (kind == "utc"))
    return ParsedTimes(values[None], "number")


def _is_compact(values: Array, named_date: bool) -> bool:
    """Whether the numbers are dates such as 202403311405."""
    pattern = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})" + "?" * named_date
    known = values[~np.isnan(values)][:200]
    return len(known) > 0 and all(re.fullmatch(pattern, f"{value:.15g}") for value in known)


def _typed(column: pd.Series) -> ParsedTimes:
    if column.dtype.kind == "m":
        return ParsedTimes(column.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)[None], "span")
    zoned = column.dt.tz is not None
    seconds = (column - pd.Timestamp(0, tz="UTC" if zoned else None)) / pd.Timedelta(seconds=1)
    values = seconds.to_numpy(dtype=float, na_value=np.nan, copy=True)[None]
    return ParsedTimes(values, "utc", zone=str(column.dt.tz)) if zoned else ParsedTimes(values, "local")


def _text(column: pd.Series) -> pd.Series:
    def spelled(cell: object) -> str:
        text = (
            f"{cell:.15g}"
            if isinstance(cell, float)
            else str(cell).replace("\u00a0", " ").replace("\u202f", " ").strip()
        )
        return "" if text.casefold() in _NO_TIME else text

    codes, distinct = pd.factorize(column)
    return pd.Series(np.array([*map(spelled, distinct.tolist()), ""], dtype=object)[codes], dtype=object)


def _joined(frame: pd.DataFrame, names: Sequence[str], columns: list[pd.Series]) -> pd.Series:
    """Several time columns as one text."""
    counted = [column.dtype.kind in "fiu" or all(map(str.isdigit, sample_of(column) or [""])) for column in columns]
    numbers = [name for name, is_number in zip(names, counted, strict=True) if is_number]
    texts = [_text(column) for column, is_number in zip(columns, counted, strict=True) if not is_number]
    texts.sort(key=lambda text: bool(text.str.match(r"\d\d?:").any()))
    has_date = len(numbers) < 3
    if has_date and numbers and _is_compact(first := numeric(frame, numbers[:1])[:, 0], named_date=True):
        texts, numbers = [_text(pd.Series(first)), *texts], numbers[1:]
    has_date = has_date and bool(texts)
    parts = [part_named(name) for name in numbers]
    if not set(parts) <= set(PARTS):
        parts = list(PARTS[3 * has_date :][: len(numbers)])
    given = dict(zip(parts, numeric(frame, numbers).T, strict=False))
    if list(given) == ["hour"] and part_named(numbers[0]) != "hour" and not (given["hour"] >= 1).any():
        given["hour"] = 24 * given["hour"]  # a spreadsheet's time of day is a fraction of the day
    elif list(given) == ["hour"] and (hours := clock_digits(given["hour"])) is not None:
        given["hour"] = hours
    if not has_date:
        if not given.keys() >= set(PARTS[:3]):
            raise KmheError(f"{source_of(frame)}: the time columns {', '.join(names)} lack a year, month or day.")
        year, month, day = (_text(pd.Series(given[part])) for part in PARTS[:3])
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


def _seconds(clock: str, half: str) -> float:
    """Seconds since midnight."""
    hour, minute, second = (
        *(float(part.replace(",", ".")) for part in re.split("[:.]", clock or "0:0", maxsplit=2)),
        0,
    )[:3]
    if minute >= 60 or second >= 61 or hour > (12 if half else 24):
        return np.inf
    if half:
        hour = hour % 12 + 12 * (half[0] in "pP")
    return 3600 * hour + 60 * minute + second


def _from_text(frame: pd.DataFrame, text: pd.Series, names: Sequence[str]) -> ParsedTimes:
    """Dates and clock times repeat, so each distinct one is read once."""
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = pa.array(text.tolist(), pa.string())
    cells = pc.replace_substring_regex(cells, r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)(Z?)$", r"\1 \2:\3:\4\5")
    cells = pc.replace_substring_regex(cells, r"^(\d{8})[T ]?(\d\d)(\d\d)$", r"\1 \2:\3")
    cells = pc.replace_substring_regex(cells, r"^(\S+[-/.]\S+[-/.]\d+)[T ](\d\d)(\d\d)( [A-Z]+|Z)?$", r"\1 \2:\3\4")
    split = pc.extract_regex(cells, _SPLIT)
    date, clock, half, offset, zone = (pc.struct_field(split, at) for at in range(5))
    zone = pc.if_else(pc.equal(offset, ""), zone, offset)
    # A lone 01.02.24 is a date, although the same digits after a date are a time.
    bare = pc.or_(pc.is_null(split), pc.match_substring_regex(cells, r"^\d\d?\.\d\d\.\d\d$"))
    dates = pc.if_else(bare, cells, date).dictionary_encode()
    clocks = pc.if_else(bare, "||", pc.binary_join_element_wise(clock, half, zone, "|")).dictionary_encode()
    days, times = dates.dictionary.to_pylist(), [cell.split("|") for cell in clocks.dictionary.to_pylist()]
    undated = not any(days)
    midnights = np.array([[0.0 if undated else _midnight(day, order) for day in days] for order in range(3)])
    if (midnights == midnights[0]).all():
        midnights = midnights[:1]
    of_day, zones = clocks.indices.to_numpy(), sorted({time[2] for time in times} - {""})
    seconds = [_seconds(*time[:2]) if not time[2] or zone_named(time[2]) else np.inf for time in times]
    values = midnights[:, dates.indices.to_numpy()] + np.array(seconds)[of_day]
    if zones:
        values = _in_utc(values, np.array([time[2] for time in times], dtype=object)[of_day])
    values[:, (text == "").to_numpy()] = np.nan

    def fault(wrong: np.ndarray) -> str:
        at = int(wrong.argmax())
        return f"{where(frame, at)}, column '{names[0]}': {text.iloc[at][:60]!r}" if wrong.any() else ""

    if len(text) and (message := fault(np.isinf(values).all(axis=0))):
        raise KmheError(f"{message} is not a time. Write times as 2024-03-31 14:05:00.")
    has_zone = np.array([bool(time[2]) for time in times], dtype=bool)[of_day]
    if zones and (message := fault(~has_zone & (text != "").to_numpy())):
        raise KmheError(f"{message} names no time zone, though other rows do. Give every time its zone, or none.")
    kind = "clock" if undated else "utc" if zones else "local"
    faults = tuple(map(fault, np.isinf(values))) if len(values) == 3 else ("", "", "")
    return ParsedTimes(values, kind, faults, ", ".join("UTC" if zone.upper() == "Z" else zone for zone in zones))
