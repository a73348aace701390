"""Recognise a row of units, and read it."""

import re
from collections import Counter
from collections.abc import Sequence

from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import MISSING_WORDS, is_blank
from kmhe.tables.unit_conversion import is_unit

UNITS_LABEL = re.compile(r"\W*(eng(ineering|\.)? ?)?(units?|uom|einheit(en)?|unités?|unidad(es)?)\W*", re.I)
_BRACKETED = re.compile(r"\[(.*)\]|\(([^()]*)\)")


def unit_share(cells: Sequence[str], columns: Sequence[int]) -> float:
    """The share of units among a row's filled cells in these columns. It is 1 if the row says that it holds units."""
    if UNITS_LABEL.fullmatch(cells[0]):
        return 1.0
    filled = [cells[column].strip() for column in columns if column < len(cells) and unit_in(cells[column])]
    known = [cell for cell in filled if is_unit(cell) or _BRACKETED.fullmatch(cell)]
    return len(known) / len(filled) if filled else 0.0


def is_unit_row(cells: Sequence[str], columns: Sequence[int]) -> bool:
    return unit_share(cells, columns) >= SETTINGS.unit_row_share


def unit_in(cell: str) -> str:
    """A cell of a row of units, without its brackets. Empty if it gives no unit."""
    text = cell.rstrip("\0").strip()
    if match := _BRACKETED.fullmatch(text):
        text = (match[1] or match[2] or "").strip()
    is_empty = is_blank(text) or text.casefold() in MISSING_WORDS or UNITS_LABEL.fullmatch(text)
    return "" if is_empty else text


def units_by_name(names: Sequence[str], units: Sequence[str | None]) -> dict[str, str]:
    """The columns that have a unit. A name that repeats has none, since it could mean either column."""
    counts = Counter(names)
    return {name: unit for name, unit in zip(names, units, strict=True) if unit and counts[name] == 1}
