"""Turn the columns that are used into floats, or say which cell is no number."""

import re
from collections.abc import Collection, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.locations import locate_row, source_of
from kmhe.tables.names import no_column_error, position_of, positions_of, quote
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import Spelling, detect_decimal_mark, is_ambiguous, switch_value
from kmhe.tables.unreadable import UnreadableCells

_NUMBER_START = re.compile(r"[-+]?[.,]?\d")


def to_floats(
    frame: pd.DataFrame,
    names: Sequence[str],
    unreadable: UnreadableCells | None = None,
    switches: Collection[str] | None = None,
) -> Array:
    """The named columns as an array (rows, names), with NaN where a value is missing.

    Words such as On and Off are 1 and 0 in the `switches`, by default in the columns that hold no other number.
    Any other text is refused, or if `unreadable` is given, counted there and taken as missing.
    """
    available = list(frame.columns)
    source = source_of(frame)
    absent = [name for name in names if not positions_of(name, available)]
    if absent:
        raise no_column_error(absent, available, source)
    values = np.empty((len(frame), len(names)))
    for index, name in enumerate(names):
        position = position_of(name, available, source)
        values[:, index], words_by_row = split_numbers(frame, position)
        if words_by_row and (is_switch(values[:, index]) if switches is None else name in switches):
            words_by_row = _read_switch_words(values[:, index], words_by_row)
        if unreadable:
            unreadable.count(source, name, len(frame))
        if not words_by_row:
            continue
        row, word = next(iter(words_by_row.items()))
        problem = f"{locate_row(frame, row)}, column '{available[position]}': {quote(word)} {_advice(word)}."
        if unreadable is None:
            raise KmheError(problem)
        # An instrument may well say CAL all day, but a column of spoilt numbers has been misread.
        malformed = sum(1 for word in words_by_row.values() if _NUMBER_START.match(word))
        unreadable.set_aside(source, name, len(words_by_row), problem, malformed=malformed)
    return values


def split_numbers(frame: pd.DataFrame, position: int) -> tuple[Array, dict[int, str]]:
    """A column's finite numbers, with NaN in the other rows, and by row the cells that are unreadable."""
    column = frame.iloc[:, position]
    if column.dtype.kind in "fiub":
        return _finite(column.to_numpy(dtype=float, na_value=np.nan)), {}
    if column.dtype.kind == "O":
        cells = column.to_numpy(dtype=object, na_value=np.nan).copy()  # With `na_value`, pandas may ignore `copy`.
    else:
        cells = column.astype(str).to_numpy(dtype=object, copy=True)
    is_text = np.array([not isinstance(cell, Real) for cell in cells], dtype=bool)
    # The cells of a text file have been parsed already, with the whole file as evidence for the decimal mark.
    if not frame.attrs.get("lines"):
        texts = [str(cell) for cell in cells[is_text]]
        mark = detect_decimal_mark(texts[: SETTINGS.column_sample_cells]) or "."
        cells[is_text] = Spelling(mark).parse(texts)
    spelling = Spelling()
    words_by_row = {}
    for row in np.flatnonzero(is_text).tolist():
        cell = cells[row]
        if isinstance(cell, Real):
            continue
        cells[row] = np.nan
        if not (isinstance(cell, str) and spelling.is_missing_or_undetected(cell)):
            words_by_row[row] = str(cell)
    return _finite(cells.astype(float)), words_by_row


def is_switch(values: Array) -> bool:
    """Whether all numbers are 0 or 1. Among others, Off would mean that the instrument is off."""
    return bool((np.isnan(values) | (values == 0) | (values == 1)).all())


def _read_switch_words(values: Array, words_by_row: dict[int, str]) -> dict[int, str]:
    """Write the words that are positions of a switch into `values`, and return the others."""
    positions = {word: switch_value(word) for word in set(words_by_row.values())}
    others = {}
    for row, word in words_by_row.items():
        if positions[word] is None:
            others[row] = word
        else:
            values[row] = positions[word]
    return others


def _finite(values: Array) -> Array:
    return np.where(np.isinf(values), np.nan, values)


def _advice(cell: str) -> str:
    if is_ambiguous(cell):
        return "could have a decimal mark or a thousands mark. Save the table without thousands marks"
    if re.match(r"[<>] ?[\d.]", cell):
        return "is a limit, which only a state may have. Write the number that the instrument would give"
    return "is not a number. Correct it, or name it with --missing if it marks a missing value"
