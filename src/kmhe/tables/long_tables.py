"""Long tables, in which a row holds a time, a tag and a value."""

import re
from collections.abc import Callable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables import quality
from kmhe.tables.locations import source_of
from kmhe.tables.names import folded, labels, listed, place_of, words
from kmhe.tables.sheets import MOST_LABELS, PLACE, RUN, Sheet
from kmhe.tables.spelling import NOT_DETECTED
from kmhe.tables.stamps import ParsedTimes, stacked
from kmhe.tables.time_columns import Clock, holds_times
from kmhe.tables.time_reading import read_times

TAG = re.compile(
    r"(tag|param(eter)?|var(iable)?|signal|sensor|channel|field|metric|analyte|characteristic|determinand|item|pi point"
    r"|point|test|analysis|component|measurement|messgröße|messgrösse)? ?(name|id|index|path|code)?"
)
_VALUE = re.compile(
    r"((result|measured|measurement|numeric|final|reported|raw|var|tag|point|process|int|float|double) ?)?(measure )?"
    r"(value|val|v|result|reading|concentration|wert|messwert|ergebnis|valeur|valor)"
)
_UNIT = re.compile(r"(.* )?(units?|uom|einheit|unité)( code| of measure| abbreviation)?")


class TagColumns(NamedTuple):
    tag: str
    values: tuple[str, ...]  # several where whole numbers and fractions have a column each
    marks: tuple[str, ...]
    clock: Clock


def numbers_share(column: pd.Series) -> float:
    """The share of numbers and limits among the first cells that are filled."""
    cells = column.dropna().iloc[:200].tolist()
    pattern = re.compile(r"[<>≤≥]? ?[-+]?[\d.,]+(e[-+]?\d+)?")
    found = [isinstance(c, Real) or bool(pattern.fullmatch(folded(c))) or folded(c) in NOT_DETECTED for c in cells]
    return float(np.mean(found)) if cells else 0.0


def named_values(frame: pd.DataFrame) -> list[str]:
    """The columns named like a value, perhaps with a unit in brackets."""
    return [str(name) for name in frame if _VALUE.fullmatch(words(re.sub(r"[\[(].*[\])]$", "", str(name))))]


def quality_columns(frame: pd.DataFrame, taken: Sequence[str]) -> tuple[str, ...]:
    free = [(str(name), column) for name, column in frame.items() if name not in taken]
    return tuple(
        name
        for name, column in free
        if (quality.NAME.fullmatch(words(name)) and quality.could_be_marks(column))
        or quality.looks_like_quality(column)
    )


def value_columns(frame: pd.DataFrame, taken: Sequence[str], tags: pd.Series | None = None) -> list[str]:
    """The columns that could hold the values. More than one means that the table does not say which."""
    free = [str(name) for name, column in frame.items() if name not in taken and not holds_times(column)]
    named = [name for name in named_values(frame) if name in free]
    if found := [name for name in named if numbers_share(frame[name]) > 0.3] or named[:1]:
        return found
    marks = quality_columns(frame, taken)
    found = [name for name in free if name not in marks and numbers_share(frame[name]) > 0.3]

    def tells_nothing(name: str) -> bool:
        values = pd.to_numeric(frame[name], errors="coerce")
        is_counter = len(values) > 2 and values.diff().iloc[1:].gt(0).all() and not (values % 1).any()
        is_fixed = (values.nunique() if tags is None else values.groupby(tags.to_numpy()).nunique().max()) <= 1
        is_code = set(values.dropna().unique()) <= {0, 1}
        return bool(is_counter or is_fixed or is_code or RUN.fullmatch(words(name)))

    return found if len(found) < 2 else [name for name in found if not tells_nothing(name)] or found


def tag_columns(
    rows: pd.DataFrame, tag: str, given: Sequence[str], taken: Sequence[str], clock_of: Callable[[list[str]], Clock]
) -> TagColumns:
    """From rows with tags that are wanted. `given` is the user's TAG,VALUE[,QUALITY], if the table has those."""
    source, names = source_of(rows), list(rows.columns)
    place_of(tag, names, source)
    rows = rows.loc[:, ~rows.columns.duplicated()]
    named = [names[place_of(name, names, source)] for name in given[1:]]
    tags = labels(rows[tag])
    clock = clock_of([tag, *named, *named_values(rows)]) or _rising(rows, tags, [tag, *named, *taken])
    if not clock:
        raise KmheError(f"{source}: has the tags in column '{tag}', but no time column was found. Name it with --time.")
    values = named[:1] or value_columns(rows, [tag, *clock, *taken], tags)
    exclusive = len(values) > 1 and rows[values].notna().sum(axis=1).max() <= 1
    if len(values) != 1 and not exclusive:
        which = f"its values could be in {listed(values)}" if values else "no column of values was found"
        raise KmheError(f"{source}: has the tags in column '{tag}', but {which}. Name them, as in --long TAG,VALUE.")
    if not named:  # another tag may fill a column that these leave empty
        values += [name for name in named_values(rows) if name not in values and not rows[name].count()]
    return TagColumns(
        tag, tuple(values), tuple(named[1:]) or quality_columns(rows, [tag, *values, *clock, *taken]), clock
    )


def _rising(rows: pd.DataFrame, tags: pd.Series, taken: Sequence[str]) -> Clock:
    """The one column of numbers that rises within each tag and that the tags share."""
    numbers = rows.drop(columns=[name for name in rows if name in taken]).select_dtypes("number")
    steps = numbers.groupby(tags.to_numpy()).diff()
    found = [str(name) for name in numbers if steps[name].count() > 2 and (steps[name].dropna() > 0).mean() > 0.9]
    found = [name for name in found if numbers[name].duplicated().any()] or found
    return tuple(found) if len(found) == 1 else ()


class TagRows:
    """The rows of the tags that are wanted, gathered piece by piece. Nothing is kept of other tags."""

    def __init__(self, columns: TagColumns, is_bad: Callable[[pd.Series], np.ndarray]) -> None:
        self.columns, self.is_bad = columns, is_bad
        self._frames: dict[str, list[pd.DataFrame]] = {}
        self._times: dict[str, list[ParsedTimes]] = {}
        self._lines: list[str] = []
        self._attrs: dict[str, str] = {}

    def add(self, rows: pd.DataFrame, tags: pd.Series, states: Sequence[str], keep: Sequence[str]) -> None:
        """A state's rows keep every column. Those of a reading keep `keep`, and what could name a place or a unit."""
        columns, rows = self.columns, rows.loc[:, ~rows.columns.duplicated()]
        times = read_times(rows, columns.clock)
        assert times is not None
        values = rows[columns.values[0]]
        for name in columns.values[1:]:
            values = values.where(values.notna(), rows[name])
        for name in columns.marks:
            values = values.mask(self.is_bad(rows[name]))
        self._attrs = dict(rows.attrs)
        self._lines.append(rows.attrs.get("lines", ""))
        others = rows.drop(columns=[columns.tag, *columns.values])
        others.attrs = {}
        few = [
            name
            for name, column in others.items()
            if name in keep
            or (name not in (*columns.clock, *columns.marks) and column.nunique() <= MOST_LABELS)
            or RUN.fullmatch(words(name))
        ]
        for tag, at in tags.groupby(tags.to_numpy(), sort=False).indices.items():
            part = (others if tag in states else others[few]).iloc[at].drop(columns=tag, errors="ignore")
            part.insert(0, tag, values.iloc[at].infer_objects().array)
            self._frames.setdefault(tag, []).append(part)
            self._times.setdefault(tag, []).append(times._replace(values=times.values[:, at]))

    def sheets(self) -> list[Sheet]:
        sheets = []
        for tag in list(self._frames):
            frame = pd.concat(self._frames.pop(tag))
            frame.attrs = self._attrs | ({"lines": "".join(self._lines)} if "lines" in self._attrs else {})
            times = stacked(self._times.pop(tag), source_of(frame))
            sheets.append(Sheet(frame, (tag,), self.columns.clock, times, apart=True))
        return sheets


def unit_of(sheet: Sheet) -> str | None:
    """The unit that a column gives for a sheet of one signal. Refuses a mix."""
    for name, column in sheet.frame.items():
        if _UNIT.fullmatch(words(name)) and not PLACE.fullmatch(words(name)) and column.dtype.kind == "O":
            filled = labels(column[sheet.frame[sheet.signals[0]].notna().to_numpy()]).unique()
            units = list({plain_unit(unit): unit for unit in filled if unit}.values())
            if len(units) > 1:
                raise KmheError(
                    f"{sheet.source}: '{sheet.signals[0]}' comes in several units, {listed(units)} (column '{name}'). "
                    "Convert its values to one."
                )
            return units[0] if units else None
    return None


def plain_unit(unit: str) -> str:
    return folded(unit).replace(" ", "").replace("μ", "u").replace("g/m3", "mg/l")
