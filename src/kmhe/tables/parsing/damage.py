"""Set aside the rows that are damaged, so that one bad line does not cost the whole file.

Such a row keeps its time if that is whole, and its other cells are missing. With no time it is left out, unless the
table has none either, where every row stands for one period.
"""

import logging
import re
from enum import Enum
from typing import Literal

from kmhe.errors import KmheError
from kmhe.tables.names import is_time_name
from kmhe.tables.parsing.headers import Heading
from kmhe.tables.parsing.row_kinds import filled_width
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import is_blank, is_stamp, is_value

ShortRows = Literal["set aside", "pad if usual", "pad"]  # what to do with a row that ends early

NO_TEXT = re.compile(r"[\x00-\x08\x0e-\x1f\ufffd]")  # a control character, or a byte that could not be decoded
# In a Windows code page nearly any byte is a character. There, a bad byte shows as an odd sign beside a digit.
_ODD_SIGN = r"[^\x00-\x7f\d°º℃µμ²³‰±×–−≤≥’€£\u00a0]"
GARBLE = re.compile(rf"{NO_TEXT.pattern}|{_ODD_SIGN}(?:(?=[.,]?\d)|(?<=\d.)|(?<=\d[.,].))")

log = logging.getLogger(__name__)


class Suspicion(Enum):
    """What the text of a line shows, before it is split into cells."""

    GARBLED = "holds NUL bytes or bytes that are no text. Correct or remove it"
    OPEN_QUOTE = "a quote is opened and not closed. Remove it"
    UNENDED = "the file ends in the middle of a row. Complete or remove it"


class DamagedRows:
    """`suspect_lines` fills as the file is read. A `growing` file may hold so few rows that one is a large share."""

    def __init__(self, source: str, short_rows: ShortRows, suspect_lines: dict[int, Suspicion], growing: bool) -> None:
        self.suspect_lines = suspect_lines
        self._source = source
        self._short_rows = short_rows
        self._growing = growing
        self._count = 0
        self._lines: list[int] = []  # the first few
        self._first_fault = ""
        self._padded_count = 0
        self._first_padded = 0
        self._last_short_row = 0

    def mend(self, line: int, cells: list[str], heading: Heading, row_number: int) -> list[str]:
        """The cells to read, as many as the heading has names. None at all if the row is to be left out."""
        width = len(heading.names)
        fault = self._fault_in_text(line, cells, heading) or self._fault_in_width(cells, heading, row_number)
        if not fault:
            if len(cells) < width and self._short_rows != "pad":
                self._padded_count += 1
                self._first_padded = self._first_padded or line
            return (cells + [""] * width)[:width]
        self._count += 1
        self._first_fault = self._first_fault or f"{self._source}, line {line}: {fault}."
        if self._count <= SETTINGS.max_listed_choices:
            self._lines.append(line)
        if self._count >= SETTINGS.damaged_rows_to_stop:
            self._refuse_if_many(row_number)
        return _only_time(cells, heading)

    def finish(self, row_count: int) -> None:
        if self._count >= (SETTINGS.damaged_rows_in_service if self._growing else 1):
            self._refuse_if_many(row_count)
        if self._count:
            lines = ", ".join(map(str, self._lines)) + (" and more" if self._count > len(self._lines) else "")
            message = "%s %d damaged row(s) were set aside, on line(s) %s. Their values count as missing."
            log.warning(message, self._first_fault, self._count, lines)
        if self._padded_count:
            message = "%s: %d row(s) end early, first on line %d. Their last cells count as missing."
            log.warning(message, self._source, self._padded_count, self._first_padded)

    def _refuse_if_many(self, row_count: int) -> None:
        if self._count >= SETTINGS.damaged_share * row_count:
            raise KmheError(f"{self._first_fault} {self._count:,} of {row_count:,} rows are damaged.")

    def _fault_in_text(self, line: int, cells: list[str], heading: Heading) -> str:
        suspicion = self.suspect_lines.pop(line, None)
        if suspicion is Suspicion.GARBLED:
            values = [cells[column] for column in heading.value_columns if column < len(cells)]
            # A remark may hold any character, and a controller pads its texts with NUL.
            is_damaged = any(map(GARBLE.search, values)) or any("\0" in cell.rstrip("\0") for cell in cells)
            is_damaged |= len(cells) < len(heading.names) and "\0" in cells[-1]
        elif suspicion is Suspicion.UNENDED:
            is_damaged = len(cells) < len(heading.names)
        else:
            is_damaged = True
        return suspicion.value if suspicion and is_damaged else ""

    def _fault_in_width(self, cells: list[str], heading: Heading, row_number: int) -> str:
        width = len(heading.names)
        is_damaged = filled_width(cells) > width or (len(cells) < width and self._is_cut(cells, heading, row_number))
        if not is_damaged:
            return ""
        return (
            f"has {filled_width(cells)} cells, but the table has {width} columns. "
            "Look for a separator too many or too few; write NaN for a missing value"
        )

    def _is_cut(self, cells: list[str], heading: Heading, row_number: int) -> bool:
        """Some programs leave out empty cells at the end of a row. After a long run of full rows, this one does not."""
        if self._short_rows != "pad if usual":
            return self._short_rows == "set aside"
        stamps = [cells[column] for column in heading.stamp_columns[:1] if column < len(cells)]
        if any(not is_stamp(cell) and not is_blank(cell) for cell in stamps):
            return True
        full_rows = row_number - self._last_short_row - 1
        self._last_short_row = row_number
        return full_rows >= SETTINGS.full_rows_before_cut


def _only_time(cells: list[str], heading: Heading) -> list[str]:
    kept = [""] * len(heading.names)
    whole = [cell.lstrip("\0") for cell in cells[:-1]]  # the last one may be cut short
    for column in heading.stamp_columns:
        if column >= len(whole) or not is_stamp(whole[column]):
            return []
        kept[column] = whole[column]
    if whole and is_time_name(heading.names[0]) and is_value(whole[0]):
        kept[0] = whole[0]
    return kept
