"""Write the journal, and read it back for the service itself. `kmhe.tables.journal` has its format."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.connect.daily_files import DailyFiles, Position, read_lines, to_cell
from kmhe.connect.folder import Folder
from kmhe.connect.settings import CONNECT
from kmhe.connect.timescale import Timescale
from kmhe.errors import KmheError
from kmhe.records.readings import Readings
from kmhe.storage.archive import NONSENSE
from kmhe.tables.journal import GOOD, HELD, LAB_COLUMNS, READING_COLUMNS, VERSION, check_format
from kmhe.tables.spelling import unescape_formula
from kmhe.tables.stamps import DAY

_SET_ASIDE_COLUMNS = ("time", "tag", "value", "quality", "reason")
_name_cell = cache(to_cell)


class LabResult(NamedTuple):
    time: float  # of its sample
    name: str
    value: float
    limit: str = ""  # < or >


class Journal:
    """Lines are gathered, and are on the disk after `commit`."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._newest = -math.inf
        self._day = ""
        self._last_time = (math.nan, "")  # with its cell, which the readings of a scan share
        self._readings: list[tuple[str, str]] = []  # the day, and the line
        self._labs: list[tuple[str, str]] = []
        self._set_aside: list[tuple[str, str]] = []

    @property
    def timescale(self) -> Timescale:
        assert self._folder.timescale is not None
        return self._folder.timescale

    def add_reading(self, time: float, name: str, value: float, quality: str) -> None:
        if time > self._newest and not self._is_stray(time):
            self._newest = time
            self._day = self.timescale.day_of(time)
        line = f"{self._time_cell(time)},{_name_cell(name)},{number_cell(value)},{quality},{VERSION}\n"
        self._readings.append((self._day, line))

    def add_lab(self, result: LabResult, reported: float) -> None:
        cells = (self._time_cell(result.time), _name_cell(result.name), result.limit + number_cell(result.value))
        line = f"{','.join(cells)},{self._time_cell(reported)},{VERSION}\n"
        self._labs.append((self._day, line))

    def set_aside(self, time: float | None, name: str, value: float, quality: str, reason: str) -> None:
        time_cell = "" if time is None else self._time_cell(time)
        self._set_aside.append((self._day, f"{time_cell},{_name_cell(name)},{number_cell(value)},{quality},{reason}\n"))

    def commit(self) -> None:
        folder = self._folder
        for series, columns, entries in (
            (folder.readings, READING_COLUMNS, self._readings),
            (folder.labs, LAB_COLUMNS, self._labs),
            (folder.set_aside, _SET_ASIDE_COLUMNS, self._set_aside),
        ):
            for day, of_day in groupby(entries, key=lambda entry: entry[0]):
                lines = [line for _, line in of_day]
                series.append(columns, lines, day or self._usual_day(series))
            entries.clear()

    def read_readings(self, start: Position, numbers: Mapping[str, int]) -> Readings:
        """The readings of the tags that have `numbers`, in time order. Of those with one time, the first good one."""
        parts = [Readings.empty()]
        for path in self._folder.readings.paths(start.file):
            with explain_damage(path):
                frame = _read_checked(path, start.offset if path.name == start.file else 0)
                codes, tags = pd.factorize(frame["tag"])
                signals = np.array([numbers.get(unescape_formula(tag), -1) for tag in tags], np.int32)[codes]
                values = frame["value"].where(frame["quality"].isin((GOOD, HELD)), "nan").to_numpy(dtype=float)
                is_held = (frame["quality"] == HELD).to_numpy()
                part = Readings(signals, self.timescale.from_cells(frame["time"]), values, is_held)
            parts.append(part.select(signals >= 0))
        readings = Readings(*map(np.concatenate, zip(*parts, strict=True)))
        readings = readings.select(np.lexsort((np.isnan(readings.values), readings.signals, readings.times)))
        is_first = (np.diff(readings.times, prepend=-np.inf) > 0) | (np.diff(readings.signals, prepend=-1) != 0)
        return readings.select(is_first)

    def recent_start(self) -> Position:
        """From where on the journal is short enough for a new model to catch up on."""
        start = Position()
        size = 0
        for path in reversed(self._folder.readings.paths()):
            size += path.stat().st_size
            if size > CONNECT.replay_bytes:
                break
            start = Position(path.name)
        return start

    def last_start(self) -> Position:
        """Where the newest two files begin. They hold all that the source may send again."""
        paths = self._folder.readings.paths()[-2:]
        return Position(paths[0].name) if paths else Position()

    def first_time(self) -> float | None:
        for path in self._folder.readings.paths()[:1]:
            with explain_damage(path):
                return float(self.timescale.from_cells(pd.read_csv(path, nrows=1, dtype=object)["time"])[0])
        return None

    def last_written(self) -> float | None:
        """When, in Unix seconds, the journal last got a reading."""
        paths = self._folder.readings.paths()
        return paths[-1].stat().st_mtime if paths else None

    def read_labs(self) -> list[LabResult]:
        results = []
        for path in self._folder.labs.paths():
            with explain_damage(path):
                frame = _read_checked(path)
                times = self.timescale.from_cells(frame["time"]).tolist()
                for time, tag, cell in zip(times, frame["tag"], frame["value"], strict=True):
                    number = cell.lstrip("<>")
                    results.append(LabResult(time, unescape_formula(tag), float(number), cell.removesuffix(number)))
        return results

    def _is_stray(self, time: float) -> bool:
        """One wrong date in the future must not name the files from then on."""
        day = DAY * (self.timescale.per_second or math.inf)
        follows_last = 0 < time - self._last_time[0] < day
        return not follows_last and time > dt.datetime.now(dt.UTC).timestamp() / DAY * day + day

    def _time_cell(self, time: float) -> str:
        if time != self._last_time[0]:
            self._last_time = (time, self.timescale.to_cell(time))
        return self._last_time[1]

    def _usual_day(self, series: DailyFiles) -> str:
        """Before the first reading of a run: that of the newest readings on the disk, or else today."""
        return self._folder.readings.last_day or series.last_day or pd.Timestamp.now("UTC").date().isoformat()


def number_cell(value: float) -> str:
    """It is read back to the bit."""
    return repr(float(value)) if math.isfinite(value) else ""


def _read_checked(path: Path, offset: int = 0) -> pd.DataFrame:
    frame = read_lines(path, offset)
    frame.attrs["source"] = str(path)
    check_format(frame)
    return frame


@contextmanager
def explain_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except KmheError:
        raise
    except NONSENSE as error:
        cause = str(error).partition("\n")[0][:100]
        raise KmheError(f"{path}: is damaged ({cause}). Repair it, or move it out of the folder.") from None
