"""From the user's angles and counters to *channels* that a model can weigh, in fitting and estimating alike.

    an angle that keeps to an arc    itself, with the wrap moved to the part of the circle that it avoids
    any other angle                  two channels: sin(NAME) and cos(NAME)
    a counter                        its increase per period since its last reading

A row's channels depend on that row and earlier ones. A record and a model's `columns` hold channels; tables, `step` and
the status hold *signals*, the user's own columns. With nothing declared, the two are the same.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices, Mask
from kmhe.errors import KmheError
from kmhe.jit import compiled, compiled_in_place, packed
from kmhe.records.record import Columns
from kmhe.tables.schema import Angle, Counter, Schema


class ConversionSettings(NamedTuple):
    """Compiled code takes these as constants. All were chosen, none derived."""

    max_turns: float = 1.5  # from zero, as on a vane that reads to 540°; a larger angle is an error code
    max_counter_periods: float = 24.0  # between two readings; with more, a reset may hide, and the increase is unknown
    reset_share: float = 0.5  # of its last reading, below which a counter was reset; a smaller fall is a backflow


CONVERSION = ConversionSettings()

_PLAIN, _ARC, _SINE, _COSINE, _COUNTER, _COUNTER_FROM_ZERO = range(6)
_LAST_READING, _PERIODS, _LAST_INCREASE = range(3)  # the rows of a converter's memory


@dataclass(frozen=True)
class Conversions:
    """What is declared, by signal."""

    angles: Mapping[str, Angle]
    counters: Mapping[str, Counter]

    @classmethod
    def of(cls, schema: Schema | None) -> "Conversions":
        return cls(schema.angles, schema.counters) if schema else cls({}, {})

    def __bool__(self) -> bool:
        return bool(self.angles or self.counters)

    def channels_of(self, signals: Sequence[str]) -> tuple[str, ...]:
        channels: list[str] = []
        for name in signals:
            is_circle = name in self.angles and self.angles[name].lowest is None
            channels += [f"sin({name})", f"cos({name})"] if is_circle else [name]
        return tuple(channels)

    def signal_of_each(self, channels: Sequence[str]) -> tuple[str, ...]:
        signal_of = {channel: name for name in self.angles for channel in self.channels_of([name])}
        return tuple(signal_of.get(channel, channel) for channel in channels)

    def as_channels(self, signals: Columns) -> Columns:
        return replace(signals, inputs=self.channels_of(signals.inputs), sensors=self.channels_of(signals.sensors))

    def as_signals(self, channels: Columns) -> Columns:
        inputs = dict.fromkeys(self.signal_of_each(channels.inputs))
        sensors = dict.fromkeys(self.signal_of_each(channels.sensors))
        return replace(channels, inputs=tuple(inputs), sensors=tuple(sensors))


class _Rules(NamedTuple):
    """Each is (channels,)."""

    source: Indices  # the signal's column
    kind: Indices
    turn: Array
    lowest: Array


class Converter:
    """Converts one stream of rows, which may come in pieces. It has one row for each period.

    Attributes:
        memory: (3, channels) of each counter: its last reading, the periods since then, and its last increase.
    """

    def __init__(self, conversions: Conversions, signals: Sequence[str]) -> None:
        self._conversions = conversions
        self._signals = tuple(signals)
        rules = []
        for source, name in enumerate(signals):
            rules += [
                (source, *rule) for rule in _rules_for(conversions.angles.get(name), conversions.counters.get(name))
            ]
        source, kind, turn, lowest = np.array(rules, float).T
        self._rules = packed(_Rules(source.astype(np.int64), kind.astype(np.int64), turn.copy(), lowest.copy()))
        self.memory = np.full((3, len(rules)), np.nan)

    def convert(self, readings: Array, follows_gap: Mask | None = None) -> Array:
        """From (rows, signals) to (rows, channels). `follows_gap` marks the rows after a gap that has no rows."""
        if not self._conversions:
            return readings
        readings = np.array(readings, float, order="C")
        follows_gap = np.zeros(len(readings), bool) if follows_gap is None else np.array(follows_gap, bool)
        if readings.shape != (len(follows_gap), len(self._signals)):
            raise ValueError(f"readings of the shape {readings.shape} do not fit the signals")
        channels = np.empty((len(readings), self.memory.shape[1]))
        _convert_rows(self._rules, self.memory, readings, follows_gap, channels)
        return channels

    def restore(self, memory: Array) -> None:
        if memory.shape != self.memory.shape:
            raise KmheError("The saved estimator state does not fit this model (its part 'counters').")
        self.memory[:] = memory

    def __getstate__(self) -> tuple[Conversions, tuple[str, ...], Array]:
        return self._conversions, self._signals, self.memory

    def __setstate__(self, pickled: tuple[Conversions, tuple[str, ...], Array]) -> None:
        conversions, signals, memory = pickled
        Converter.__init__(self, conversions, signals)
        self.restore(memory)


def _rules_for(angle: Angle | None, counter: Counter | None) -> list[tuple[int, float, float]]:
    """The kind, turn and lowest value of each of a signal's channels."""
    if counter:
        return [(_COUNTER_FROM_ZERO if counter.restarts_from_zero else _COUNTER, 0.0, 0.0)]
    if angle is None:
        return [(_PLAIN, 0.0, 0.0)]
    if angle.lowest is None:
        return [(_SINE, angle.turn, 0.0), (_COSINE, angle.turn, 0.0)]
    return [(_ARC, angle.turn, angle.lowest)]


@compiled_in_place
def _convert_angle(reading: float, kind: int, turn: float, lowest: float) -> float:
    if not abs(reading) <= CONVERSION.max_turns * turn:
        return np.nan
    if kind == _ARC:
        return reading - turn * np.floor((reading - lowest) / turn)
    radians = 2 * np.pi * reading / turn
    return np.sin(radians) if kind == _SINE else np.cos(radians)


@compiled_in_place
def _convert_counter(reading: float, restarts_from_zero: bool, memory: Array, channel: int) -> float:
    """What was counted just before a reset is lost, so the last increase stands in unless the reading tells it."""
    memory[_PERIODS, channel] += 1
    if not np.isfinite(reading):
        return np.nan
    last = memory[_LAST_READING, channel]
    periods = memory[_PERIODS, channel]
    increase = (reading - last) / periods
    if not periods <= CONVERSION.max_counter_periods:
        increase = np.nan
    elif reading < last and periods > 1:
        increase = memory[_LAST_INCREASE, channel]
    elif reading < min(last, CONVERSION.reset_share * last):
        increase = reading if restarts_from_zero else memory[_LAST_INCREASE, channel]
    memory[_LAST_READING, channel] = reading
    memory[_PERIODS, channel] = 0.0
    memory[_LAST_INCREASE, channel] = increase
    return increase


@compiled
def _convert_rows(rules: _Rules, memory: Array, readings: Array, follows_gap: Mask, channels: Array) -> None:
    for k in range(len(readings)):
        for i in range(len(rules.kind)):
            value = readings[k, rules.source[i]]
            kind = rules.kind[i]
            if kind >= _COUNTER:
                if follows_gap[k]:
                    memory[_PERIODS, i] = np.nan
                value = _convert_counter(value, kind == _COUNTER_FROM_ZERO, memory, i)
            elif kind != _PLAIN:
                value = _convert_angle(value, kind, rules.turn[i], rules.lowest[i])
            channels[k, i] = value
