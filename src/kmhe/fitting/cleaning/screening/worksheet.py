"""A record's columns side by side, as the checks read them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.cleaning.screening.findings import Finding
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.records.exclusions import format_time
from kmhe.records.record import Episode, Record, join_episodes, split_episodes
from kmhe.tables.names import match_names, select


class Column(NamedTuple):
    """The values that a column has."""

    number: int
    name: str
    rows: Indices
    values: Array


class Worksheet:
    """A copy of the record, to which findings are applied. `inputs`, `sensors` and `states` are column numbers."""

    def __init__(self, record: Record) -> None:
        columns = record.columns
        self.record = record
        self.names = (*columns.measured, *columns.states)
        self.inputs = range(len(columns.inputs))
        self.sensors = range(len(columns.inputs), len(columns.measured))
        self.measured = range(len(columns.measured))
        self.states = range(len(columns.measured), len(self.names))
        self.all = range(len(self.names))
        self.values = np.asfortranarray(np.hstack(join_episodes(record.episodes)), float)  # (rows, columns)
        self.values[np.isinf(self.values)] = np.nan
        self.is_left_out = np.zeros(self.values.shape, bool, order="F")
        self.lengths = [episode.rows for episode in record.episodes]
        self.episode = np.repeat(np.arange(len(self.lengths)), self.lengths)  # (rows,)
        reading = record.reading
        declared = (*reading.angle, *reading.counter)
        kept = select(reading.keep, list(dict.fromkeys([*self.names, *reading.angle])), "--keep: the record")
        channels = [f"{function}({name})" for name in reading.angle for function in ("sin", "cos")]
        self._settled = {*kept, *match_names(declared, self.names), *channels}
        self._misleading: set[str] = set()

    def column(self, number: int) -> Column:
        rows = np.flatnonzero(~np.isnan(self.values[:, number]))
        return Column(number, self.names[number], rows, self.values[rows, number])

    def to_check(self, numbers: Iterable[int]) -> Iterable[Column]:
        """Those of the columns that have enough values to judge by, and that nothing has settled yet."""
        for number in self.witnesses(numbers):
            column = self.column(number)
            if column.name not in self._settled and len(column.rows) >= SETTINGS.min_values:
                yield column

    def witnesses(self, numbers: Iterable[int], but: int | None = None) -> list[int]:
        """Those of the columns that can speak for another."""
        return [number for number in numbers if number != but and self.names[number] not in self._misleading]

    def is_composite(self, state: int) -> bool:
        spans = self.record.composite_rows
        return bool(spans) and spans[state - self.states.start] > 1

    def time(self, row: int) -> str:
        stamps = self.record.stamps
        return format_time(stamps.values[row] if stamps else row + 1, stamps)

    def when(self, rows: Indices) -> str:
        if len(rows) == 1:
            return f"at {self.time(rows[0])}"
        return f"between {self.time(rows[0])} and {self.time(rows[-1])}"

    def apply(self, finding: Finding) -> None:
        number = self.names.index(finding.name)
        if finding.converted is not None:
            self.values[self.column(number).rows, number] = finding.converted
        if finding.left_out is not None:
            self.values[finding.left_out, number] = np.nan
            self.is_left_out[finding.left_out, number] = True
        if finding.whole_rows is not None:
            self.values[finding.whole_rows, self.sensors.start :] = np.nan
        if finding.is_misleading:
            self._misleading.add(finding.name)

    def episodes(self) -> tuple[Episode, ...]:
        blocks = np.split(self.values, [self.sensors.start, self.states.start], axis=1)
        whole = Episode(*map(np.ascontiguousarray, blocks))
        return tuple(split_episodes(whole, self.lengths))
