"""Turn the rows of a text file or a workbook into DataFrames of bounded size."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, zip_longest

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import Units, encode_lines
from kmhe.tables.parsing.cell_units import ColumnUnit
from kmhe.tables.parsing.columns import check_width, parse_column
from kmhe.tables.parsing.containers import File
from kmhe.tables.parsing.headers import Heading, find_heading
from kmhe.tables.parsing.row_kinds import Row
from kmhe.tables.parsing.rows import ShortRows, data_rows, drop_empty_rows
from kmhe.tables.parsing.text_files import SPACES, TextRows
from kmhe.tables.parsing.unit_rows import units_by_name
from kmhe.tables.parsing.workbooks import FLOAT_SUFFIX, workbook_rows
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import Spelling, detect_decimal_mark, is_ambiguous, is_stamp


def text_chunks(file: File, missing: Sequence[str], chunk_cells: int, growing: bool) -> Iterator[pd.DataFrame]:
    text = TextRows(file, growing)
    rows = drop_empty_rows(text)
    head = _read_head(file, rows, count_empty_cells=True)
    if not head:
        return
    spelling = Spelling(missing=missing, commas_group=text.separator == ",")
    heading = find_heading(head, spelling)
    rows = chain(head, rows)
    if text.separator == SPACES and len(heading.units) != len(heading.names):
        heading = replace(heading, units=())  # with a gap in the row, a unit could belong to any column
    short_rows: ShortRows = "pad and note"
    if text.separator == SPACES:
        short_rows = "refuse"  # any of the cells could be the absent one
        heading, rows = _mend_aligned_table(text, head, heading, rows)
    builder = _ChunkBuilder(file, heading, spelling, text.separator)
    rows = _refuse_cut_off_row(text, rows, builder.width)
    yield from builder.build_chunks(data_rows(rows, heading, spelling, str(file), short_rows), chunk_cells)
    held_back = text.held_back_cells()
    if len(held_back) == builder.width:
        chunk = builder.build_chunk([(text.unended_line, held_back)])
        chunk.attrs["unfinished"] = True
        yield chunk


def workbook_chunks(file: File, missing: Sequence[str], chunk_cells: int) -> Iterator[pd.DataFrame]:
    rows = drop_empty_rows(workbook_rows(file))
    head = _read_head(file, rows, count_empty_cells=False)
    if not head:
        return
    spelling = Spelling(missing=missing)
    heading = find_heading(head, spelling)
    builder = _ChunkBuilder(file, heading, spelling, separator=None)
    yield from builder.build_chunks(data_rows(chain(head, rows), heading, spelling, str(file), "pad"), chunk_cells)


def _read_head(file: File, rows: Iterator[Row], count_empty_cells: bool) -> list[Row]:
    head = []
    for line, cells in islice(rows, SETTINGS.head_rows):
        check_width(file, len(cells) if count_empty_cells else sum(map(bool, cells)))
        head.append((line, cells))
    return head


def _mend_aligned_table(
    text: TextRows, head: list[Row], heading: Heading, rows: Iterator[Row]
) -> tuple[Heading, Iterator[Row]]:
    """Rejoin names or time stamps that contain a space, if that makes the header as wide as the first row of data."""
    first = next((cells for line, cells in head if line >= heading.first_data_line), None)
    if first is None or heading.header is None or len(first) == len(heading.names):
        return heading, rows
    has_split_stamp = len(first) > 1 and is_stamp(first[0]) and is_stamp(first[1])
    for names in (heading.names, text.split_at_wide_gaps(heading.header[0])):
        units = heading.units if len(heading.units) == len(names) else ()
        mended = replace(heading, names=names, starts_with_labels=False, units=units)
        if len(names) == len(first):
            return mended, rows
        if has_split_stamp and len(names) == len(first) - 1:
            return mended, ((line, [" ".join(cells[:2]), *cells[2:]]) for line, cells in rows)
    return heading, rows


def _refuse_cut_off_row(text: TextRows, rows: Iterator[Row], width: int) -> Iterator[Row]:
    for line, cells in rows:
        if line == text.unended_line and len(cells) < width and cells[0][:1].isdigit():
            raise KmheError(f"{text.file}, line {line}: the file ends in the middle of a row. Complete or remove it.")
        yield line, cells


class _ChunkBuilder:
    """Makes the frames of one table. It numbers their rows, and keeps the first decimal mark that a chunk shows."""

    def __init__(self, file: File, heading: Heading, spelling: Spelling, separator: str | None) -> None:
        names = heading.names
        if not names:
            raise KmheError(f"{file}: no table found in it. It needs columns of numbers.")
        self.width = len(names)
        self._file = file
        self._names = names
        self._units = [ColumnUnit(name, unit or None) for name, unit in zip_longest(names, heading.units)]
        self._spelling = spelling
        self._separator = separator  # None for a workbook
        self._rows_so_far = 0
        self._mark_is_known = False

    def build_chunks(self, rows: Iterator[Row], chunk_cells: int) -> Iterator[pd.DataFrame]:
        """A table with no rows gives one empty frame, which has the names."""
        size = max(1, chunk_cells // self.width)
        while block := list(islice(rows, size)):
            if not self._mark_is_known:
                self._choose_decimal_mark(block)
            yield self.build_chunk(block)
        if not self._rows_so_far:
            yield self.build_chunk([])

    def build_chunk(self, block: list[Row]) -> pd.DataFrame:
        start = self._rows_so_far
        self._rows_so_far += len(block)
        columns = zip(*(cells for _, cells in block), strict=True) if block else [()] * self.width
        # By position at first, since names may repeat.
        parsed = {}
        for at, cells in enumerate(columns):
            parsed[at] = parse_column(cells, self._names[at], self._spelling, self._units[at])
        frame = pd.DataFrame(parsed, index=pd.RangeIndex(start, self._rows_so_far)).set_axis(self._names, axis=1)
        lines = encode_lines([line for line, _ in block], start)
        units = Units(units_by_name(self._names, [column.unit for column in self._units]))
        frame.attrs = {"source": str(self._file), "lines": lines, "mark": self._spelling.decimal_mark, "units": units}
        return frame

    def _choose_decimal_mark(self, block: list[Row]) -> None:
        stride = max(1, len(block) * self.width // SETTINGS.chunk_sample_cells)
        sample = list(chain.from_iterable(cells for _, cells in block[::stride]))
        if self._separator is None:  # a workbook's own floats say nothing about its text
            sample = [cell for cell in sample if not cell.endswith(FLOAT_SUFFIX)]
        mark = detect_decimal_mark(sample)
        self._mark_is_known = mark is not None
        if mark is None and self._separator == ";" and any("," in cell and is_ambiguous(cell) for cell in sample):
            mark = ","
        self._spelling.decimal_mark = mark or "."
