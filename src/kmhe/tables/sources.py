"""Rows of text cells, with their line numbers, from text files and workbooks."""

import codecs
import csv
import datetime as dt
import logging
import re
import warnings
import zipfile
from collections.abc import Generator, Iterable, Iterator
from itertools import chain, islice

from kmhe.errors import KmheError
from kmhe.tables.containers import File
from kmhe.tables.spelling import guarded, is_value

Row = tuple[int, list[str]]

MAX_LINE = 2**20
MAX_UNPACKED_WORKBOOK = 2**31
SPACES = " "
_SAMPLE_LINES = 120
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "cp950"]

log = logging.getLogger(__name__)


def encoding_of(path: File) -> str:
    with path.content.open("rb") as handle:
        head = handle.read(2**18)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0"))) > len(head) / 100:
        raise KmheError(f"{path}: is not a table. Save it as CSV, TSV, xlsx or Parquet.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
        return "utf-8"
    except UnicodeDecodeError:
        pass
    # A lone degree sign or umlaut is too little for a detector, and nearly always Western.
    if not re.search(rb"[\x80-\xff]{3}", head):
        return "cp1252"
    from charset_normalizer import from_bytes

    foreign = b"\n".join(line for line in head.splitlines() if not line.isascii())
    match = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    encoding = match.encoding if match else "cp1252"
    log.warning("%s: is not UTF-8 and was read as %s. If its names look wrong, save it as UTF-8.", path, encoding)
    return encoding


class TextRows:
    """A delimited or space-aligned file. With `growing`, a last line with no line end is left unread."""

    def __init__(self, path: File, growing: bool) -> None:
        self.path = path
        self.growing = growing
        self.open_line = 0  # the number of the last line, once it has been seen to have no line end
        self._rest = ""
        self._lines = self._read()
        self._head = list(islice(self._lines, _SAMPLE_LINES))
        self.separator = _separator(self._head)

    def _read(self) -> Iterator[str]:
        with self.path.content.open(encoding=encoding_of(self.path), errors="replace") as handle:
            for number, line in enumerate(iter(lambda: handle.readline(MAX_LINE), ""), 1):
                if not line.endswith("\n"):
                    if len(line) == MAX_LINE:
                        raise KmheError(f"{self.path}, line {number}: is over the limit of {MAX_LINE:,} characters.")
                    line = line.rstrip("\0\x1a")
                    self.open_line = number
                    if not self.growing:
                        yield line
                    elif line.strip():
                        self._rest = line
                        log.warning("%s, line %d: has no line end, so it waits for the next call.", self.path, number)
                    return
                yield line.lstrip("\ufeff")

    def __iter__(self) -> Iterator[Row]:
        last = 0
        try:
            for last, cells in _split(chain(self._head, self._lines), self.separator):
                if '"' in "".join(cells) or "\n" not in "".join(cells) or not _swallows_rows(cells, self.separator):
                    yield last, cells
                else:
                    raise KmheError(f"{self.path}, line {last}: a quote is opened and not closed. Remove it.")
        except csv.Error as error:
            raise KmheError(f"{self.path}, after line {last}: {error}. Look for a quote that is not closed.") from None

    @property
    def unfinished(self) -> list[str]:
        """The cells of the line that `growing` left unread, once the others have been read."""
        return next(_split([self._rest[: csv.field_size_limit()]], self.separator))[1]

    def words_of(self, line: int) -> list[str]:
        """A line of an aligned file, split only where two or more spaces meet."""
        return re.split(r"\s{2,}|\t", self._head[line - 1].strip()) if line <= len(self._head) else []


def _swallows_rows(cells: list[str], separator: str) -> bool:
    inner = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
    return any(sum(map(is_value, parts)) >= 2 for parts in inner)


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    for cells in reader:
        yield start, cells
        start = reader.line_num + 1


def _separator(lines: list[str]) -> str:
    """The separator that leaves the most text in cells that are numbers or times."""
    sample = [line[:2000] for line in lines]

    def score(separator: str) -> float:
        try:
            rows = [cells for _, cells in _split(sample, separator) if len(cells) > 1]
        except csv.Error:
            return 0
        found = sum(len(cell.strip()) + 1 for cells in rows for cell in cells if is_value(cell))
        # Spaces also occur inside dates and remarks, so they have to win clearly.
        return (found + 1e-3 * len(rows)) * (0.6 if separator == SPACES else 1)

    return max(("\t", ";", ",", "|", SPACES), key=score)


def workbook_rows(path: File) -> Generator[Row]:
    """The first visible sheet that holds numbers in several rows."""
    import openpyxl

    try:
        with zipfile.ZipFile(path.content) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_WORKBOOK:
                raise KmheError(f"{path}: unpacks to more than the limit of 2 GiB. Save it as CSV or Parquet.")
        with path.content.open("rb") as handle:
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(handle, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs declare a wrong size
            filled = [
                sum(
                    sum(is_value(_text(cell)) for cell in row) > 1
                    for row in sheet.iter_rows(max_row=60, values_only=True)
                )
                for sheet in sheets
            ]
            sheet = next(sheet for sheet, count in zip(sheets, filled, strict=True) if 2 * count >= max(filled))
            if sum(map(bool, filled)) > 1:
                log.warning("%s: has several sheets with numbers; only '%s' was read.", path, sheet.title)
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, [_text(cell) for cell in row]
    except (KmheError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook surfaces as almost any type of error
        raise KmheError(f"{path}: is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from None


def _text(cell: object) -> str:
    if isinstance(cell, float):
        # The exponent keeps a stored 1.234 from being taken for a grouped thousand.
        return repr(cell) + ("" if "e" in repr(cell) else "e0")
    if isinstance(cell, dt.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, str) and cell.startswith("'"):
        return guarded(cell)  # in a workbook the apostrophe is part of the text
    return "" if cell is None else str(cell)
