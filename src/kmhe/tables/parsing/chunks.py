"""Turn the rows of a text file or a workbook into DataFrames of bounded size."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import Units, encode_lines
from kmhe.tables.parsing.cell_units import column_units
from kmhe.tables.parsing.columns import check_width, parse_column
from kmhe.tables.parsing.containers import File
from kmhe.tables.parsing.damage import DamagedRows, ShortRows
from kmhe.tables.parsing.decimal_marks import DecimalMark
from kmhe.tables.parsing.headers import Heading, find_heading
from kmhe.tables.parsing.row_kinds import Row
from kmhe.tables.parsing.rows import data_rows, drop_empty_rows
from kmhe.tables.parsing.sections import Sections
from kmhe.tables.parsing.text_files import SPACES, TextRows
from kmhe.tables.parsing.unit_rows import units_by_name
from kmhe.tables.parsing.workbooks import workbook_rows
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import Spelling, is_stamp


def text_chunks(
    file: File, missing: Sequence[str], chunk_cells: int, growing: bool, decimal_mark: str | None
) -> Iterator[pd.DataFrame]:
    source = str(file)
    text = TextRows(file, growing and not file.unpacked)
    rows = drop_empty_rows(text, source)
    head = _read_head(file, rows, count_empty_cells=True)
    if not head:
        return
    spelling = Spelling(missing=missing, other_mark_groups=text.separator == ",")
    heading = find_heading(head, spelling)
    rows = chain(head, rows)
    short_rows: ShortRows = "pad if usual"
    if text.separator == SPACES:
        short_rows = "set aside"  # any of the cells could be the absent one
        heading, rows = _mend_aligned_table(text, head, heading, rows)
    builder = _ChunkBuilder(file, heading, spelling, DecimalMark(source, spelling, text.separator, decimal_mark))
    damaged = DamagedRows(source, short_rows, text.suspect_lines, growing)
    sections = Sections(heading, spelling, source)
    yield from builder.build_chunks(data_rows(rows, sections, damaged), chunk_cells)
    held_back = text.held_back_cells()
    if (
        len(held_back) == len(sections.current.names)
        and not sections.has_header
        and not sections.is_heading_row(held_back)
    ):
        held_back = sections.rearrange(held_back) if sections.is_rearranged else held_back
        chunk = builder.build_chunk([(text.unended_line, held_back)])
        chunk.attrs["unfinished"] = True
        yield chunk


def workbook_chunks(
    file: File, missing: Sequence[str], chunk_cells: int, growing: bool, decimal_mark: str | None
) -> Iterator[pd.DataFrame]:
    source = str(file)
    rows = drop_empty_rows(workbook_rows(file), source)
    head = _read_head(file, rows, count_empty_cells=False)
    if not head:
        return
    spelling = Spelling(missing=missing)
    heading = find_heading(head, spelling)
    builder = _ChunkBuilder(file, heading, spelling, DecimalMark(source, spelling, None, decimal_mark))
    damaged = DamagedRows(source, "pad", {}, growing)
    sections = Sections(heading, spelling, source)
    yield from builder.build_chunks(data_rows(chain(head, rows), sections, damaged), chunk_cells)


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
    if first is None or heading.header is None:
        return heading, rows
    has_split_stamp = len(first) > 1 and is_stamp(first[0]) and is_stamp(first[1])
    for names in (heading.names, text.split_at_wide_gaps(heading.header[0])):
        # With a gap in the row of units, a unit could belong to any column.
        mended = replace(heading, names=names, units=heading.units if len(heading.units) == len(names) else ())
        if len(names) == len(first):
            return mended, rows
        if has_split_stamp and len(names) == len(first) - 1:
            numbers = [column - 1 for column in heading.number_columns]
            return replace(mended, stamp_columns=[0], number_columns=numbers), map(_join_stamp, rows)
    return heading, rows


def _join_stamp(row: Row) -> Row:
    line, cells = row
    if not cells[0][:1].isdigit() and not is_stamp(cells[0]):
        return row
    return line, [" ".join(cells[:2]), *cells[2:]]


class _ChunkBuilder:
    """Makes the frames of one table. It numbers their rows, and carries the decimal mark and the units along."""

    def __init__(self, file: File, heading: Heading, spelling: Spelling, mark: DecimalMark) -> None:
        names = heading.names
        if not names:
            raise KmheError(f"{file}: no table found in it. It needs columns of numbers.")
        self.width = len(names)
        self._file = file
        self._names = names
        self._units = column_units(names, heading.units)
        self._spelling = spelling
        self._mark = mark
        self._rows_so_far = 0

    def build_chunks(self, rows: Iterator[Row], chunk_cells: int) -> Iterator[pd.DataFrame]:
        """A table with no rows gives one empty frame, which has the names."""
        size = max(1, chunk_cells // self.width)
        while block := list(islice(rows, size)):
            self._mark.update(block)
            chunk = self.build_chunk(block)
            block.clear()  # the cells take far more memory than the frame
            yield chunk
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
        frame.attrs = {
            "source": str(self._file),
            "lines": encode_lines([line for line, _ in block], start),
            "mark": self._spelling.decimal_mark,
            "shows_mark": self._mark.is_shown,
            "units": Units(units_by_name(self._names, [column.unit for column in self._units])),
        }
        return frame
