"""Time zones as tables name them: abbreviations, offsets, and names such as America/Chicago."""

import datetime as dt
import re
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from kmhe.arrays import Array

# Hours east of UTC. CST is the American one, BST the British and IST the Indian; a join names the offset that it used.
_UTC_OFFSETS = {
    **dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("BST", "CET", "MEZ", "WEST", "WAT"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET", "SAST", "CAT"), 2),
    **dict.fromkeys(("EEST", "MSK", "EAT"), 3),
    **dict.fromkeys(("AWST", "HKT", "SGT", "MYT", "PHT"), 8),
    **{"PKT": 5, "IST": 5.5, "ICT": 7, "WIB": 7, "JST": 9, "KST": 9, "ACST": 9.5, "AEST": 10, "ACDT": 10.5},
    **{"AEDT": 11, "NZST": 12, "NZDT": 13, "NDT": -2.5, "NST": -3.5, "BRT": -3, "ART": -3, "ADT": -3, "AST": -4},
    **{"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AKDT": -8},
    **{"AKST": -9, "HST": -10},
}
ZONE_ABBREVIATION = "|".join(sorted(_UTC_OFFSETS, key=len, reverse=True))
ZONE_NAME = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US|Canada)/[A-Za-z_/]+"
_OFFSET = re.compile(r"(?i)(?:UTC|GMT)? ?(?P<sign>[+-])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?")
_IN_HEADER = re.compile(
    rf"(?i)(?<![a-z])((?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|{ZONE_ABBREVIATION}|{ZONE_NAME}|local)(?![a-z])"
)


def parse_zone(text: str) -> dt.tzinfo | None:
    """The zone that an abbreviation, an offset or a name stands for. None if the text is none of these."""
    text = text.strip()
    if text.upper() in _UTC_OFFSETS:
        return dt.timezone(dt.timedelta(hours=_UTC_OFFSETS[text.upper()]))
    if match := _OFFSET.fullmatch(text):
        offset = dt.timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return dt.timezone(-offset if match["sign"] == "-" else offset)
    try:
        return ZoneInfo(text) if re.fullmatch(ZONE_NAME, text) else None
    except (KeyError, ValueError, OSError):
        return None


def zone_in_header(name: str) -> str:
    """The zone in a name such as 'Time (UTC)', 'local' if it says so, else ''."""
    match = _IN_HEADER.search(name)
    if not match:
        return ""
    return "local" if match[1].lower() == "local" else match[1]


def describe_zones(zones: str) -> str:
    """A list of zones with the offset of each abbreviation, as in 'CDT (UTC-05:00)'."""
    names = zones.split(", ")
    return ", ".join(f"{name} ({parse_zone(name)})" if _UTC_OFFSETS.get(name.upper()) else name for name in names)


def to_utc(wall: Array, zone: dt.tzinfo) -> Array:
    """Seconds on a zone's clock, as seconds in UTC.

    In the hour that repeats when daylight saving ends, the order of the rows says which pass is meant. Where it does
    not, the first is taken.
    """
    known = np.isfinite(wall)
    times = _whole_seconds(wall[known])
    try:
        zoned = times.tz_localize(zone, ambiguous="infer", nonexistent="shift_forward")
    except Exception:  # its type depends on the version of pandas
        zoned = times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
    utc = wall.copy()
    utc[known] += (zoned.tz_convert(None) - times).total_seconds().to_numpy()
    return utc


def mixed_zones_to_utc(wall: Array, zones: np.ndarray) -> Array:
    """Like `to_utc`, in place, for `wall` (orders, rows) with the name of a zone for each row."""
    for name in pd.unique(zones):
        zone = parse_zone(name)
        if zone is None:
            continue
        in_zone = zones == name
        fixed_offset = zone.utcoffset(None)
        for times in wall:
            if fixed_offset is None:
                times[in_zone] = to_utc(times[in_zone], zone)
            else:
                times[in_zone] -= fixed_offset.total_seconds()
    return wall


def to_wall(utc: Array, zone: dt.tzinfo) -> Array:
    """Seconds in UTC, as seconds on a zone's clock."""
    times = _whole_seconds(utc)
    wall = times.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return utc + (wall - times).total_seconds().to_numpy()


def _whole_seconds(seconds: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(np.floor(seconds), unit="s"))
