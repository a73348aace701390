"""A table's times as numbers: seconds since 1970 for dates, the column's own unit otherwise.

A date such as 03/04/2024 can be read in several orders, and the row that decides may be in a later chunk. So each chunk
gives `ParsedTimes`, which hold every order, and `resolve_times` makes `Stamps` of all the chunks.
"""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.names import words
from kmhe.tables.settings import SETTINGS

DAY = 86_400.0
SPREADSHEET_1970 = 25_569  # 1 January 1970 as a spreadsheet's day count
ORDERS = ("day/month/year", "month/day/year", "year/month/day")
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = range(len(ORDERS))
_MAX_SECONDS = 9e9  # either side of 1970; a pandas timestamp in nanoseconds ends soon after
_ISO_ADVICE = "Write dates as 2024-03-31."
_ZONE_COLUMN = re.compile(r"(.* )?(tz|time ?zone|zeitzone|(utc|gmt) offset)( .*)?")

log = logging.getLogger(__name__)


class ExpectedOrder(NamedTuple):
    """The order of day, month and year that the user or the model's schema gives."""

    order: int  # of ORDERS
    heeds_gaps: bool  # whether gaps of a month speak against it. They do not in a lab's table, or against the user.


class ParsedTimes(NamedTuple):
    """Times whose order of day, month and year may still be open. NaN is a missing time, and inf an impossible date."""

    values: Array  # (3, rows) in each of ORDERS, or (1, rows) where the order does not matter
    kind: str  # "number", "local" date, date in "utc", "clock" for a time of day alone, or "span" of seconds
    order_conflicts: tuple[str, ...] = ("", "", "")  # for each order, the first cell that rules it out
    zone: str = ""  # the zones that the table names; with the kind "local", it has not been applied
    expected: ExpectedOrder | None = None


class Stamps(NamedTuple):
    """One time for each row. `kind` and `zone` are those of `ParsedTimes`."""

    values: Array  # (rows,)
    kind: str
    order: int | None = None  # of ORDERS, where the table shows it
    zone: str = ""

    @property
    def in_seconds(self) -> bool:
        return self.kind != "number"


def unix_scale(values: Array) -> float | None:
    """Seconds for each unit, if the numbers can be Unix times from 2001 to 2039."""
    return next(
        (scale for scale in (1.0, 1e-3, 1e-6, 1e-9) if mostly_between(values, 1e9 / scale, 2.2e9 / scale)), None
    )


def mostly_between(values: Array, low: float, high: float) -> bool:
    """Whether the numbers lie in this range, but for a few in which a clock may have slipped."""
    known = values[~np.isnan(values)]
    outside = int(np.count_nonzero((known < low) | (known >= high)))
    return bool(len(known)) and outside <= min(len(known) / 2, SETTINGS.max_slipped_times)


def is_day_count(values: Array) -> bool:
    """Whether the numbers can be a spreadsheet's dates from 2000 to 2049, with times of day."""
    known = values[~np.isnan(values)]
    return bool(mostly_between(known, 36_526, 54_789) and (known % 1).any())


def as_dates(stamps: Stamps) -> Stamps:
    """Plain numbers as dates, if they can be Unix times or a spreadsheet's. Use it where dates are expected."""
    if stamps.kind != "number":
        return stamps
    if scale := unix_scale(stamps.values):
        return Stamps(on_calendar(np.round(stamps.values * scale, 6)), "utc", zone="UTC")
    if is_day_count(stamps.values):
        return Stamps(on_calendar(np.round((stamps.values - SPREADSHEET_1970) * DAY)), "local")
    return stamps


def on_calendar(seconds: Array) -> Array:
    """With NaN for the times that are too far from 1970 to be written as dates."""
    return np.where(np.abs(seconds) < _MAX_SECONDS, seconds, np.nan)


def is_zone_name(name: object) -> bool:
    """Whether a column of this name gives the time zone."""
    return _ZONE_COLUMN.fullmatch(words(name)) is not None


def concat_times(chunks: Sequence[ParsedTimes], source: str) -> ParsedTimes:
    kinds = [chunk.kind for chunk in chunks if not np.isnan(chunk.values).all()] or ["number"]
    if "number" in kinds and set(kinds) != {"number"}:
        raise KmheError(f"{source}: its times mix dates and plain numbers. Use one of the two throughout.")
    order_count = max(len(chunk.values) for chunk in chunks)
    values = np.hstack([np.broadcast_to(chunk.values, (order_count, chunk.values.shape[1])) for chunk in chunks])
    faults_by_order = zip(*(chunk.order_conflicts for chunk in chunks), strict=True)
    first_faults = tuple(next(filter(None, faults), "") for faults in faults_by_order)
    zones: set[str] = set()
    for chunk in chunks:
        zones.update(filter(None, chunk.zone.split(", ")))
    expected = next((chunk.expected for chunk in chunks if chunk.expected), None)
    return ParsedTimes(values, kinds[0], first_faults, ", ".join(sorted(zones)), expected)


def resolve_times(chunks: Sequence[ParsedTimes], source: str, order: int | None = None) -> Stamps:
    """Decide in which of ORDERS a table writes its dates.

    An expected order goes first. Without one, `order` decides where the table's own dates do not.
    """
    times = concat_times(chunks, source)
    values = times.values
    if times.kind == "clock":  # after 23:45, 00:00 is the next day
        known = ~np.isnan(values[0])
        values[0, known] = np.unwrap(values[0, known], period=DAY)
    if len(values) == 1 or np.isnan(values).all():
        return Stamps(values[0], times.kind, None, times.zone)
    if times.expected:
        return _resolve_as_expected(times, times.expected, source)
    possible = _possible_orders(times)
    if not possible:
        reasons = [
            f"{times.order_conflicts[candidate]} is not {ORDERS[candidate]}" for candidate in (DAY_FIRST, MONTH_FIRST)
        ]
        raise KmheError(f"{', and '.join(reasons)}. {_ISO_ADVICE}")
    if order is not None and order in possible:
        return Stamps(values[order].copy(), times.kind, order, times.zone)
    if len(possible) == 1:
        return Stamps(values[possible[0]].copy(), times.kind, possible[0], times.zone)
    return _resolve_by_span(times, possible, source)


def shown_order(times: ParsedTimes) -> int | None:
    """The order that a table's own dates show, by being possible or by lying closest together. It raises no error."""
    if len(times.values) == 1 or np.isnan(times.values).all():
        return None
    spans = {order: _span(times.values[order]) for order in _possible_orders(times)}
    shortest = [order for order, span in spans.items() if span == min(spans.values())]
    return shortest[0] if len(shortest) == 1 else None


def _possible_orders(times: ParsedTimes) -> list[int]:
    return [order for order, fault in enumerate(times.order_conflicts) if not fault]


def _span(values: Array) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _resolve_as_expected(times: ParsedTimes, expected: ExpectedOrder, source: str) -> Stamps:
    """Keep the expected order, unless the dates have fewer faults in another. One spoilt date then changes nothing."""
    order = expected.order
    faults = [_count_faults(times.values, candidate, expected.heeds_gaps) for candidate in range(len(ORDERS))]
    is_spoilt_date = _count_impossible(times.values, order) == 1 and np.isfinite(times.values[order]).any()
    if min(faults) < faults[order] - is_spoilt_date:
        order = faults.index(min(faults))
        message = "%s: its dates do not fit %s, and were read as %s. --dates sets the order."
        log.warning(message, source, ORDERS[expected.order], ORDERS[order])
    values = times.values[order].copy()
    if (is_impossible := np.isinf(values)).any():
        message = "%s is not %s. %d such row(s) count as having no time."
        log.warning(message, times.order_conflicts[order], ORDERS[order], is_impossible.sum())
        values[is_impossible] = np.nan
    return Stamps(values, times.kind, order, times.zone)


def _count_faults(values: Array, order: int, heeds_gaps: bool) -> int:
    """The times that are impossible in this order, and perhaps the gaps of a month. `values` has all orders."""
    impossible = _count_impossible(values, order)
    if not heeds_gaps:
        return impossible
    days = np.sort(pd.unique(values[order, np.isfinite(values[order])] // DAY))
    return impossible + int((np.diff(days) > SETTINGS.month_jump_days).sum())


def _count_impossible(values: Array, order: int) -> int:
    """Rows that share a time, as those of a long table do, count once."""
    return len(pd.unique(values[:, np.isinf(values[order])].min(axis=0)))


def _resolve_by_span(times: ParsedTimes, possible: list[int], source: str) -> Stamps:
    """Take the order that puts the rows closest together. In a wrong one, each midnight skips a month or a year."""
    values = times.values
    spans = {order: _span(values[order]) for order in possible}
    best, second = sorted(possible, key=spans.__getitem__)[:2]
    if spans[best] >= DAY:
        is_close = spans[second] < SETTINGS.date_order_ratio * spans[best]
        if is_close and not np.array_equal(values[best], values[second], equal_nan=True):
            raise KmheError(f"{source}: its dates could be {ORDERS[best]} or {ORDERS[second]}. {_ISO_ADVICE}")
        if second != YEAR_FIRST:
            log.warning("%s: dates were read as %s, which puts the rows closest together.", source, ORDERS[best])
    return Stamps(values[best].copy(), times.kind, shown_order(times), times.zone)
