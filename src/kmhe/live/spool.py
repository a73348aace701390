"""A first pass over a call's files, which checks all rows before any is estimated and spools the readings to disk."""

from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.disk_matrix import DiskMatrix
from kmhe.live.intake import Intake
from kmhe.live.labs.source import Labs
from kmhe.live.memory import release_free_memory
from kmhe.live.progress import Progress
from kmhe.online.fitted import Fitted
from kmhe.records.resampling import MAX_ROWS
from kmhe.records.runs import reading_digests, row_digests
from kmhe.tables.names import Wanted
from kmhe.tables.numeric import to_floats
from kmhe.tables.options import ReadingOptions
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import ParsedTimes, concat_times
from kmhe.tables.time_reading import read_times


class InputFiles(NamedTuple):
    """The files of one call, and how the caller wants them read."""

    paths: list[Path]
    options: ReadingOptions
    time: Wanted | None
    labs: Labs | None


class SpooledTable:
    """The rows of a call's files. Only their times, batches and digests stay in memory.

    Attributes:
        progress: That of the earlier calls. It is empty for a call with no state file.
        readings: (row_count, n_u + n_y), in `scratch`.
        own_row_count: The rows that came from the files.
        row_count: The same, plus one if the last table's unfinished row has been appended.
        head: The first sheet, if there is one.
        label_columns: The names of the columns of time and batch.
        times: The rows' times, sheet by sheet. Empty with no time column.
        unfinished_row: The cells of a last line with no line end. It does not count as a row.
    """

    def __init__(self, model: Fitted, files: InputFiles, progress: Progress | None, scratch: IO[bytes]) -> None:
        self.intake = Intake(model, files.paths, files.options, files.time, progress=progress, labs=files.labs)
        self.progress = progress or Progress()
        self.source = self.intake.source
        self.readings = DiskMatrix(scratch, len(self.intake.names))
        self.row_count = 0
        self.head: Sheet | None = None
        self.label_columns = list(model.columns.time)
        self.times: list[ParsedTimes] = []
        self.unfinished_row: dict[str, Any] | None = None
        self._time_columns: Sequence[str] = model.columns.time
        self._labels: list[pd.DataFrame] = []
        self._batches: list[np.ndarray] = []
        self._row_digests: list[np.ndarray] = []
        self._reading_digests: list[np.ndarray] = []
        self._former_digests: list[np.ndarray] = []

        for sheet in self.intake.rows():
            if self.head is None:
                self.head = sheet
                self._time_columns = sheet.clock
                self.label_columns = list(sheet.time_and_batch_columns(self.intake.options.batch).columns)
            if sheet.frame.attrs.get("unfinished"):
                self.unfinished_row = {str(name): cells.tolist()[0] for name, cells in sheet.frame.items()}
            elif len(sheet.frame):
                self.append(sheet)
        self.own_row_count = self.row_count
        release_free_memory(self.row_count)

    def append(self, sheet: Sheet) -> None:
        readings = to_floats(sheet.frame, self.intake.names)
        self.readings.write(self.row_count + np.arange(len(readings)), readings)
        self.row_count += len(readings)
        if self.row_count > MAX_ROWS:
            raise KmheError(f"{self.source}: has more than {MAX_ROWS:,} rows. Split it, and use --resume on the parts.")
        self._append_labels(sheet)
        self._row_digests.append(_digest_with_time(sheet.times, readings))
        self._reading_digests.append(reading_digests(readings))
        former_signals = self.progress.signals
        if former_signals and tuple(former_signals) != self.intake.names and self.intake.tail is None:
            self._former_digests.append(_digest_with_time(sheet.times, to_floats(sheet.frame, former_signals)))

    def _append_labels(self, sheet: Sheet) -> None:
        column = self.intake.options.batch
        labels = sheet.time_and_batch_columns(column)
        if len(labels.columns) != len(self.label_columns):
            raise KmheError(
                f"{sheet.source}: has no column '{column}', unlike the other tables. Estimate them one by one."
            )
        self._labels.append(labels.set_axis(self.label_columns, axis=1))
        if sheet.times is not None:
            self.times.append(sheet.times)
        batches = sheet.batches(column)
        if batches is not None:
            earlier = self._batches[-1] if self._batches else self.progress.batches
            if len(earlier):
                batches[batches == ""] = earlier[-1]  # an empty cell continues the batch before
            self._batches.append(batches)

    def hold_back_last_row(self) -> None:
        """Leave the files' last row to the next call, like a line with no end."""
        self.own_row_count -= 1
        row = self.own_row_count
        labels = {str(name): cells.iloc[[row]].tolist()[0] for name, cells in self.labels().items()}
        cells = {name: cell if isinstance(cell, int | float) else str(cell) for name, cell in labels.items()}
        (readings,) = self.readings.read(np.array([row]))
        self.unfinished_row = cells | dict(zip(self.intake.names, readings.tolist(), strict=True))

    def parse_row(self, cells: dict[str, Any]) -> Sheet:
        """An unfinished row as a sheet, read with this table's time columns."""
        row = pd.DataFrame([cells])
        for name, column in self._labels[0].items() if self._labels else ():
            if column.dtype.kind == "M" and name in row:  # a state file holds typed times as text
                row[name] = row[name].astype(column.dtype)
        times = read_times(row, self._time_columns, zone_column=not self.progress.ignores_zones)
        if times is not None:
            times = times._replace(expected=self.intake.reader.times.expected)
        return Sheet(row, self.intake.names, tuple(self._time_columns), times)

    def labels(self) -> pd.DataFrame:
        """The cells of time and batch, as the table has them."""
        if not self._labels:
            return pd.DataFrame(columns=self.label_columns)
        return pd.concat(self._labels, ignore_index=True)

    def batches(self) -> np.ndarray | None:
        return np.concatenate(self._batches) if self._batches else None

    def reading_digests(self) -> np.ndarray:
        """For each row, a digest of its readings alone."""
        return _join(self._reading_digests)

    def recognisable_digests(self) -> np.ndarray:
        """For each row, the digest that the last call would have given it, whose model may have read other signals."""
        return _join(self._former_digests or self._row_digests)

    def take_times_and_digests(self) -> tuple[ParsedTimes | None, np.ndarray]:
        """Each row's time, and the digest of its time and readings. The table lets go of them, to free memory."""
        times = concat_times(self.times, self.source) if self.times else None
        digests = _join(self._row_digests)
        self.times = []
        self._row_digests = []
        self._former_digests = []
        return times, digests


def _digest_with_time(times: ParsedTimes | None, readings: Array) -> np.ndarray:
    return row_digests(readings if times is None else np.column_stack([times.values[0], readings]))


def _join(digests: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(digests) if digests else np.zeros(0, dtype=np.uint64)
