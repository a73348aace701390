"""The log of estimates. An estimate is on the disk before it is published, so that a row never gets a second value."""

import csv
import math
import os
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kmhe.connect.daily_files import read_lines, to_cell
from kmhe.connect.folder import Folder
from kmhe.connect.journal import explain_damage, number_cell
from kmhe.connect.settings import CONNECT
from kmhe.online.fitted import Fitted
from kmhe.online.uncertainty.skew import interval
from kmhe.tables.journal import BAD, UNCERTAIN
from kmhe.tables.spelling import unescape_formula

STALE = "stale"
STATE_SUFFIXES = ("_std", "_low", "_high")  # of what can be written beside each state
_LAST_COLUMNS = ("status", "quality", "model", "closed")


class Estimate(NamedTuple):
    time: float
    states: tuple[str, ...]
    numbers: Sequence[float]  # the states, then their standard deviations
    status: str
    quality: str
    model: str  # the start of its fingerprint
    closed: float  # as in `Rows`

    def as_stale(self) -> "Estimate":
        return self._replace(status=STALE, quality=BAD if self.quality == BAD else UNCERTAIN)

    def value_and_std(self, state: str) -> tuple[float, float]:
        if state not in self.states:  # the model of that time had none
            return math.nan, math.nan
        position = self.states.index(state)
        return self.numbers[position], self.numbers[len(self.states) + position]

    def outputs(self, model: Fitted) -> dict[str, float]:
        """Every number that can be written, by its name. The intervals have the shapes that `model` gives them."""
        shifts = dict(zip(model.columns.states, model.skew_shifts, strict=True))
        outputs = {}
        for state in self.states:
            outputs[state], std = self.value_and_std(state)
            low, high = interval(shifts.get(state, np.float64(0)), np.array(outputs[state]), np.array(std))
            for suffix, number in zip(STATE_SUFFIXES, (std, float(low), float(high)), strict=True):
                outputs.setdefault(state + suffix, number)
        return outputs


class Outbox:
    """The service's loop adds to it, and the connections read from it."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._recent: deque[Estimate] = deque(maxlen=CONNECT.shown_rows)
        for path in folder.estimates.paths()[-2:]:
            self._recent.extend(self._read(path, -math.inf))

    @property
    def latest(self) -> Estimate | None:
        return self._recent[-1] if self._recent else None

    def recent(self) -> list[Estimate]:
        return list(self._recent)

    def add(self, estimates: Sequence[Estimate]) -> None:
        """All are of one model."""
        timescale = self._folder.timescale
        assert timescale is not None
        for day, of_day in groupby(estimates, key=lambda estimate: timescale.day_of(estimate.time)):
            states = estimates[0].states
            columns = ("time", *states, *(f"{name}_std" for name in states), *_LAST_COLUMNS)
            lines = [
                f"{timescale.to_cell(time)},{','.join(map(number_cell, numbers))},{to_cell(status)},{quality},{model},"
                f"{float(closed)!r}\n"
                for time, _, numbers, status, quality, model, closed in of_day
            ]
            self._folder.estimates.append(columns, lines, day)
        self._recent.extend(estimates)

    def after(self, time: float) -> Iterator[Estimate]:
        """Oldest first, up to the present newest."""
        recent = self.recent()
        if recent and time < recent[0].time:
            for path in self._paths_from(time):
                yield from (estimate for estimate in self._read(path, time) if estimate.time < recent[0].time)
        yield from (estimate for estimate in recent if estimate.time > time)

    def _paths_from(self, time: float) -> list[Path]:
        paths = self._folder.estimates.paths()
        for position in reversed(range(len(paths))):
            if next(self._read(paths[position], -math.inf)).time <= time:
                return paths[position:]
        return paths

    def _read(self, path: Path, after: float) -> Iterator[Estimate]:
        """Columns go by their place, since a state may have any name."""
        assert self._folder.timescale is not None
        with explain_damage(path):
            frame = read_lines(path)
            with path.open(encoding="utf-8", newline="") as handle:
                names = next(csv.reader(handle))[1 : -len(_LAST_COLUMNS)]
            states = tuple(map(unescape_formula, names[: len(names) // 2]))
            times = self._folder.timescale.from_cells(frame.iloc[:, 0]).tolist()
            numbers = frame.iloc[:, 1 : 1 + len(names)].replace("", "nan").to_numpy(dtype=float)
            words = frame.iloc[:, 1 + len(names) :].to_numpy()
            for time, own_numbers, (status, quality, model, closed) in zip(times, numbers, words, strict=True):
                if time > after:
                    yield Estimate(time, states, own_numbers.tolist(), status, quality, model, float(closed))


class Cursor:
    """The time of the last row that a connection has published. It is written in place, which a full disk allows."""

    _FORMAT = struct.Struct("<d")

    def __init__(self, path: Path, latest: Estimate | None) -> None:
        """A new one starts after the latest estimate."""
        self._path = path
        content = path.read_bytes() if path.exists() else b""
        newest = latest.time if latest else -math.inf
        stored = self._FORMAT.unpack(content)[0] if len(content) == self._FORMAT.size else math.nan
        self.time: float = stored
        if not stored <= newest:
            path.write_bytes(b"")
            self.move_to(newest)

    def move_to(self, time: float) -> None:
        with self._path.open("r+b") as handle:
            handle.write(self._FORMAT.pack(time))
            handle.flush()
            os.fsync(handle.fileno())
        self.time = time
