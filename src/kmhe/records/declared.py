"""Decide from the training record how each declared angle and counter is converted. `conversions.py` does that."""

from dataclasses import dataclass, replace

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.conversions import CONVERSION, Conversions, Converter
from kmhe.records.placing import Samples
from kmhe.records.record import Columns
from kmhe.tables.names import quote_names
from kmhe.tables.options import ReadingOptions
from kmhe.tables.schema import Angle, Counter, Schema


@dataclass(frozen=True)
class DeclaredSettings:
    """All were chosen, none derived."""

    rounding: float = 1.02  # times 2π, up to which an angle is taken to be in radians
    stray_share: float = 0.005  # of an angle's readings, which may lie in the part of the circle that it avoids
    min_avoided: float = 1 / 6  # turns; an angle that avoids less of the circle is taken as its sine and cosine
    max_code_share: float = 0.25  # of the readings; with more that no angle can have, the column is refused
    max_falling_share: float = 0.4  # of its changes; a column that falls more often is refused as a counter
    restart_tolerance: float = 0.2  # of the usual increase, by which a counter's first readings after resets may differ


SETTINGS = DeclaredSettings()


def convert_declared(
    samples: Samples, signals: Columns, options: ReadingOptions, notes: list[str]
) -> tuple[Samples, Columns, ReadingOptions]:
    """The samples and their columns as channels, and the options with a schema that says how they were made."""
    if both := [name for name in options.angle if name in options.counter]:
        raise KmheError(f"{quote_names(both)} is in both --angle and --counter. Give it in one.")
    readings = dict(zip(signals.measured, samples.readings.T, strict=True))
    conversions = Conversions(
        angles={name: _learn_angle(name, readings[name], notes) for name in options.angle},
        counters={name: _learn_counter(name, readings[name]) for name in options.counter},
    )
    channels = conversions.as_channels(signals)
    names = (*channels.measured, *channels.states)
    if taken := [name for name in set(names) if names.count(name) > 1]:
        raise KmheError(f"--angle makes {quote_names(sorted(taken))}, which is a column already. Leave that one out.")
    converted = Converter(conversions, signals.measured).convert(samples.readings, samples.starts)
    schema = replace(options.schema or Schema(), angles=conversions.angles, counters=conversions.counters)
    return samples._replace(readings=converted), channels, replace(options, schema=schema)


def _learn_angle(name: str, values: Array, notes: list[str]) -> Angle:
    values = values[~np.isnan(values)]
    is_angle = np.abs(values) <= CONVERSION.max_turns * 360
    if 1 - is_angle.mean() > SETTINGS.max_code_share:
        raise KmheError(
            f"--angle: '{name}' has values such as {values[~is_angle][0]:g}, which are neither degrees nor radians. "
            "Convert it to one of those, or name an error code in --missing."
        )
    size = np.quantile(np.abs(values[is_angle]), 1 - SETTINGS.stray_share)
    turn = 2 * np.pi if size <= SETTINGS.rounding * 2 * np.pi else 360.0
    is_angle = np.abs(values) <= CONVERSION.max_turns * turn
    if not is_angle.all():
        notes.append(
            f"'{name}' has {(~is_angle).sum():,} value(s) that are no angle, such as {values[~is_angle][0]:g}; "
            "they were treated as missing."
        )
    return Angle(turn, _middle_of_avoided_arc(values[is_angle], turn))


def _middle_of_avoided_arc(angles: Array, turn: float) -> float | None:
    """The middle of the widest part of the circle that next to no angle lies in. None if that is narrow."""
    starts = np.sort(angles % turn)
    strays = int(SETTINGS.stray_share * len(starts))
    stops = np.append(starts, starts + turn)[strays + 1 :][: len(starts)]
    widest = int(np.argmax(stops - starts))
    if stops[widest] - starts[widest] < SETTINGS.min_avoided * turn:
        return None
    middle = float(starts[widest] + stops[widest]) / 2 % turn
    # The arc's own middle then lies from −¼ to ¾ of a turn.
    return middle - turn if middle >= turn / 4 else middle


def _learn_counter(name: str, values: Array) -> Counter:
    changes = np.diff(values[np.isfinite(values)])
    falls = np.count_nonzero(changes < 0)
    if falls > SETTINGS.max_falling_share * np.count_nonzero(changes) and falls > 1:
        raise KmheError(
            f"--counter: '{name}' falls in {falls:,} of its {np.count_nonzero(changes):,} changes, so it does not add "
            "up. Leave it out of --counter, or choose a shorter --period if it is reset that often."
        )
    # If it is reset just after a reading, the next one is a whole period's increase. After a rollover it is less.
    increases = np.diff(values)
    is_reset = (increases < 0) & (values[1:] < CONVERSION.reset_share * values[:-1])
    resets = np.flatnonzero(is_reset[1:-1]) + 1
    usual = (increases[resets - 1] + increases[resets + 1]) / 2
    is_known = usual > 0
    if not is_known.any():
        return Counter(restarts_from_zero=False)
    ratio = np.median(values[resets + 1][is_known] / usual[is_known])
    return Counter(restarts_from_zero=bool(abs(ratio - 1) <= SETTINGS.restart_tolerance))
