"""How source times become stream times, and how those are written.

A model that was fitted on dates works in Unix seconds. One that was fitted on plain numbers takes the numbers that
readings bring, or else dates, which link.yaml's `period` scales:

    stream time = Unix seconds · the model's period / `period`
"""

import datetime as dt
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.tables.stamps import Stamps

EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_DATE_RANGE = (-2.2e9, 7.2e9)  # 1900 to 2198, which every reader of dates can hold


class SourceTime(NamedTuple):
    """A time as a reading gave it. A number such as 1715644800 can be both."""

    unix: float | None  # seconds, if it is a date
    number: float | None = None  # if it was written as one


class Timescale(NamedTuple):
    is_dated: bool
    per_second: float | None  # stream time in a second; None if readings bring plain numbers

    def describe(self) -> str:
        if self.is_dated:
            return "dates"
        return f"numbers that count {self.per_second:g} in a second" if self.per_second else "plain numbers"

    def place(self, time: SourceTime) -> float | None:
        """The stream time, or None if the time is not of the kind that is needed."""
        if self.per_second is None:
            return time.number
        if time.unix is None or not _DATE_RANGE[0] < time.unix < _DATE_RANGE[1]:
            return None
        return round(time.unix * 1e6) / 1e6 * self.per_second

    def rounded(self, time: float) -> float:
        """As it comes back from a file."""
        return round(time * 1e6) / 1e6 if self.is_dated else time

    def rounded_down(self, time: float) -> float:
        rounded = self.rounded(time)
        return rounded if rounded <= time else self.rounded(time - 1e-6)

    def to_date(self, time: float) -> dt.datetime | None:
        if self.per_second is None:
            return None
        seconds = time if self.is_dated else round(time / self.per_second, 5)
        return EPOCH + dt.timedelta(microseconds=round(seconds * 1e6))

    def to_cell(self, time: float) -> str:
        date = self.to_date(time) if self.is_dated else None
        return f"{date.isoformat(timespec='microseconds')[:-6]}Z" if date else repr(float(time))

    def from_cells(self, cells: pd.Series) -> Array:
        if not self.is_dated:
            return cells.to_numpy(dtype=float)
        dates = pd.to_datetime(cells, format="ISO8601", utc=True)
        if dates.isna().any():
            raise ValueError("a time is missing")
        return dates.dt.as_unit("us").astype("int64").to_numpy() / 1e6

    def to_json(self, time: float) -> str | float:
        date = self.to_date(time)
        return f"{date.isoformat()[:-6]}Z" if date else float(time)

    def day_of(self, time: float) -> str:
        """The day, in UTC, whose file it goes to. For plain numbers that is today."""
        date = self.to_date(time) if math.isfinite(time) else None
        return (date or dt.datetime.now(dt.UTC)).date().isoformat()

    def stamps(self, times: Array | list[float]) -> Stamps:
        values = np.asarray(times, dtype=float)
        return Stamps(values, "utc", zone="UTC") if self.is_dated else Stamps(values, "number")


DATES = Timescale(is_dated=True, per_second=1.0)
NUMBERS = Timescale(is_dated=False, per_second=None)
