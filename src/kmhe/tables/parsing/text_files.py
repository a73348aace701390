"""Split a delimited or space-aligned text file into rows of cells."""

import csv
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from kmhe.errors import KmheError
from kmhe.tables.parsing.containers import File
from kmhe.tables.parsing.damage import GARBLE, NO_TEXT, Suspicion
from kmhe.tables.parsing.encodings import detect_encoding
from kmhe.tables.parsing.row_kinds import Row
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import is_quantity, is_value

SPACES = " "  # as a separator: any run of spaces and tabs
_ZEROS = re.compile("\0+")
_SEPARATORS = ("\t", ";", ",", "|", SPACES)  # the first wins a tie

log = logging.getLogger(__name__)


class TextRows:
    """The rows of a text file, to be gone through once. With `growing`, a last line with no line end is held back."""

    def __init__(self, file: File, growing: bool) -> None:
        self.file = file
        self.growing = growing
        self.unended_line = 0  # the number of the last line, once it has been seen to have no line end
        self.suspect_lines: dict[int, Suspicion] = {}
        self._held_back = ""
        self._lines = self._read_lines()
        self._first_lines = self._read_first_lines()
        self.separator = _detect_separator([line for line in self._first_lines if line != "\n"])

    def _read_first_lines(self) -> list[str]:
        lines = []
        filled_count = 0
        for line in islice(self._lines, SETTINGS.max_empty_lines):
            is_empty = line.isspace()
            lines.append("\n" if is_empty else line)
            filled_count += not is_empty
            if filled_count == SETTINGS.head_rows:
                break
        return lines

    def _read_lines(self) -> Iterator[str]:
        limit = SETTINGS.max_line_characters
        encoding = detect_encoding(self.file)
        garble = NO_TEXT if encoding.startswith("utf") else GARBLE
        with self.file.content.open(encoding=encoding, errors="replace") as handle:
            for number, line in enumerate(iter(lambda: handle.readline(limit), ""), 1):
                while len(line) == limit and line.endswith("\0" * (limit // 2)):  # a power cut leaves blocks of zeros
                    line = line.rstrip("\0") + "\0"
                    line += handle.readline(limit - len(line))
                if line.endswith("\n"):
                    if not line.isascii() or "\0" in line:
                        line = _ZEROS.sub("\0", line.lstrip("\ufeff"))
                        if garble.search(line):
                            self.suspect_lines[number] = Suspicion.GARBLED
                    yield line
                    continue
                if len(line) == limit:
                    raise KmheError(f"{self.file}, line {number}: is over the limit of {limit:,} characters.")
                line = line.rstrip("\0\x1a")  # padding, and DOS's mark for the end of a file
                self.unended_line = number
                if not self.growing:
                    self.suspect_lines[number] = Suspicion.GARBLED if garble.search(line) else Suspicion.UNENDED
                    yield line
                elif line.strip():
                    self._held_back = line
                    log.warning("%s, line %d: has no line end, so it waits for the next call.", self.file, number)
                return

    def __iter__(self) -> Iterator[Row]:
        limit = SETTINGS.max_cell_characters
        line = 0
        try:
            for line, cells in _split(self._without_stray_quotes(), self.separator):
                text = "".join(cells)
                if "\n" in text and '"' not in text and _contains_data_rows(cells, self.separator):
                    raise KmheError(f"{self.file}, line {line}: {Suspicion.OPEN_QUOTE.value}.")
                if len(text) > limit and max(map(len, cells)) > limit:
                    cells = [cell[:limit] for cell in cells]
                yield line, cells
        except csv.Error as error:
            raise KmheError(f"{self.file}, after line {line}: {error}. Look for a quote that is not closed.") from None

    def _without_stray_quotes(self) -> Iterator[str]:
        """The lines. A quote that is left open before a row of data is removed, or it would swallow that row."""
        lines = enumerate(chain(self._first_lines, self._lines), 1)
        for number, line in lines:
            while '"' in line and line.count('"') % 2 and self._leaves_quote_open(line):
                _, following = next(lines, (0, ""))
                if _is_data_line(following, self.separator):
                    self.suspect_lines[number] = Suspicion.OPEN_QUOTE
                    yield line.replace('"', "")
                    number += 1
                    line = following
                    continue
                # A cell of several lines, which ends with the next odd quote.
                yield line
                while following and not following.count('"') % 2:
                    yield following
                    _, following = next(lines, (0, ""))
                line = following
                break
            yield line

    def _leaves_quote_open(self, line: str) -> bool:
        """An inch mark inside a cell does not."""
        return len(list(_split([line, "next"], self.separator))) == 1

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
    return any(_is_data_line(line, separator) for cell in cells for line in cell.split("\n")[1:])


def _is_data_line(line: str, separator: str) -> bool:
    if line.count('"') % 2:
        return False
    cells = line.replace('"', "").split(separator)
    return sum(is_value(cell) or is_quantity(cell) for cell in cells) >= 2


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
    sample = [line.replace('"', "") if line.count('"') % 2 else line for line in sample]  # or it swallows the rest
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
