"""What a cell of text holds: a number in any common spelling, a missing value, a date, or a word."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.tables.unit_conversion import is_unit
from kmhe.tables.zones import ZONE_ABBREVIATION, ZONE_NAME

# What spreadsheets, databases and process historians write in place of a reading.
MISSING_WORDS = frozenset(
    """|-|--|---|–|—|.|?|??|???|*|**|***|nan|-nan|na|n/a|n.a.|<na>|nat|null|(null)|\\n|none|nil|missing
    |inf|+inf|-inf|infinity|-infinity|1.#qnan|-1.#ind|1.#inf|#n/a|#na|#nv|#value!|#div/0!|#ref!|#num!|#name?|#null!
    |bad|bad input|bad data|bad value|bad quality|bad total|i/o timeout|timeout|no data|nodata|no value|no sample
    |no result|no good data|calc failed|calc off|comm fail|comm failure|not connect|not connected|configure|pt created
    |scan off|shutdown|intf shut|arc off-line|out of serv|out of service|over range|under range|overrange|underrange
    |error|err|fail|failed|fault|invalid|offline|unit down|equip fail|uncertain|questionable|unknown
    |unavailable|undefined|undef|not available""".replace("\n    ", "").split("|")
)
# In a state's column these say that the value lies below a limit. Anywhere else they are missing values.
NOT_DETECTED = frozenset(
    ("nd", "n/d", "n.d.", "n.d", "n.n.", "bdl", "bld", "blq", "bql", "not detected", "non-detect", "nondetect")
)
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’\u00a0\u202f\u2009]\d{3})+([.,]\d*)?")
_GROUPED = {  # with thousands marks, by decimal mark
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_STAMP = re.compile(
    rf"([a-z]-|[a-z]{{3,9}},? )?(\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|\d\d?[-/. ]*{_MONTH}[-/, ]*\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{2,4}}|\d\d?:\d\d|\d{{8}}(?=T))([-+ T_,:.\dZ]|[ap]\.?m|utc|gmt)*"
    rf"(?:(?<=[ \d])[\[(]?(?:{ZONE_ABBREVIATION}|{ZONE_NAME})[\])]?)?",
    re.IGNORECASE,
)
# A switch's two positions, in English, German, French and Spanish. A word always has the same value.
_ON = """on open opened running run started yes active enabled
    ein an auf offen läuft ja marche ouvert oui encendido abierto sí"""
_OFF = """off closed close shut stopped stop no inactive disabled
    aus zu geschlossen steht nein arrêt fermé non apagado cerrado"""
_SWITCH_VALUES = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
_BOOLEANS = {"true": 1.0, "false": 0.0}
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_QUANTITY = re.compile(r"([-+−]?[.,]?\d(?:[\d.,]|[ '’\u00a0\u202f]\d{3})*+(?:[eE][-+]?\d+)?+)(\s*)([^-+/:\s].*)")
_LAB_QUALIFIERS = ("U", "J", "N", "S", "N/A")  # after a result, these are not units


class Quantity(NamedTuple):
    """A cell that starts with a number and goes on with text, which may be its unit."""

    number: str
    is_spaced: bool
    unit: str


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def is_blank(cell: str) -> bool:
    return not cell.strip().strip(",;")


def is_stamp(cell: str) -> bool:
    """Whether the cell looks like a date, a time of day, or both."""
    return _STAMP.fullmatch(" ".join(cell.split())) is not None


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a time, as opposed to a word."""
    if _PLAIN.fullmatch(cell):  # as most are
        return True
    cell = _tidy(cell)
    return any(pattern.fullmatch(cell) for pattern in (_PLAIN, *_GROUPED.values())) or is_stamp(cell)


def switch_value(cell: object) -> float | None:
    """1 for a word such as On or Open, 0 for one such as Off or Closed, and None for any other cell.

    A frame keeps these as text, since they may as well be labels or marks of quality. They become numbers only where
    their column is used as a signal.
    """
    return _SWITCH_VALUES.get(cell.strip().casefold()) if isinstance(cell, str) else None


def split_quantity(cell: str) -> Quantity | None:
    match = _QUANTITY.fullmatch(cell.strip())
    if match is None or match[3] == "U":  # undetected, even where U is the column's unit
        return None
    return Quantity(match[1], bool(match[2]), match[3])


def is_quantity(cell: str) -> bool:
    """Whether the cell is a number with a known unit, such as 32.57 L/min or 45%."""
    quantity = split_quantity(cell)
    if quantity is None or quantity.unit in _LAB_QUALIFIERS:
        return False
    return is_unit(quantity.unit) and is_value(quantity.number)


def is_ambiguous(cell: str) -> bool:
    """Whether the one mark in the cell, as in 1,234, could group thousands or start decimals."""
    return _AMBIGUOUS.fullmatch(_number_in(cell)) is not None


def detect_decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the unambiguous cells use. None if no cell shows it."""
    votes = count_decimal_marks(cells)
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def count_decimal_marks(cells: Iterable[str]) -> dict[str, int]:
    """For the point and the comma, how many cells show it to be the decimal mark."""
    votes = {".": 0, ",": 0}
    for cell in map(_number_in, cells):
        if _AMBIGUOUS.fullmatch(cell):
            continue
        for mark in votes:
            if mark in cell and (_PLAIN.fullmatch(cell) or _GROUPED[mark].fullmatch(cell)):
                votes[mark] += 1
    return votes


def _number_in(cell: str) -> str:
    """The tidied cell without its unit, if it has one."""
    quantity = split_quantity(cell)
    return _tidy(quantity.number if quantity and is_unit(quantity.unit) else cell)


def _tidy(cell: str) -> str:
    """The cell with an ASCII minus, and without padding, a leading apostrophe or spaces between thousands."""
    cell = cell.strip().lstrip("'").replace("\u2212", "-")
    return re.sub(r"[^\d.,+-]", "", cell) if _SPACED.fullmatch(cell) else cell


def _float(cell: str) -> float:
    value = float(cell.lower().replace(",", ".").replace("d", "e"))  # Fortran writes 1D3 for 1e3
    return value if math.isfinite(value) else math.nan


class Spelling:
    """How one table writes its numbers and its missing values.

    `missing` adds the user's markers, which may be numbers or words. `other_mark_groups` says that the mark which is
    not the decimal one is known to group thousands, as a comma does in a file whose separator is the comma.
    """

    def __init__(
        self, decimal_mark: str = ".", missing: Sequence[str] = (), *, other_mark_groups: bool = False
    ) -> None:
        given = [missing] if isinstance(missing, str) else missing
        markers = [_tidy(str(marker)) for marker in given]
        self.decimal_mark = decimal_mark
        self.other_mark_groups = other_mark_groups
        self.missing_codes = [_float(marker) for marker in markers if _PLAIN.fullmatch(marker)]
        self.missing_words = MISSING_WORDS | {marker.casefold() for marker in markers if not _PLAIN.fullmatch(marker)}

    def is_missing(self, cell: str) -> bool:
        return is_blank(cell) or cell.strip().casefold() in self.missing_words

    def is_missing_or_undetected(self, cell: str) -> bool:
        return self.is_missing(cell) or cell.strip().casefold() in NOT_DETECTED

    def parse(self, cells: Sequence[str]) -> np.ndarray:
        """A column as floats if every cell is a number or missing. Otherwise as objects, where the rest stay text."""
        floats = self._parse_with_arrow(cells)
        if floats is not None:
            return floats
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        values = self._parse_one_by_one(list(distinct))
        has_text = any(isinstance(value, str) for value in values)
        return np.array(values, dtype=object if has_text else float)[codes]

    def _parse_with_arrow(self, cells: Sequence[str]) -> np.ndarray | None:
        """The fast path, for plain numbers. Arrow's parser rounds correctly, so floats survive a round trip."""
        import pyarrow as pa
        import pyarrow.compute as pc

        text = pc.utf8_trim_whitespace(pa.array(cells, pa.string()))
        absent = pc.is_in(pc.utf8_lower(text), pa.array(list(self.missing_words)))
        text = pc.if_else(absent, pa.scalar(None, pa.string()), text)
        if self.decimal_mark == ",":
            if pc.any(pc.match_substring(text, ".")).as_py():
                return None
            text = pc.replace_substring(text, ",", ".")
        try:
            pc.cast(text.drop_null()[:8], pa.float64())  # a failing cast is slow, so try a few cells first
            values = pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return np.where(np.isfinite(values), values, np.nan)

    def _parse_one_by_one(self, cells: list[str]) -> list[Any]:
        other_mark = "," if self.decimal_mark == "." else "."
        grouped = _GROUPED[self.decimal_mark]
        other_groups_thousands = self.other_mark_groups
        other_starts_decimals = False
        ambiguous: list[int] = []
        values: list[Any] = []
        colons_mark_missing = any(":" in word for word in self.missing_words)
        for cell in cells:
            if ":" in cell and not (colons_mark_missing and self.is_missing(cell)):  # a time: spare it the patterns
                values.append(cell.strip())
                continue
            number = _tidy(cell)
            if self.is_missing(cell):
                values.append(math.nan)
            elif other_mark in number and _AMBIGUOUS.fullmatch(number):
                ambiguous.append(len(values))
                values.append(number)
            elif _PLAIN.fullmatch(number):
                other_starts_decimals |= other_mark in number
                values.append(_float(number))
            elif grouped.fullmatch(number):
                other_groups_thousands = True
                values.append(_float(number.replace(other_mark, "")))
            else:
                values.append(_BOOLEANS.get(number.lower(), unescape_formula(cell.strip())))
        # A cell such as 1,234 is read only if the rest of its column shows what the mark means.
        if other_groups_thousands != other_starts_decimals:
            replacement = "" if other_groups_thousands else "."
            for position in ambiguous:
                values[position] = _float(values[position].replace(other_mark, replacement))
        return values
