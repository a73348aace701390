"""Classify the cells of a table's first rows, as evidence for which rows are headers and which are data.

A row is judged only by its cells in the *value columns*, which hold mostly numbers or times further down. A column of
remarks says nothing about a row.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from kmhe.tables.spelling import Spelling, is_blank, is_quantity, is_stamp, is_value

Row = tuple[int, list[str]]  # a line number from 1, and the cells; a plain tuple, since there are millions

_DIGIT = re.compile(r"\d")
_ROUGHLY_A_NUMBER = re.compile(r"[<>]? ?[-+\d.,]*\d[-+\d.,]*")  # such as a limit, or a damaged number


class Kind(Enum):
    VALUE = auto()  # a number or a time
    WORD = auto()
    MISSING = auto()  # a marker such as NaN or Bad
    BLANK = auto()


@dataclass(frozen=True)
class HeadRow:
    line: int
    cells: list[str]
    kinds: list[Kind]  # of the cells in the value columns, or of all cells if the table has no such column

    @property
    def value_count(self) -> int:
        return self.kinds.count(Kind.VALUE)

    @property
    def word_count(self) -> int:
        return self.kinds.count(Kind.WORD)

    @property
    def is_text(self) -> bool:
        """Whether the row starts with a word, or has at least as many words as values."""
        if not self.word_count:
            return False
        first = next(kind for kind in self.kinds if kind is not Kind.BLANK)
        return first is Kind.WORD or self.word_count >= self.value_count

    @property
    def is_all_words(self) -> bool:
        return set(self.kinds) == {Kind.WORD}

    @property
    def may_be_header(self) -> bool:
        return self.is_text and 2 * self.kinds.count(Kind.BLANK) <= len(self.kinds)

    @property
    def may_be_data(self) -> bool:
        return self.value_count > 0 and not self.is_text and 2 * self.kinds.count(Kind.BLANK) < len(self.kinds)


class Head(NamedTuple):
    """The first rows of a table that are not empty."""

    rows: list[HeadRow]
    width: int  # the most cells in a row of data; 0 if no row holds a value
    value_columns: list[int]
    stamp_columns: list[int]  # those of the value columns that hold dates or times of day

    @property
    def number_columns(self) -> list[int]:
        return [column for column in self.value_columns if column not in self.stamp_columns]


def classify_rows(rows: list[Row], spelling: Spelling) -> Head:
    # The later half is the likelier to be past the titles, and so are dated rows if the last one is dated.
    later = range(len(rows) // 2, len(rows))
    if rows and starts_with_stamp(rows[-1][1]):
        later_at = [index for index in later if starts_with_stamp(rows[index][1])]
    else:
        later_at = list(later)
    later_rows = [rows[index][1] for index in later_at]
    # Only in these columns does a number with a unit count as a value, since '254 nm' may as well be a name.
    with_units = _columns_of(is_quantity, later_rows)
    kinds_by_row = [_classify_cells(cells, spelling, with_units) for _, cells in rows]
    body = _rows_with_values([kinds_by_row[index] for index in later_at]) or _rows_with_values(kinds_by_row)
    width = max(map(len, body), default=0)
    value_columns = [column for column in range(width) if _holds_values(body, column)]
    classified = []
    for (line, cells), kinds in zip(rows, kinds_by_row, strict=True):
        if value_columns:
            kinds = [_kind_at(kinds, column) for column in value_columns]
        classified.append(HeadRow(line, cells, kinds))
    with_stamps = _columns_of(is_stamp, later_rows)
    return Head(classified, width, value_columns, [column for column in value_columns if column in with_stamps])


def _columns_of(is_kind: Callable[[str], bool], rows: list[list[str]]) -> set[int]:
    """The columns in which at least half of the cells with a digit are of a kind."""
    balance: Counter[int] = Counter()
    for cells in rows:
        for column, cell in enumerate(cells):
            if _DIGIT.search(cell):
                balance[column] += 1 if is_kind(cell) else -1
    return {column for column, surplus in balance.items() if surplus >= 0}


def _classify_cells(cells: list[str], spelling: Spelling, with_units: set[int]) -> list[Kind]:
    kinds = []
    for column, cell in enumerate(cells):
        if is_value(cell) or _ROUGHLY_A_NUMBER.fullmatch(cell.strip()) or (column in with_units and is_quantity(cell)):
            kinds.append(Kind.VALUE)
        elif is_blank(cell):
            kinds.append(Kind.BLANK)
        elif spelling.is_missing_or_undetected(cell):
            kinds.append(Kind.MISSING)
        else:
            kinds.append(Kind.WORD)
    return kinds


def _rows_with_values(kinds_by_row: list[list[Kind]]) -> list[list[Kind]]:
    return [kinds for kinds in kinds_by_row if Kind.VALUE in kinds]


def _holds_values(body: list[list[Kind]], column: int) -> bool:
    kinds = [_kind_at(row, column) for row in body]
    return kinds.count(Kind.VALUE) > kinds.count(Kind.WORD)


def _kind_at(kinds: list[Kind], column: int) -> Kind:
    return kinds[column] if column < len(kinds) else Kind.BLANK


def starts_with_stamp(cells: list[str]) -> bool:
    return is_stamp(next((cell for cell in cells if not is_blank(cell)), ""))


def filled_width(cells: list[str]) -> int:
    """The number of cells without the blank ones at the end."""
    count = len(cells)
    while count and is_blank(cells[count - 1]):
        count -= 1
    return count


def is_comment(cells: list[str], spelling: Spelling) -> bool:
    return cells[0].startswith(("#", "//")) and not spelling.is_missing(cells[0])  # #N/A is a missing value
