"""Find the roles of the columns in a long table, in which a row holds a time, a tag and a value."""

import re
from collections.abc import Callable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import source_of
from kmhe.tables.names import drop_repeated_columns, labels, normalize, position_of, quote_names, words
from kmhe.tables.quality import quality_columns
from kmhe.tables.settings import SETTINGS
from kmhe.tables.sheets import RUN
from kmhe.tables.spelling import NOT_DETECTED, switch_value
from kmhe.tables.time_candidates import Clock
from kmhe.tables.time_text import holds_times

# These match the whole of a name's `words`.
TAG = re.compile(
    r"(tag|param(eter)?|var(iable)?|signal|sensor|channel|field|metric|analyte|characteristic|determinand|item|pi point"
    r"|point|test|analysis|component|measurement|messgröße|messgrösse)? ?(name|id|index|path|code)?"
)
_VALUE_NAME = re.compile(
    r"((result|measured|measurement|numeric|final|reported|raw|var|tag|point|process|int|float|double) ?)?(measure )?"
    r"(value|val|v|result|reading|concentration|wert|messwert|ergebnis|valeur|valor)"
)

_NUMBER_OR_LIMIT = re.compile(r"[<>≤≥]? ?[-+]?[\d.,]+(e[-+]?\d+)?")
_UNIT_IN_BRACKETS = re.compile(r"[\[(].*[\])]$")


class LongColumns(NamedTuple):
    tag: str
    values: tuple[str, ...]  # several where whole numbers and fractions have a column each
    quality: tuple[str, ...]
    clock: Clock


def numbers_share(column: pd.Series) -> float:
    """The share of numbers and limits among the first cells that are filled."""
    cells = column.dropna().iloc[: SETTINGS.type_sample_rows].tolist()
    return float(np.mean([_is_number_or_limit(cell) for cell in cells])) if cells else 0.0


def holds_switches(column: pd.Series) -> bool:
    """Whether most of the first cells that are filled are words such as On and Off."""
    cells = column.dropna().iloc[: SETTINGS.type_sample_rows].tolist()
    return 2 * sum(switch_value(cell) is not None for cell in cells) > len(cells)


def _is_number_or_limit(cell: object) -> bool:
    return (
        isinstance(cell, Real) or bool(_NUMBER_OR_LIMIT.fullmatch(normalize(cell))) or normalize(cell) in NOT_DETECTED
    )


def named_values(frame: pd.DataFrame) -> list[str]:
    """The columns named like a value, perhaps with a unit in brackets."""
    return [name for name in map(str, frame) if _VALUE_NAME.fullmatch(words(_UNIT_IN_BRACKETS.sub("", name)))]


def value_columns(frame: pd.DataFrame, taken: Sequence[str], tags: pd.Series | None = None) -> list[str]:
    """The columns that could hold the values. More than one means that the table does not say which."""
    free = [str(name) for name, column in frame.items() if name not in taken and not holds_times(column)]
    named = [name for name in named_values(frame) if name in free]
    if named:
        return _with_numbers(frame, named) or named[:1]
    quality = quality_columns(frame, taken)
    found = _with_numbers(frame, [name for name in free if name not in quality])
    if len(found) < 2:
        return found or [name for name in free if holds_switches(frame[name])]
    return [name for name in found if not _is_identifier(frame[name], tags)] or found


def _with_numbers(frame: pd.DataFrame, names: list[str]) -> list[str]:
    return [name for name in names if numbers_share(frame[name]) > SETTINGS.numeric_share]


def _is_identifier(column: pd.Series, tags: pd.Series | None) -> bool:
    """Whether the numbers count rows, stand for the tag, are a flag or name a run, and so are no measurements."""
    values = pd.to_numeric(column, errors="coerce")
    is_counter = len(values) > 2 and values.diff().iloc[1:].gt(0).all() and not (values % 1).any()
    most_distinct = values.nunique() if tags is None else values.groupby(tags.to_numpy()).nunique().max()
    is_flag = set(values.dropna().unique()) <= {0, 1}
    return bool(is_counter or most_distinct <= 1 or is_flag or RUN.fullmatch(words(column.name)))


def find_long_columns(
    rows: pd.DataFrame,
    tag: str,
    given: Sequence[str],
    taken: Sequence[str],
    clock_of: Callable[[list[str]], Clock],
    known_quality: Sequence[str] = (),
) -> LongColumns:
    """Find the other columns from `rows`, whose column `tag` holds tags that are wanted.

    `given` is the user's TAG,VALUE[,QUALITY] if the table has those, and `taken` the columns with other roles.
    `clock_of` finds the time columns, apart from the columns that it is given.
    """
    source = source_of(rows)
    names = list(rows.columns)
    position_of(tag, names, source)  # refuses two columns of tags
    given_names = [names[position_of(name, names, source)] for name in given[1:]]
    rows = drop_repeated_columns(rows)
    tags = labels(rows[tag])
    start = f"{source}: has the tags in column '{tag}', but"

    clock = clock_of([tag, *given_names, *named_values(rows)]) or _rising_clock(rows, tags, [tag, *given_names, *taken])
    if not clock:
        raise KmheError(f"{start} no time column was found. Name it with --time.")

    values = given_names[:1] or value_columns(rows, [tag, *clock, *taken], tags)
    advice = "Name them, as in --long TAG,VALUE."
    if not values:
        raise KmheError(f"{start} no column of values was found. {advice}")
    if len(values) > 1 and rows[values].notna().sum(axis=1).max() > 1:
        raise KmheError(f"{start} its values could be in {quote_names(values)}. {advice}")
    if not given_names:  # another tag may fill a column that these leave empty
        values += [name for name in named_values(rows) if name not in values and not rows[name].count()]

    quality = tuple(given_names[1:]) or quality_columns(rows, [tag, *values, *clock, *taken], known_quality)
    return LongColumns(tag, tuple(values), quality, clock)


def _rising_clock(rows: pd.DataFrame, tags: pd.Series, taken: Sequence[str]) -> Clock:
    """The one column of numbers that rises within each tag. Of several, the one whose values the tags share."""
    numbers = rows.drop(columns=[name for name in rows if name in taken]).select_dtypes("number")
    steps = numbers.groupby(tags.to_numpy()).diff()
    rising = [str(name) for name in numbers if _mostly_positive(steps[name].dropna())]
    shared = [name for name in rising if numbers[name].duplicated().any()]
    found = shared or rising
    return tuple(found) if len(found) == 1 else ()


def _mostly_positive(steps: pd.Series) -> bool:
    return len(steps) > 2 and (steps > 0).mean() > SETTINGS.advancing_row_share
