"""What a user says about their tables. A model remembers it for later tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from kmhe.errors import KmheError

LAB_VALUES = ("real", "held", "interpolated")
_SECONDS = {
    1e-3: "ms",
    1.0: "s sec secs second seconds",
    60.0: "m min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86_400.0: "d day days",
    604_800.0: "w week weeks",
}


@dataclass(frozen=True)
class ReadingOptions:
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
    # Learned from the training record:
    compressed: tuple[str, ...] = ()  # signals that were stored on change where each had its own times
    longest_still: int | None = None  # the most rows for which no reading changed while the plant ran
    units: Mapping[str, str] = field(default_factory=dict)  # by signal, where a column of units gave them

    def updated(self, newer: "ReadingOptions") -> Self:
        """With what `newer` sets. Markers and mappings add up; anything else is replaced."""
        changes = {name: value for name, value in vars(newer).items() if value}
        changes |= {
            name: {**vars(self)[name], **value} for name, value in changes.items() if isinstance(value, Mapping)
        }
        changes["missing"] = (*self.missing, *newer.missing)
        return replace(self, **changes)

    def beyond(self, usual: "ReadingOptions") -> "ReadingOptions":
        """What this sets otherwise than `usual`. Only an option that is asked for must name a column that is there."""
        return ReadingOptions(**{name: value for name, value in vars(self).items() if value != vars(usual)[name]})


def reading_options(**given: Any) -> ReadingOptions:
    """Options from what the command line, Python or params.yaml gives: one value or a list, a mapping or NAME=VALUE."""
    defaults = vars(ReadingOptions())
    options: dict[str, Any] = {}
    for name in (each.name for each in fields(ReadingOptions)):
        value = given.pop(name, None)
        if value is None:
            continue
        if isinstance(defaults[name], Mapping):
            options[name] = _pairs(name, value)
        elif isinstance(defaults[name], tuple):
            items = listed_values(value)
            options[name] = (
                tuple(part.strip() for item in items for part in item.split(",")) if name == "long" else items
            )
        else:
            options[name] = str(value) or None
    if given:
        raise TypeError(f"no such reading option: {', '.join(given)}")
    return _checked(ReadingOptions(**options))


def listed_values(value: Any) -> tuple[str, ...]:
    return tuple(map(str, [value] if isinstance(value, str) or not hasattr(value, "__iter__") else value))


def _pairs(option: str, value: Any) -> dict[str, str]:
    if isinstance(value, Mapping):
        return {str(name): str(item) for name, item in value.items()}
    pairs: dict[str, str] = {}
    for item in listed_values(value):
        name, equals, text = item.partition("=") if option == "where" else item.rpartition("=")
        if option == "where" and not (equals and name.strip()):
            raise KmheError(f"--where {item!r} is not COLUMN=VALUE, such as site=outlet.")
        if pairs.setdefault(name.strip() or "*", text.strip()) != text.strip():
            raise KmheError(f"--{option.replace('_', '-')} gives {name.strip() or 'all states'} two values. Give one.")
    return pairs


def _checked(options: ReadingOptions) -> ReadingOptions:
    if len(options.long) not in (0, 2, 3):
        raise KmheError("--long takes the columns TAG,VALUE or TAG,VALUE,QUALITY.")
    for kind in options.lab_values.values():
        if kind not in LAB_VALUES:
            raise KmheError(f"--lab-values {kind!r} is none of {', '.join(LAB_VALUES)}.")
    for span in options.composite.values():
        duration(span, "--composite")
    if options.zone:
        from kmhe.tables.zones import zone_named  # it needs pandas, and loading a model does without

        if zone_named(options.zone) is None:
            raise KmheError(
                f"--zone {options.zone!r} is no time zone. Give one such as America/Chicago, UTC or +02:00."
            )
    return options


def duration(value: object, option: str) -> tuple[float, bool]:
    """A length of time such as '15min', a timedelta or a plain number, and whether it is in seconds."""
    text = str(value).strip().lower()
    length, in_seconds = 0.0, True
    if match := re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)? ?([a-z]*)", text):
        sizes = [size for size, names in _SECONDS.items() if match[2] in names.split()]
        length = float(match[1] or 1) * sizes[0] if sizes else 0.0 if match[2] else float(match[1] or 0)
        in_seconds = bool(sizes)
    elif match := re.fullmatch(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d\.?\d*)", text):  # how a timedelta prints
        length = sum(float(part or 0) * size for part, size in zip(match.groups(), (86_400, 3600, 60, 1), strict=True))
    if not 0 < length < float("inf"):
        raise KmheError(f"{option} {str(value)!r} is no length of time. Give one such as 30s, 15min, 6h or 1d.")
    return length, in_seconds
