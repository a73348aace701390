"""Where a record's rows came from: their times and their files. Reports and messages show it."""

from collections.abc import Sequence
from typing import NamedTuple

from kmhe.tables.names import positions_of
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import Stamps


class Source(NamedTuple):
    """What was taken from one file."""

    name: str
    rows: int
    clock: tuple[str, ...]  # the time columns
    signals: tuple[str, ...]
    others: tuple[str, ...]  # the columns that are neither times nor signals
    apart: bool  # whether each signal has times of its own


class Origin(NamedTuple):
    stamps: Stamps | None  # for the rows of all episodes, end to end
    sources: tuple[Source, ...]


def sources_of(sheets: Sequence[Sheet]) -> tuple[Source, ...]:
    by_file: dict[str, list[Sheet]] = {}
    for sheet in sheets:
        by_file.setdefault(sheet.source, []).append(sheet)
    return tuple(_describe_file(name, own) for name, own in by_file.items())


def _describe_file(name: str, sheets: list[Sheet]) -> Source:
    clock: list[str] = []
    signals: list[str] = []
    columns: list[str] = []
    for sheet in sheets:
        clock += map(str, sheet.clock)
        signals += sheet.signals
        if not sheet.apart:
            columns += map(str, sheet.frame.columns)
    used = _distinct([*clock, *signals])
    return Source(
        name=name,
        rows=sum(len(sheet.frame) for sheet in sheets),
        clock=_distinct(clock),
        signals=_distinct(signals),
        others=tuple(column for column in _distinct(columns) if not positions_of(column, used)),
        apart=any(sheet.apart for sheet in sheets),
    )


def _distinct(names: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))
