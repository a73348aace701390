"""Time zones as tables name them: abbreviations, offsets, and names such as America/Chicago."""

import datetime as dt
import re
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from kmhe.arrays import Array

# Hours east of UTC. CST is the American one, BST the British and IST the Indian; a join names the offset that it used.
_HOURS = {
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
ABBREVIATION = "|".join(sorted(_HOURS, key=len, reverse=True))
NAME = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US|Canada)/[A-Za-z_/]+"
_IN_HEADER = re.compile(rf"(?i)(?<![a-z])((?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|{ABBREVIATION}|{NAME}|local)(?![a-z])")


def zone_named(text: str) -> dt.tzinfo | None:
    text = text.strip()
    if text.upper() in _HOURS:
        return dt.timezone(dt.timedelta(hours=_HOURS[text.upper()]))
    if offset := re.fullmatch(r"(?i)(?:UTC|GMT)? ?([+-])([01]?\d):?([0-5]\d)?", text):
        return dt.timezone(int(offset[1] + "1") * dt.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    try:
        return ZoneInfo(text) if re.fullmatch(NAME, text) else None
    except (KeyError, ValueError, OSError):
        return None


def zone_in_header(name: str) -> str:
    """The zone in a name such as 'Time (UTC)', 'local' if it says so, else ''."""
    found = _IN_HEADER.search(name)
    return "" if not found else "local" if found[1].lower() == "local" else found[1]


def spoken_zones(zones: str) -> str:
    """Such as 'CDT (UTC-05:00)'."""
    return ", ".join(f"{zone} ({zone_named(zone)})" if _HOURS.get(zone.upper()) else zone for zone in zones.split(", "))


def to_utc(wall: Array, zone: dt.tzinfo) -> Array:
    """Seconds on a zone's clock, as seconds in UTC. An hour that comes twice is the first until time turns back."""
    known = np.isfinite(wall)
    times = pd.DatetimeIndex(pd.to_datetime(np.floor(wall[known]), unit="s"))
    try:
        zoned = times.tz_localize(zone, ambiguous="infer", nonexistent="shift_forward")
    except Exception:  # its type depends on the version of pandas
        zoned = times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
    moved = wall.copy()
    moved[known] += (zoned.tz_convert(None) - times).total_seconds().to_numpy()
    return moved


def to_wall(utc: Array, zone: dt.tzinfo) -> Array:
    times = pd.DatetimeIndex(pd.to_datetime(np.floor(utc), unit="s"))
    return utc + (times.tz_localize("UTC").tz_convert(zone).tz_localize(None) - times).total_seconds().to_numpy()
