"""Lab values that are known only to lie past a limit: <0.1, >500 and ND."""

import re

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.tables.locations import source_of
from kmhe.tables.names import folded, labels, place_of, words
from kmhe.tables.reading import numeric
from kmhe.tables.spelling import NOT_DETECTED, Spelling, detect_decimal_mark

BELOW, ABOVE = -1.0, 1.0
_PAST = re.compile(r"(?:nd ?\(?)?([<≤>≥]|less than|greater than)=? ?(.*?)\)?|([\d.,]+) ?u")
_SIGNS = ("", "<", ">", "=", "<=", ">=", "≤", "≥")
_LIMIT_NAME = re.compile(r".*\b([mr]?dl|m?rl|lo[dqr]|pql|(detection|reporting|quantitation) limit|nwg|bg)\b.*")
_SIGN_NAME = re.compile(r".*\b(qual\w*|flag|remark|cd|sign|prefix|operator|condition)\b.*")


def _side(text: str) -> float:
    if text in NOT_DETECTED or text.startswith(("<", "≤", "less")) or text in ("u", "uj"):
        return BELOW
    return ABOVE if text.startswith((">", "≥", "greater")) or text == "tntc" else 0.0


def values_and_sides(frame: pd.DataFrame, name: str, *, alone: bool) -> tuple[Array, Array]:
    """A state's values or limits, and for each BELOW, ABOVE or 0. `alone`: the other columns describe this one.

    Where no limit is given, the most extreme value that was measured stands for it.
    """
    place = place_of(name, list(frame.columns), source_of(frame))
    values, sides = _cells(frame, place)
    spelled = [words(other) for other in frame.columns]

    def is_about(at: int, signal: int) -> bool:
        return spelled[at].startswith(spelled[signal] + " ")

    def is_free(at: int) -> bool:
        """Whether the column is not named after another one, as 'NO3 sign' is."""
        return at != place and not any(is_about(at, other) for other in range(len(spelled)) if other != place)

    own = [at for at in range(len(spelled)) if is_about(at, place) or (alone and is_free(at))]
    for at in dict.fromkeys([*own, *([place - 1] if place and is_free(place - 1) else [])]):
        if (column := frame.iloc[:, at]).dtype.kind == "O":
            marks = labels(column).map(folded)
            if (at in own and _SIGN_NAME.fullmatch(words(column.name))) or marks.isin(_SIGNS).all():
                sides = np.where(sides == 0, marks.map(_side).to_numpy(dtype=float), sides)
    for at in own:
        if _LIMIT_NAME.fullmatch(words(frame.columns[at])):
            limits = pd.to_numeric(frame.iloc[:, at], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            values = np.where((sides == BELOW) & ~(values > 0), limits, values)
    measured = values[(sides == 0) & ~np.isnan(values)]
    for side, extreme in ((BELOW, np.min), (ABOVE, np.max)):
        if len(measured):
            values[(sides == side) & np.isnan(values)] = extreme(measured)
    return values, np.where(np.isnan(values), 0.0, sides)


def _cells(frame: pd.DataFrame, place: int) -> tuple[Array, Array]:
    """What the cells themselves say."""
    part, sides = frame.iloc[:, [place]].copy(), np.zeros(len(frame))
    if part.dtypes.iloc[0].kind == "O":
        cells = part.iloc[:, 0].to_numpy(dtype=object, na_value=np.nan, copy=True)
        for text in {cell for cell in cells.tolist() if isinstance(cell, str)}:
            if match := _PAST.fullmatch(folded(text)):
                side, limit = _side(match[1] or "u"), match[2] or match[3] or ""
            elif folded(text) in (*NOT_DETECTED, "tntc"):
                side, limit = _side(folded(text)), ""
            else:
                continue
            number = Spelling(detect_decimal_mark([limit]) or frame.attrs.get("mark", ".")).parse([limit])[0]
            if not (isinstance(number, str) and any(map(str.isdigit, number))):  # else `numeric` names the cell
                rows = cells == text
                cells[rows], sides[rows] = np.nan if isinstance(number, str) else number, side
        part.isetitem(0, pd.Series(cells, index=frame.index, dtype=object).array)
    return numeric(part, list(part.columns))[:, 0], sides
