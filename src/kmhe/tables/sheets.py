"""A sheet: signals that share their times. Every shape of table is read as one or more of these."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import source_of
from kmhe.tables.names import folded, labels, listed, places, words
from kmhe.tables.quality import NAME as QUALITY
from kmhe.tables.stamps import ParsedTimes
from kmhe.tables.time_columns import Clock, finer_column, holds_times

PLACE = re.compile(
    r".*\b(site|location|loc|point|station|outfall|stream|tank|reactor|basin|line|train|lane|plant|depth|position"
    r"|\w*stelle|ort|lieu)\b.*|monitoringlocation.*"
)
RUN = re.compile(r"(batch|run|lot|charge|cycle|experiment|trial|campaign|episode) ?(id|no|nr|num|number|name)?")
REPLICATE = re.compile(r".*\b(rep|repl|replicate|dup|duplicate|aliquot|bottle|vial|analyst|injection)\b.*")
MOST_LABELS = 50  # in a column that sorts rows into kinds, such as one of units or sample points


@dataclass(frozen=True)
class Sheet:
    frame: pd.DataFrame  # the signals' cells, and whatever else their rows hold
    signals: tuple[str, ...]
    clock: Clock
    times: ParsedTimes | None
    apart: bool = False  # one signal at times of its own, so that a time with no row is no lost reading

    @property
    def source(self) -> str:
        return source_of(self.frame)

    def holds(self, name: str) -> bool:
        return bool(places(name, self.signals))

    def batches(self, column: str | None) -> np.ndarray | None:
        """Each row's batch. An empty cell continues the batch above it."""
        if column is None or not (found := places(column, list(self.frame.columns))):
            return None
        return (
            labels(self.frame.iloc[:, found[0]]).replace("", None).ffill().fillna("").to_numpy(dtype=object, copy=True)
        )

    def shown(self, batch: str | None) -> pd.DataFrame:
        """The columns that the estimates repeat: the time and the batch, as the table has them."""
        names = list(self.frame.columns)
        found = [at for name in (*self.clock, *filter(None, [batch])) for at in places(name, names)[:1]]
        cells = self.frame.iloc[:, list(dict.fromkeys(found))].copy()
        cells.attrs = {}
        return cells

    def describing(self) -> dict[str, pd.Series]:
        """The columns that sort the rows into a few kinds."""
        found = {}
        for name, column in self.frame.items():
            if name in self.clock or self.holds(str(name)) or QUALITY.fullmatch(words(name)) or holds_times(column):
                continue
            is_named = PLACE.fullmatch(words(name)) or RUN.fullmatch(words(name))
            if column.dtype.kind == "f" and (column.dropna() % 1).any() and not words(name).startswith("depth"):
                continue
            if 1 < column.nunique(dropna=False) <= (len(column) if is_named else min(MOST_LABELS, len(column) / 2)):
                found[str(name)] = labels(column).map(folded)
        return dict(sorted(found.items(), key=lambda item: not PLACE.fullmatch(words(item[0]))))

    def telling(self, first: np.ndarray, second: np.ndarray) -> list[str]:
        """The columns that differ between nearly all of these pairs of rows."""
        differ = {
            name: cells.to_numpy()[first] != cells.to_numpy()[second] for name, cells in self.describing().items()
        }
        return [name for name, rows in differ.items() if len(rows) and rows.mean() > 0.8]

    def choose_advice(self, column: str) -> str:
        values = [value for value in labels(self.frame[column]).unique() if value]
        choice = f"{column}={values[0]}"
        return (
            f"Column '{column}' tells them apart: {listed(values, 6)}. Choose one, as in "
            f"--where {choice if re.fullmatch(r'[-=.A-Za-z0-9_]+', choice) else repr(choice)}, "
            f"or pass --batch if they are separate runs."
        )

    def shared_times(
        self, first: np.ndarray, second: np.ndarray, what: str = "most rows share their time"
    ) -> KmheError:
        """The error for pairs of rows that have one time and different readings."""
        start = f"{self.source}: {what} with other rows that hold other values."
        if telling := self.telling(first, second):
            return KmheError(f"{start} {self.choose_advice(telling[0])}")
        finer = finer_column(self.frame, (*self.clock, *self.signals))
        advice = (
            f"Column '{finer}' rises in every row. If it is the time, pass --time {finer!r}."
            if finer
            else "If date and time are in separate columns, name both, as in --time Date,Time."
        )
        return KmheError(f"{start} {advice} To take the rows as evenly sampled, pass --time ''.")


def holding(sheets: Sequence[Sheet], names: Sequence[str]) -> list[Sheet]:
    return [sheet for sheet in sheets if any(map(sheet.holds, names))]
