"""A sheet: signals that share their times. Every shape of table is read as one or more of these."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kmhe.arrays import Mask
from kmhe.errors import KmheError
from kmhe.tables.locations import source_of
from kmhe.tables.names import column_position, labels, normalize, positions_of, quote_names, words
from kmhe.tables.quality import QUALITY_NAME
from kmhe.tables.settings import SETTINGS
from kmhe.tables.stamps import ParsedTimes
from kmhe.tables.time_candidates import Clock
from kmhe.tables.time_columns import find_rising_column
from kmhe.tables.time_text import holds_times

# Names of columns that give a sample point, a run, a replicate and a kind of sample.
# They match the whole of a name's `words`.
PLACE = re.compile(
    r".*\b(site|location|loc|point|station|outfall|stream|tank|reactor|basin|line|train|lane|plant|depth|position"
    r"|\w*stelle|ort|lieu)\b.*|monitoringlocation.*"
)
RUN = re.compile(r"(batch|run|lot|charge|cycle|experiment|trial|campaign|episode) ?(id|no|nr|num|number|name)?")
REPLICATE = re.compile(r".*\b(rep|repl|replicate|dup|duplicate|aliquot|bottle|vial|analyst|injection)\b.*")
KIND = re.compile(
    r"(.* )?(fraction|fraktion|matrix|medium|media|basis|probenart|(sample|activity|qc) type)( (code|name|text))?|type?"
)
_MAX_WHOLE_CODES = 8
_MAX_FRACTIONAL_CODES = 4  # such as the pore sizes of filters


@dataclass(frozen=True)
class Sheet:
    frame: pd.DataFrame  # the signals' cells, and whatever else their rows hold
    signals: tuple[str, ...]
    clock: Clock
    times: ParsedTimes | None
    apart: bool = False  # it is one signal at times of its own, so a time with no row is not a lost reading
    lab_notes: tuple[str, ...] = ()  # on rows of its table that may be results, and are in no sheet
    is_journal: bool = False  # it comes from the journal of `kmhe connect`
    is_held: Mask | None = None  # of a journal's tag: the rows that only repeat its standing value

    @property
    def source(self) -> str:
        return source_of(self.frame)

    def holds(self, name: str) -> bool:
        return bool(positions_of(name, self.signals))

    def column(self, name: str) -> pd.Series:
        """The cells of the one column with this name, however the table spells it."""
        return self.frame.iloc[:, column_position(self.frame, name)]

    def batches(self, column: str | None) -> np.ndarray | None:
        """Each row's batch, or None without that column. An empty cell continues the batch above it."""
        positions = [] if column is None else positions_of(column, list(self.frame.columns))
        if not positions:
            return None
        cells = labels(self.frame.iloc[:, positions[0]])
        return cells.replace("", None).ffill().fillna("").to_numpy(dtype=object, copy=True)

    def time_and_batch_columns(self, batch: str | None) -> pd.DataFrame:
        """The columns that the estimates repeat: the time and the batch, as the table has them."""
        names = (*self.clock, batch) if batch else self.clock
        positions = []
        for name in names:
            positions += positions_of(name, list(self.frame.columns))[:1]
        cells = self.frame.iloc[:, list(dict.fromkeys(positions))].copy()
        cells.attrs = {}
        return cells

    def label_columns(self) -> dict[str, pd.Series]:
        """The columns that sort the rows into a few kinds, as normalised text. Those named like a place come first."""
        found = {}
        for name, column in self.frame.items():
            has_role = name in self.clock or self.holds(str(name)) or QUALITY_NAME.fullmatch(words(name))
            if not has_role and _holds_labels(column):
                found[str(name)] = labels(column).map(normalize)
        return dict(sorted(found.items(), key=lambda item: not PLACE.fullmatch(words(item[0]))))

    def result_labels(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The labels of these rows, in every column that could tell kinds of result apart, whatever it is called."""
        found = {}
        for position, name in enumerate(map(str, self.frame.columns)):
            if name in self.clock or self.holds(name):
                continue
            column = self.frame.iloc[:, position]
            if not holds_times(column) and _could_hold_kinds(column.iloc[rows], self.apart):
                found[name] = labels(column.iloc[rows]).to_numpy()
        return found

    def distinguishing_columns(self, first: np.ndarray, second: np.ndarray) -> list[str]:
        """The columns of labels that differ in nearly all the pairs of rows (first[i], second[i])."""
        found = []
        for name, column in self.label_columns().items():
            cells = column.to_numpy()
            differs = cells[first] != cells[second]
            if len(differs) and differs.mean() > SETTINGS.distinguishing_share:
                found.append(name)
        return found

    def where_advice(self, column: str) -> str:
        """The end of a message, on how to choose one kind of row by a column of labels."""
        values = [value for value in labels(self.column(column)).unique() if value]
        return (
            f"Column '{column}' tells them apart: {quote_names(values, SETTINGS.max_listed_choices)}. "
            f"Choose one, as in {where_option(column, values[0])}, or pass --batch if they are separate runs."
        )

    def shared_times_error(
        self, first: np.ndarray, second: np.ndarray, what: str = "most rows share their time"
    ) -> KmheError:
        """The error for pairs of rows that have one time and different readings."""
        start = f"{self.source}: {what} with other rows that hold other values."
        if columns := self.distinguishing_columns(first, second):
            return KmheError(f"{start} {self.where_advice(columns[0])}")
        if rising := find_rising_column(self.frame, (*self.clock, *self.signals)):
            advice = f"Column '{rising}' rises in every row. If it is the time, pass --time {rising!r}."
        else:
            advice = "If date and time are in separate columns, name both, as in --time Date,Time."
        return KmheError(f"{start} {advice} To take the rows as evenly sampled, pass --time ''.")


def sheets_with(sheets: Sequence[Sheet], names: Sequence[str]) -> list[Sheet]:
    """The sheets that hold any of these signals."""
    return [sheet for sheet in sheets if any(map(sheet.holds, names))]


def where_option(column: str, value: str) -> str:
    """The option as it is typed in a shell."""
    return f"--where {shlex.quote(f'{column}={value}')}"


def _could_hold_kinds(column: pd.Series, is_apart: bool) -> bool:
    """Beside a state's own column may stand other measurements with few digits. Codes take fewer values."""
    most = SETTINGS.max_labels
    if column.dtype.kind in "fiu" and not PLACE.fullmatch(words(column.name)):
        has_fractions = (column.iloc[: SETTINGS.label_sample_rows].dropna() % 1).any()
        if has_fractions or not is_apart:
            most = _MAX_FRACTIONAL_CODES if has_fractions else _MAX_WHOLE_CODES
    return column.iloc[: SETTINGS.label_sample_rows].nunique() <= most and column.nunique() <= most


def _holds_labels(column: pd.Series) -> bool:
    name = words(column.name)
    has_fractions = column.dtype.kind == "f" and (column.dropna() % 1).any()
    if holds_times(column) or (has_fractions and not name.startswith("depth")):
        return False
    count = column.nunique(dropna=False)
    if PLACE.fullmatch(name) or RUN.fullmatch(name):
        return count > 1
    return 1 < count <= min(SETTINGS.max_labels, len(column) / 2)
