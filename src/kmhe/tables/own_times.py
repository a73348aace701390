"""Wide tables in which each signal has a time column of its own, as in 'DO time, DO, pH time, pH'."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from kmhe.tables.names import TIME_NAME, normalize, positions_of, words
from kmhe.tables.settings import SETTINGS
from kmhe.tables.stamps import is_zone_name
from kmhe.tables.time_candidates import AFTER_SAMPLING_NAME, SAMPLING_NAME, Clock
from kmhe.tables.time_text import TIME_OF_DAY_START, holds_times, sample_cells


class OwnColumns(NamedTuple):
    """The positions of one signal's columns."""

    clock: list[int]
    values: range  # its own column, and those after it up to the next signal or time, such as its quality


class Part(NamedTuple):
    """The columns and rows of signals that share their times."""

    frame: pd.DataFrame
    signals: tuple[str, ...]
    clock: Clock
    apart: bool  # as in `Sheet`


def find_own_columns(frame: pd.DataFrame, signals: Sequence[str]) -> dict[str, OwnColumns]:
    """A signal takes the clock that is named after it, or else the one beside it. Empty if all share one."""
    names = [str(name) for name in frame.columns]
    positions = {signal: positions_of(signal, names)[0] for signal in signals}
    clocks = _find_clocks(frame, positions)
    if len(clocks) < 2:
        return {}
    # In 'DO, time, pH, time' each time follows its value.
    time_follows = min(positions.values()) < clocks[0][0] and max(positions.values()) < clocks[-1][0]
    boundaries = {*positions.values(), len(names)}.union(*clocks)
    own = {}
    for signal, position in positions.items():
        named = [clock for clock in clocks if _is_named_after(names[clock[-1]], signal)]
        if time_follows:
            beside = [clock for clock in clocks if clock[0] > position]
        else:
            beside = [clock for clock in reversed(clocks) if clock[0] < position]
        end = min(boundary for boundary in boundaries if boundary > position)
        own[signal] = OwnColumns((named or beside or clocks)[0], range(position, end))
    return own if len({columns.clock[0] for columns in own.values()}) > 1 else {}


def describe_own_columns(frame: pd.DataFrame, own: dict[str, OwnColumns]) -> str:
    pairs = [f"'{signal}' at '{frame.columns[columns.clock[0]]}'" for signal, columns in own.items()]
    return ", ".join(pairs[: SETTINGS.max_listed_names])


def split_by_clock(
    frame: pd.DataFrame, own: dict[str, OwnColumns], measured: Sequence[str], states: Sequence[str], batch: str | None
) -> Iterator[Part]:
    """A part for each signal, but one for all the `measured` signals if they share a clock."""
    if len({own[name].clock[0] for name in measured}) == 1:
        yield _cut_out(frame, own, tuple(measured), batch, apart=False)
        singles = [name for name in states if name not in measured]
    else:
        singles = [*measured, *states]
    for name in singles:
        yield _cut_out(frame, own, (name,), batch, apart=True)


def _cut_out(
    frame: pd.DataFrame, own: dict[str, OwnColumns], signals: tuple[str, ...], batch: str | None, apart: bool
) -> Part:
    names = list(frame.columns)
    positions = {at for at, name in enumerate(names) if is_zone_name(name) or (batch and positions_of(batch, [name]))}
    for signal in signals:
        positions.update(own[signal].clock, own[signal].values)
    first = own[signals[0]]
    # A signal with fewer values than the others has empty rows at the end.
    is_filled = frame.iloc[:, [first.clock[0], first.values[0]]].notna().any(axis=1).to_numpy()
    clock = tuple(names[position] for position in first.clock)
    return Part(frame.iloc[:, sorted(positions)][is_filled], signals, clock, apart)


def _is_named_after(name: str, signal: str) -> bool:
    """Whether the name is the signal's, with a word for a time."""
    rest = f" {words(name)} ".replace(f" {words(signal)} ", " ", 1).strip()
    return rest != words(name) and bool(TIME_NAME.fullmatch(rest) or rest in ("t", "ts") or SAMPLING_NAME.search(rest))


def _find_clocks(frame: pd.DataFrame, signals: dict[str, int]) -> list[list[int]]:
    """The positions of the columns that could time a signal. A date and the time of day after it make one clock."""
    clocks: list[list[int]] = []
    for position, (name, column) in enumerate(frame.items()):
        if position in signals.values() or AFTER_SAMPLING_NAME.search(words(name)):
            continue
        unnumbered = re.sub(r"\.\d+$", "", normalize(name))  # pandas numbers repeated names
        is_named = TIME_NAME.fullmatch(unnumbered) or any(_is_named_after(str(name), signal) for signal in signals)
        filled = column.iloc[: SETTINGS.type_sample_rows].dropna()
        if holds_times(column):
            follows_date = clocks[-1:] == [[position - 1]]
            varies = filled.nunique() > len(filled) / SETTINGS.near_constant_ratio
            if follows_date and re.match(TIME_OF_DAY_START, sample_cells(column)[0]):
                clocks[-1].append(position)
            elif is_named or varies or SAMPLING_NAME.search(words(name)):
                clocks.append([position])
        elif is_named and column.dtype.kind in "fiu" and (filled.diff().iloc[1:] > 0).all():
            clocks.append([position])
    return clocks
