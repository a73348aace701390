"""A table's times as numbers: seconds for dates, the column's own unit otherwise."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.names import words

DAY = 86_400.0
ORDERS = ("day/month/year", "month/day/year", "year/month/day")
_ISO = "Write dates as 2024-03-31."
_ZONE_COLUMN = re.compile(r"(.* )?(tz|time ?zone|zeitzone|(utc|gmt) offset)( .*)?")

log = logging.getLogger(__name__)


class ParsedTimes(NamedTuple):
    """Times under each of ORDERS, or in one row where the order does not matter. NaN is no time, inf is no date."""

    values: Array
    kind: str  # "number", "local" date, date in "utc", "clock" with no date, or "span" of seconds
    faults: tuple[str, ...] = ("", "", "")  # for each order, the first cell that rules it out
    zone: str = ""  # the zones that the table names; with the kind "local", it has not been applied


class Stamps(NamedTuple):
    values: Array
    kind: str
    order: int | None = None  # of ORDERS, where the table shows it
    zone: str = ""

    @property
    def in_seconds(self) -> bool:
        return self.kind != "number"


def unix_scale(values: Array) -> float | None:
    """Seconds for each unit, if the numbers can be Unix times from 2001 to 2039."""
    known = values[~np.isnan(values)]
    scales = (1.0, 1e-3, 1e-6, 1e-9) if len(known) else ()
    return next((scale for scale in scales if known.min() * scale >= 1e9 and known.max() * scale < 2.2e9), None)


def is_day_count(values: Array) -> bool:
    """Whether the numbers can be a spreadsheet's dates from 2000 to 2049, with times of day."""
    known = values[~np.isnan(values)]
    return bool(len(known) and known.min() >= 36_526 and known.max() < 54_789 and (known % 1).any())


def as_dates(stamps: Stamps) -> Stamps:
    """Plain numbers as dates, if they can be Unix times or a spreadsheet's. For where dates are called for."""
    if stamps.kind == "number" and (scale := unix_scale(stamps.values)):
        return Stamps(np.round(stamps.values * scale, 6), "utc", zone="UTC")
    if stamps.kind == "number" and is_day_count(stamps.values):
        return Stamps(np.round((stamps.values - 25_569) * DAY), "local")
    return stamps


def is_zone_name(name: object) -> bool:
    return _ZONE_COLUMN.fullmatch(words(name)) is not None


def stacked(pieces: Sequence[ParsedTimes], source: str) -> ParsedTimes:
    """The pieces of a table as one."""
    kinds = [piece.kind for piece in pieces if not np.isnan(piece.values).all()] or ["number"]
    if len({kind == "number" for kind in kinds}) > 1:
        raise KmheError(f"{source}: its times mix dates and plain numbers. Use one of the two throughout.")
    orders = max(len(piece.values) for piece in pieces)
    values = np.hstack([np.broadcast_to(piece.values, (orders, piece.values.shape[1])) for piece in pieces])
    faults = tuple(next(filter(None, (piece.faults[order] for piece in pieces)), "") for order in range(3))
    zones = sorted({zone for piece in pieces for zone in piece.zone.split(", ") if zone})
    return ParsedTimes(values, kinds[0], faults, ", ".join(zones))


def settle(pieces: Sequence[ParsedTimes], source: str, order: int | None = None) -> Stamps:
    """Decide in which of ORDERS a table writes its dates. `order` decides where the table cannot."""
    values, kind, faults, zone = stacked(pieces, source)
    if kind == "clock":
        known = ~np.isnan(values[0])
        values[0, known] = np.unwrap(values[0, known], period=DAY)
    if len(values) == 1 or np.isnan(values).all():
        return Stamps(values[0], kind, None, zone)
    possible = [choice for choice in range(3) if not faults[choice]]
    if not possible:
        raise KmheError(f"{faults[0]} is not {ORDERS[0]}, and {faults[1]} is not {ORDERS[1]}. {_ISO}")
    if len(possible) == 1 or order in possible:
        order = order if order in possible else possible[0]
        return Stamps(values[order].copy(), kind, order, zone)
    # Read the wrong way, a record leaps a month or a year at each midnight.
    spans = np.nanmax(values[possible], axis=1) - np.nanmin(values[possible], axis=1)
    (span, best), (rival, second) = sorted(zip(spans.tolist(), possible, strict=True))[:2]
    if span >= DAY and rival < 2 * span and not np.array_equal(values[best], values[second], equal_nan=True):
        raise KmheError(f"{source}: its dates could be {ORDERS[best]} or {ORDERS[second]}. {_ISO}")
    if span >= DAY and second != 2:
        log.warning("%s: dates were read as %s, which puts the rows closest together.", source, ORDERS[best])
    return Stamps(values[best].copy(), kind, best if rival > span else None, zone)
