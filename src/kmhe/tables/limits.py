"""Censored lab values, which are known only to lie past a limit: <0.1, >500 and ND.

The sign and the limit may be in the value's own cell, or in columns of their own.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.tables.names import column_position, labels, normalize, words
from kmhe.tables.numeric import split_numbers, to_floats
from kmhe.tables.spelling import NOT_DETECTED, Spelling, detect_decimal_mark

BELOW = -1.0
ABOVE = 1.0
_TOO_MANY = "tntc"  # too numerous to count
_SIGN_AND_LIMIT = re.compile(r"(?:nd ?\(?)?(?P<sign>[<≤>≥]|less than|greater than)=? ?(?P<limit>.*?)\)?")
_UNDETECTED_AT_LIMIT = re.compile(r"(?P<limit>[\d.,]+) ?u")  # U is a lab's qualifier for undetected
_SIGNS = ("", "<", ">", "=", "<=", ">=", "≤", "≥")
LIMIT_NAME = re.compile(r".*\b([mr]?dl|m?rl|lo[dqr]|pql|(detection|reporting|quantitation) limit|nwg|bg)\b.*")
_SIGN_NAME = re.compile(r".*\b(qual\w*|flag|remark|cd|sign|prefix|operator|condition)\b.*")


class LabCells(NamedTuple):
    """A state's column. Each array is (rows,)."""

    values: Array  # or limits; NaN also where a cell such as ND states none
    sides: Array  # BELOW, ABOVE, or 0 if the value was measured or is missing
    is_unreadable: Mask
    says_nd: Mask  # which may also mean "not determined", as BDL cannot


def read_lab_cells(frame: pd.DataFrame, name: str, *, alone: bool, lenient: bool = False) -> LabCells:
    """With `alone` the state is the frame's only signal, so the other columns describe it.

    A cell that is neither a number, a limit nor missing is refused, unless `lenient`.
    """
    position = column_position(frame, name)
    values, sides, is_unreadable, says_nd = _read_cells(frame, position, lenient)
    names = [words(column) for column in frame.columns]
    own = _columns_about(names, position, alone)
    for signs in _sign_columns(frame, names, position, own):
        sides = np.where((sides == 0) & ~is_unreadable, signs, sides)
    for other in own:
        if LIMIT_NAME.fullmatch(names[other]):
            limits = pd.to_numeric(frame.iloc[:, other], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            lacks_limit = (sides == BELOW) & ~(values > 0)  # missing, or written as 0
            values = np.where(lacks_limit, limits, values)
    return LabCells(values, sides, is_unreadable, says_nd)


def values_and_sides(frame: pd.DataFrame, name: str, *, alone: bool) -> tuple[Array, Array]:
    """As in `LabCells`. Where no limit is given, the most extreme value that was measured stands for it."""
    values, sides = read_lab_cells(frame, name, alone=alone)[:2]
    values = fill_limits(values, sides, *measured_range(values, sides))
    return values, np.where(np.isnan(values), 0.0, sides)


def measured_range(values: Array, sides: Array) -> tuple[float, float]:
    """The lowest and the highest value that is no limit. NaN if there is none."""
    measured = values[(sides == 0) & ~np.isnan(values)]
    return (float(measured.min()), float(measured.max())) if len(measured) else (np.nan, np.nan)


def fill_limits(values: Array, sides: Array, lower: float | Array, upper: float) -> Array:
    """The values, with these limits where a cell has a side and no limit."""
    return np.where(np.isnan(values) & (sides != 0), np.where(sides < 0, lower, upper), values)


def _side_of(sign: str) -> float:
    if sign in NOT_DETECTED or sign.startswith(("<", "≤", "less")) or sign in ("u", "uj"):
        return BELOW
    if sign == _TOO_MANY or sign.startswith((">", "≥", "greater")):
        return ABOVE
    return 0.0


def _columns_about(names: list[str], position: int, alone: bool) -> list[int]:
    """The positions of the columns that describe the state at `position`."""
    prefix = names[position] + " "
    return [
        other
        for other, name in enumerate(names)
        if name.startswith(prefix) or (alone and _is_unclaimed(names, other, position))
    ]


def _is_unclaimed(names: list[str], column: int, position: int) -> bool:
    """Whether a column is neither the state's own, nor named after a third one as 'NO3 sign' is."""
    others = names[:position] + names[position + 1 :]
    return column != position and not any(names[column].startswith(other + " ") for other in others)


def _sign_columns(frame: pd.DataFrame, names: list[str], position: int, own: list[int]) -> list[Array]:
    """The sides that other columns give, for each of those. A bare sign may also stand just before it."""
    candidates = list(own)
    before = position - 1
    if before >= 0 and before not in own and _is_unclaimed(names, before, position):
        candidates.append(before)
    found = []
    for other in candidates:
        column = frame.iloc[:, other]
        if column.dtype.kind != "O":
            continue
        codes, distinct = pd.factorize(labels(column))
        cells = pd.Series([normalize(cell) for cell in distinct], dtype=object)
        is_named = other in own and _SIGN_NAME.fullmatch(names[other])
        signs = cells if is_named else cells.where(cells.isin(_SIGNS), "")
        found.append(signs.map(_side_of).to_numpy(dtype=float)[codes])
    return found


def _read_cells(frame: pd.DataFrame, position: int, lenient: bool) -> LabCells:
    """The values and sides as the state's own cells give them."""
    part = frame.iloc[:, [position]].copy()
    sides = np.zeros(len(frame))
    is_unreadable = np.zeros(len(frame), dtype=bool)
    says_nd = np.zeros(len(frame), dtype=bool)
    if part.dtypes.iloc[0].kind == "O":
        cells = part.iloc[:, 0].to_numpy(dtype=object, na_value=np.nan, copy=True)
        for text in {cell for cell in cells.tolist() if isinstance(cell, str)}:
            censored = _parse_censored(normalize(text), frame.attrs.get("mark", "."))
            if censored:
                rows = cells == text
                cells[rows], sides[rows] = censored
                says_nd[rows] = words(text).replace(" ", "") == "nd"
        part.isetitem(0, pd.Series(cells, index=frame.index, dtype=object).array)
    if not lenient:
        return LabCells(to_floats(part, list(part.columns))[:, 0], sides, is_unreadable, says_nd)
    values, words_by_row = split_numbers(part, 0)
    is_unreadable[list(words_by_row)] = True
    return LabCells(values, sides, is_unreadable, says_nd)


def _parse_censored(text: str, usual_mark: str) -> tuple[float, float] | None:
    """A cell's limit, which is NaN if it gives none, and its side. None if the cell is no censored value."""
    if match := _SIGN_AND_LIMIT.fullmatch(text):
        side = _side_of(match["sign"])
    elif match := _UNDETECTED_AT_LIMIT.fullmatch(text):
        side = BELOW
    elif text in NOT_DETECTED or text == _TOO_MANY:
        return np.nan, _side_of(text)
    else:
        return None
    mark = detect_decimal_mark([match["limit"]]) or usual_mark
    (limit,) = Spelling(mark).parse([match["limit"]])
    if not isinstance(limit, str):
        return limit, side
    is_damaged = any(map(str.isdigit, limit))  # as '<1.2.3' is and '<LOD' is not; `to_floats` will name the cell
    return None if is_damaged else (np.nan, side)
