"""Where a record's rows came from: their times and their files. A report shows it, and no fit depends on it."""

from collections.abc import Sequence
from typing import NamedTuple

from kmhe.tables.names import places
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import Stamps


class Source(NamedTuple):
    """What was taken from one file."""

    name: str
    rows: int
    clock: tuple[str, ...]
    signals: tuple[str, ...]
    others: tuple[str, ...]  # the columns that are neither
    apart: bool  # whether each signal has times of its own


class Origin(NamedTuple):
    stamps: Stamps | None  # for the rows of all episodes, end to end
    sources: tuple[Source, ...]


def sources_of(sheets: Sequence[Sheet]) -> tuple[Source, ...]:
    by_file: dict[str, list[Sheet]] = {}
    for sheet in sheets:
        by_file.setdefault(sheet.source, []).append(sheet)
    return tuple(_source(name, own) for name, own in by_file.items())


def _source(name: str, sheets: list[Sheet]) -> Source:
    clock = dict.fromkeys(str(column) for sheet in sheets for column in sheet.clock)
    signals = dict.fromkeys(signal for sheet in sheets for signal in sheet.signals)
    columns = dict.fromkeys(str(column) for sheet in sheets if not sheet.apart for column in sheet.frame.columns)
    others = (column for column in columns if not places(column, [*clock, *signals]))
    rows, apart = sum(len(sheet.frame) for sheet in sheets), any(sheet.apart for sheet in sheets)
    return Source(name, rows, tuple(clock), tuple(signals), tuple(others), apart)
