"""MQTT messages: a reading as a bare number or as JSON, and an estimate as JSON."""

import datetime as dt
import json
import logging
import math
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from kmhe.connect.events import Reading, to_number
from kmhe.connect.link import Fields, Link, Mqtt
from kmhe.connect.settings import CONNECT
from kmhe.connect.timescale import SourceTime
from kmhe.tables.journal import BAD, GOOD, UNCERTAIN

_ABSENT = object()
_USUAL_GOOD = frozenset(("true", "good", "ok", *map(str, range(192, 220))))  # the numbers are OPC DA's
_UNCERTAIN_CODES = frozenset(map(str, range(64, 128)))
_UNIX_SECONDS = (1e9, 2.2e9)  # 2001 to 2039, as in a table

log = logging.getLogger(__name__)


class Route(NamedTuple):
    """How a topic's messages give one tag."""

    name: str
    fields: Fields
    is_lab: bool


class PayloadReader:
    """
    Args:
        zone: Of times that name none.
    """

    def __init__(self, link: Link, mqtt: Mqtt, zone: dt.tzinfo) -> None:
        self.routes: dict[str, list[Route]] = {}
        for name, tag in link.reads_from("mqtt").items():
            own_fields = tag.model_dump(include=set(Fields.model_fields), exclude_none=True)
            route = Route(name, mqtt.fields.model_copy(update=own_fields), name in link.labs.read)
            self.routes.setdefault(tag.address, []).append(route)
        self._good = _USUAL_GOOD if mqtt.good is None else frozenset(str(mark).lower() for mark in mqtt.good)
        self._zone = zone
        self._lab_age = link.labs.age

    def read(
        self, routes: Sequence[Route], payload: bytes | bytearray, is_fresh: bool, is_retained: bool
    ) -> list[Reading]:
        """A message with no time of its own is dated now, if it `is_fresh`: it has not waited in the broker."""
        if len(payload) > CONNECT.max_payload_bytes:
            return [_unreadable(route, f"is longer than {CONNECT.max_payload_bytes:,} bytes") for route in routes]
        content = _parse(payload)
        readings = []
        for route in routes:
            value = _field(content, route.fields.value) if isinstance(content, dict) else content
            if value is _ABSENT and len(routes) > 1:  # such a topic need not have every tag in each message
                continue
            try:
                reading = self._to_reading(route, value, content if isinstance(content, dict) else None, is_fresh)
            except ValueError as error:
                reading = _unreadable(route, str(error))
            readings.append(reading._replace(is_standing=True, is_retained=True) if is_retained else reading)
        return readings

    def _to_reading(self, route: Route, value: object, content: dict[str, Any] | None, is_fresh: bool) -> Reading:
        fields = route.fields
        if value is _ABSENT:
            raise ValueError(f"has no field '{fields.value}'. Name the right one under mqtt.fields")
        limit = value[0] if route.is_lab and isinstance(value, str) and value.startswith(("<", ">")) else ""
        number = to_number(str(value)[1:] if limit else value)
        stamp = None if content is None else _optional_field(content, fields.time, "time")
        mark = None if content is None else _optional_field(content, fields.quality, "quality")
        source_time = None
        if stamp is not None:
            source_time = _to_time(stamp, self._zone)
        elif is_fresh:
            source_time = SourceTime(time.time() - (self._lab_age if route.is_lab else 0))
        return Reading(route.name, source_time, number, GOOD if mark is None else self._to_quality(mark), limit=limit)

    def _to_quality(self, mark: object) -> str:
        text = str(mark).strip().lower().removesuffix(".0")
        if text in self._good:
            return GOOD
        return UNCERTAIN if text.startswith("uncertain") or text in _UNCERTAIN_CODES else BAD


def _unreadable(route: Route, fault: str) -> Reading:
    return Reading(route.name, None, math.nan, BAD, fault=fault)


def _parse(payload: bytes | bytearray) -> object:
    text = payload.decode(errors="replace").removeprefix("\ufeff")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _field(content: dict[str, Any], path: str) -> object:
    if path in content or "." not in path:
        return content.get(path, _ABSENT)
    found: object = content
    for key in path.split("."):
        found = found.get(key, _ABSENT) if isinstance(found, dict) else _ABSENT
    return found


def _optional_field(content: dict[str, Any], path: str, usual: str) -> object:
    """A field that the user has named must be there, since a slip in its name would go unnoticed."""
    found = _field(content, path)
    if found is _ABSENT and path != usual:
        raise ValueError(f"has no field '{path}'")
    return None if found is _ABSENT else found


def _to_time(stamp: object, zone: dt.tzinfo) -> SourceTime:
    try:
        if isinstance(stamp, str) and len(stamp) < 64:
            return _from_text(stamp, zone)
        if isinstance(stamp, float | int) and not isinstance(stamp, bool):
            return _from_number(float(stamp))
    except (ValueError, OverflowError):
        pass
    raise ValueError("has a time that is neither a number nor like 2026-03-14T08:30:00Z")


@lru_cache(maxsize=16)  # the readings of a scan share it
def _from_text(text: str, zone: dt.tzinfo) -> SourceTime:
    if text.replace(".", "", 1).isdecimal():
        return _from_number(float(text))
    date = dt.datetime.fromisoformat(text.strip())
    if date.tzinfo:
        return SourceTime(date.timestamp())
    log.warning("mqtt: times with no zone are taken as in %s. The key zone changes that.", zone)
    # In the hour that repeats when daylight saving ends, the pass that is nearer to now is meant.
    passes = [date.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1)]
    return SourceTime(min(passes, key=lambda unix: abs(unix - time.time())))


def _from_number(number: float) -> SourceTime:
    if not abs(number) < 1e19:
        raise ValueError("it is no time")
    low, high = _UNIX_SECONDS
    scale = next((scale for scale in (1, 1e3, 1e6, 1e9) if low * scale <= number < high * scale), None)
    return SourceTime(number / scale if scale else None, number)


def to_payload(**fields: object) -> str:
    """JSON has no NaN, so that becomes null."""
    finite = {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in fields.items()}
    return json.dumps(finite)
