"""What a user says about their tables. A model remembers it for later tables."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from kmhe.errors import KmheError
from kmhe.tables.schema import DATE_ORDERS, GRIDS, Schema

LAB_VALUES = ("real", "held", "interpolated")
_UNITS_BY_SECONDS = {
    1e-3: "ms",
    1.0: "s sec secs second seconds",
    60.0: "m min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86_400.0: "d day days",
    604_800.0: "w week weeks",
}
_NUMBER_AND_UNIT = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)? ?(?P<unit>[a-z]*)")
_PRINTED_TIMEDELTA = re.compile(r"(?:(\d+) days?,? \+?)?(\d+):(\d\d):(\d\d\.?\d*)")


@dataclass(frozen=True)
class ReadingOptions:
    """An empty field is not set. The fields are named like the options of the command line."""

    missing: tuple[str, ...] = ()  # markers of a missing value
    where: Mapping[str, str] = field(default_factory=dict)  # column -> the value of the rows to keep
    batch: str | None = None  # the column that tells runs apart
    zone: str | None = None  # of the times that name none
    long: tuple[str, ...] = ()  # a long table's columns of tag, value and perhaps quality
    good: tuple[str, ...] = ()  # the marks of a good value in a quality column
    on_change: tuple[str, ...] = ()  # signals whose value holds until the next
    lab_time: tuple[str, ...] = ()  # the column(s) of the sampling time
    lab_values: Mapping[str, str] = field(default_factory=dict)  # state or glob -> one of LAB_VALUES
    composite: Mapping[str, str] = field(default_factory=dict)  # state or glob -> the span that a value is the mean of
    dates: str | None = None  # one of DATE_ORDERS
    grid: str | None = None  # one of GRIDS
    unit: Mapping[str, str] = field(default_factory=dict)  # signal -> its unit in these tables, whatever they say
    rename: Mapping[str, str] = field(default_factory=dict)  # a column or tag -> the name that it is read under
    angle: tuple[str, ...] = ()  # signals that wrap around
    counter: tuple[str, ...] = ()  # signals that add up, and may be reset
    keep: tuple[str, ...] = ()  # signals of which screening leaves nothing out
    lab_shift: str | None = None  # a length of time, perhaps negative, that is added to the lab's times
    not_detected: Mapping[str, str] = field(default_factory=dict)  # state or glob -> the limit of ND, or "missing"
    # Learned from the training record:
    compressed: tuple[str, ...] = ()  # signals that were stored on change where each had its own times
    longest_still: int | None = None  # the most rows for which no reading changed while the plant ran
    units: Mapping[str, str] = field(default_factory=dict)  # by signal, where the tables or --unit gave them
    schema: Schema | None = None  # None in a model of release 0.2.0 or earlier, which guesses from each table

    def updated(self, newer: "ReadingOptions") -> Self:
        """A copy with what `newer` sets. Markers add up, as do mappings unless they speak of all states."""
        changes: dict[str, Any] = {}
        for name, value in vars(newer).items():
            if value:
                adds_up = isinstance(value, Mapping) and "*" not in value
                changes[name] = {**getattr(self, name), **value} if adds_up else value
        changes["missing"] = (*self.missing, *newer.missing)
        return replace(self, **changes)

    def beyond(self, usual: "ReadingOptions") -> "ReadingOptions":
        """Only the fields that differ from `usual`. An option that is asked for anew must name an existing column."""
        return ReadingOptions(**{name: value for name, value in vars(self).items() if value != getattr(usual, name)})


def reading_options(**given: Any) -> ReadingOptions:
    """Options from what the command line, Python or params.yaml gives: one value or a list, a mapping or NAME=VALUE."""
    converted: dict[str, Any] = {}
    for name, default in vars(ReadingOptions()).items():
        value = given.pop(name, None)
        if value is None:
            continue
        if name == "long":
            converted[name] = split_at_commas(value)
        elif isinstance(default, Mapping):
            converted[name] = _as_mapping(name, value)
        elif isinstance(default, tuple):
            converted[name] = as_strings(value)
        else:
            converted[name] = str(value) or None
    if given:
        raise TypeError(f"no such reading option: {', '.join(given)}")
    options = ReadingOptions(**converted)
    _check_options(options)
    return options


def as_strings(value: Any) -> tuple[str, ...]:
    """One value or several, as a tuple of strings."""
    is_single = isinstance(value, str) or not hasattr(value, "__iter__")
    return (str(value),) if is_single else tuple(map(str, value))


def split_at_commas(value: Any) -> tuple[str, ...]:
    parts = []
    for item in as_strings(value):
        parts += [part.strip() for part in item.split(",")]
    return tuple(parts)


def _as_mapping(option: str, given: Any) -> dict[str, str]:
    """A mapping from NAME=VALUE items. Except for --where, a bare VALUE is for all states and has the name '*'."""
    if isinstance(given, Mapping):
        return {str(name): str(value) for name, value in given.items()}
    mapping: dict[str, str] = {}
    for item in as_strings(given):
        name, equals, value = item.partition("=") if option == "where" else item.rpartition("=")
        name = name.strip()
        value = value.strip()
        if option == "where" and not (equals and name):
            raise KmheError(f"--where {item!r} is not COLUMN=VALUE, such as site=outlet.")
        if mapping.setdefault(name or "*", value) != value:
            raise KmheError(f"--{option.replace('_', '-')} gives {name or 'all states'} two values. Give one.")
    return mapping


def _check_options(options: ReadingOptions) -> None:
    if len(options.long) not in (0, 2, 3):
        raise KmheError("--long takes the columns TAG,VALUE or TAG,VALUE,QUALITY.")
    for kind in options.lab_values.values():
        if kind not in LAB_VALUES:
            raise KmheError(f"--lab-values {kind!r} is none of {', '.join(LAB_VALUES)}.")
    for span in options.composite.values():
        parse_duration(span, "--composite")
    if options.lab_shift:
        parse_shift(options.lab_shift)
    for flag, choice, choices in (("--dates", options.dates, DATE_ORDERS), ("--grid", options.grid, GRIDS)):
        if choice and choice not in choices:
            raise KmheError(f"{flag} {choice!r} is none of {', '.join(choices)}.")
    for name, limit in options.not_detected.items():
        if limit != "missing" and not math.isfinite(_number(limit)):
            raise KmheError(f"--not-detected gives {name} {limit!r}. Give a number, such as 0.05, or 'missing'.")
    for option, example in (("unit", "cond=mS/cm"), ("rename", "OLD=NEW")):
        if "*" in getattr(options, option):
            raise KmheError(f"--{option} lacks the name of a signal. Write it as in --{option} {example}.")
    if options.zone:
        from kmhe.tables.zones import parse_zone  # it needs pandas, and loading a model does without

        if parse_zone(options.zone) is None:
            raise KmheError(
                f"--zone {options.zone!r} is no time zone. Give one such as America/Chicago, UTC or +02:00."
            )


def parse_duration(value: object, option: str) -> tuple[float, bool]:
    """A length of time such as '15min', a timedelta or a plain number, and whether it is in seconds."""
    length, in_seconds = _length_of(str(value).strip().lower())
    if not 0 < length < math.inf:
        raise KmheError(f"{option} {str(value)!r} is no length of time. Give one such as 30s, 15min, 6h or 1d.")
    return length, in_seconds


def parse_shift(value: str) -> tuple[float, bool]:
    """Like `parse_duration`, for a length that may have a sign or be zero."""
    text = value.strip().lower()
    length, in_seconds = _length_of(text.lstrip("+-").strip())
    if not (text.lstrip("+-") and math.isfinite(length)):
        raise KmheError(f"--lab-shift {value!r} is no length of time. Give one such as 5h or -30min.")
    if text.startswith("-") and (printed := _PRINTED_TIMEDELTA.fullmatch(text[1:])) and printed[1]:
        return length - 2 * 86_400 * float(printed[1]), True  # as in '-1 day, 23:00:00', only the days are negative
    return -length if text.startswith("-") else length, in_seconds


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _length_of(text: str) -> tuple[float, bool]:
    """The length is NaN if the text is not understood."""
    if match := _PRINTED_TIMEDELTA.fullmatch(text):
        days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
        return 86_400 * days + 3600 * hours + 60 * minutes + seconds, True
    if match := _NUMBER_AND_UNIT.fullmatch(text):
        if not match["unit"]:
            return float(match["number"] or 0), False
        for seconds, units in _UNITS_BY_SECONDS.items():
            if match["unit"] in units.split():
                return float(match["number"] or 1) * seconds, True
    return math.nan, False
