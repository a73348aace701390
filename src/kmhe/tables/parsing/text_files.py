"""Split a delimited or space-aligned text file into rows of cells."""

import csv
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from kmhe.errors import KmheError
from kmhe.tables.parsing.containers import File
from kmhe.tables.parsing.encodings import detect_encoding
from kmhe.tables.parsing.row_kinds import Row
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import is_quantity, is_value

SPACES = " "  # as a separator: any run of spaces and tabs
_SEPARATORS = ("\t", ";", ",", "|", SPACES)  # the first wins a tie

log = logging.getLogger(__name__)


class TextRows:
    """The rows of a text file, to be gone through once. With `growing`, a last line with no line end is held back."""

    def __init__(self, file: File, growing: bool) -> None:
        self.file = file
        self.growing = growing
        self.unended_line = 0  # the number of the last line, once it has been seen to have no line end
        self._held_back = ""
        self._lines = self._read_lines()
        self._first_lines = list(islice(self._lines, SETTINGS.head_rows))
        self.separator = _detect_separator(self._first_lines)

    def _read_lines(self) -> Iterator[str]:
        limit = SETTINGS.max_line_characters
        with self.file.content.open(encoding=detect_encoding(self.file), errors="replace") as handle:
            for number, line in enumerate(iter(lambda: handle.readline(limit), ""), 1):
                if line.endswith("\n"):
                    yield line.lstrip("\ufeff")
                    continue
                if len(line) == limit:
                    raise KmheError(f"{self.file}, line {number}: is over the limit of {limit:,} characters.")
                line = line.rstrip("\0\x1a")  # padding, and DOS's mark for the end of a file
                self.unended_line = number
                if not self.growing:
                    yield line
                elif line.strip():
                    self._held_back = line
                    log.warning("%s, line %d: has no line end, so it waits for the next call.", self.file, number)
                return

    def __iter__(self) -> Iterator[Row]:
        line = 0
        try:
            for line, cells in _split(chain(self._first_lines, self._lines), self.separator):
                text = "".join(cells)
                if "\n" in text and '"' not in text and _contains_data_rows(cells, self.separator):
                    raise KmheError(f"{self.file}, line {line}: a quote is opened and not closed. Remove it.")
                yield line, cells
        except csv.Error as error:
            raise KmheError(f"{self.file}, after line {line}: {error}. Look for a quote that is not closed.") from None

    def held_back_cells(self) -> list[str]:
        """The cells of the line that `growing` held back. Call it after the other rows have been read."""
        _, cells = next(_split([self._held_back[: csv.field_size_limit()]], self.separator))
        return cells

    def split_at_wide_gaps(self, line: int) -> list[str]:
        """One of the first lines, split only at tabs and at two or more spaces."""
        if line > len(self._first_lines):
            return []
        return re.split(r"\s{2,}|\t", self._first_lines[line - 1].strip())


def _contains_data_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds rows of the table, as it does after a stray quote."""
    for cell in cells:
        for line in cell.split("\n")[1:]:
            if sum(map(is_value, line.split(separator))) >= 2:
                return True
    return False


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    first_line = 1
    for cells in reader:
        yield first_line, cells
        first_line = reader.line_num + 1


def _detect_separator(lines: list[str]) -> str:
    """The separator that leaves the most text in cells that are numbers or times."""
    sample = [line[: SETTINGS.separator_sample_characters] for line in lines]
    return max(_SEPARATORS, key=lambda separator: _separator_score(sample, separator))


def _separator_score(lines: list[str], separator: str) -> float:
    try:
        rows = [cells for _, cells in _split(lines, separator) if len(cells) > 1]
    except csv.Error:
        return 0
    values = [cell for cell in chain.from_iterable(rows) if is_value(cell) or is_quantity(cell)]
    characters = sum(len(cell.strip()) + 1 for cell in values)
    score = characters + SETTINGS.separator_row_score * len(rows)
    return score * SETTINGS.space_separator_weight if separator == SPACES else score
