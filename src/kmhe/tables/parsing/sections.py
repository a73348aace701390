"""Follow a file through several headers, as a logger writes one for each run.

The first header gives the table its columns and their units. Rows under a later header are brought into that order by
name. Where a later row of units differs, each number gets its unit written after it, and `cell_units` converts it.
"""

import logging
import re
from collections import deque

from kmhe.errors import KmheError
from kmhe.tables.names import is_time_name, normalize, quote_names
from kmhe.tables.parsing.headers import Heading, read_heading
from kmhe.tables.parsing.row_kinds import Row
from kmhe.tables.parsing.unit_rows import is_unit_row
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import Spelling, is_blank, is_value
from kmhe.tables.unit_conversion import conversion

_HAS_NUMBER = re.compile(r"\s*[<>≤≥]? ?[-+−]?[.,]?\d")

log = logging.getLogger(__name__)


class Sections:
    """Give it the rows between two stretches of data with `add`, and then the first row of data with `resume`.

    Attributes:
        first: The heading at the top of the file.
        current: That of the rows at hand.
        is_rearranged: Whether those rows have to go through `rearrange`.
    """

    def __init__(self, first: Heading, spelling: Spelling, source: str) -> None:
        self.first = first
        self.current = first
        self.is_rearranged = False
        self.spelling = spelling
        self.source = source
        self._header_cells = {_plain(cell) for cell in first.header[1]} - {""} if first.header else set()
        self._between: deque[Row] = deque(maxlen=SETTINGS.head_rows)
        self._header: Row | None = None  # among those rows
        self._last_read: list[list[str]] = []  # the rows that `current` was read from
        self._units = dict(zip(map(_plain, first.names), first.units, strict=False))  # the latest of each column
        self._positions: list[int | None] = []  # for each of the table's columns, its place in the rows at hand
        self._suffixes: dict[int, str] = {}  # by the table's column
        self._changes: set[str] = set()  # that have been logged

    @property
    def has_header(self) -> bool:
        """Whether a header has come since the last row of data."""
        return self._header is not None

    def is_heading_row(self, cells: list[str]) -> bool:
        """Whether the row is a header, or one that describes the columns."""
        if self.first.header is None:
            return False
        if cells == self.first.header[1]:
            return True
        key = self.current.key_column
        if key < len(cells) and is_value(cells[key]):
            return False
        if self._is_header(cells):
            return True
        if any(_HAS_NUMBER.match(cell) and is_value(cell) and cell != "1" for cell in cells):
            return False
        if cells in self.first.rows_beside or self._gives_units(cells):
            return True
        has_words = not all(map(self.spelling.is_missing_or_undetected, cells))
        return self.has_header and has_words and bool(self.current.stamp_columns or self.first.rows_beside)

    def add(self, line: int, cells: list[str]) -> None:
        self._between.append((line, cells))
        if self.first.header and (cells == self.first.header[1] or self._is_better_header(cells)):
            self._header = (line, cells)

    def resume(self, line: int, cells: list[str]) -> None:
        """Read the new heading, if there was one."""
        rows = list(self._between)
        header = self._header
        self._between.clear()
        self._header = None
        if header is None:
            rows = [row for row in rows if self._gives_units(row[1])][-1:]
            if not rows or self.current.header is None:
                return
            header = (rows[0][0], self.current.header[1])
        if header not in rows:
            rows.insert(0, header)
        if [cells for _, cells in rows] == self._last_read:
            return
        self._last_read = [cells for _, cells in rows]
        heading = read_heading([*rows, (line, cells)], rows.index(header), self.spelling)
        self._follow(heading, header[0])

    def rearrange(self, cells: list[str]) -> list[str]:
        cells = ["" if position is None else cells[position] for position in self._positions]
        for column, suffix in self._suffixes.items():
            if _HAS_NUMBER.match(cells[column]):
                cells[column] += suffix
        return cells

    def _is_header(self, cells: list[str]) -> bool:
        """Whether the row has no value, and names the time or a good part of the first header's columns."""
        filled = [cell for cell in cells if not is_blank(cell)]
        shared = self._shared_names(cells)
        if len(filled) < 2 or any(is_value(cell) and _plain(cell) not in self._header_cells for cell in filled):
            return False
        if shared > 1 or (shared and len(filled) == len(self.first.names) and not self.first.starts_with_labels):
            return True
        return len(filled) == len(cells) >= len(self.first.names) - 1 and is_time_name(cells[0])

    def _is_better_header(self, cells: list[str]) -> bool:
        if not self._is_header(cells):
            return False
        return self._header is None or self._shared_names(cells) >= self._shared_names(self._header[1])

    def _shared_names(self, cells: list[str]) -> int:
        return len(self._header_cells.intersection(map(_plain, cells)))

    def _gives_units(self, cells: list[str]) -> bool:
        is_full = len(cells) >= len(self.current.names)
        return is_full and any(self.first.units) and is_unit_row(cells, self.current.number_columns)

    def _follow(self, heading: Heading, line: int) -> None:
        first = self.first
        assert first.header is not None and heading.header is not None
        if heading.header[1] == first.header[1] and len(heading.names) != len(first.names):
            heading = first  # as wide as its data has shown it to be
        wanted = list(map(_plain, first.names))
        found = list(map(_plain, heading.names))
        places = {name: position for position, name in enumerate(found)}
        self._positions = list(range(len(wanted))) if found == wanted else [places.get(name) for name in wanted]
        self._units |= {name: unit for name, unit in zip(found, heading.units, strict=False) if unit}
        self.current = heading
        self._compare_names(wanted, found, line)
        self._compare_units(wanted, line)
        self.is_rearranged = found != wanted or bool(self._suffixes)

    def _compare_names(self, wanted: list[str], found: list[str], line: int) -> None:
        absent = [column for column, position in enumerate(self._positions) if position is None]
        known = set(wanted)
        added = [name for name, plain in zip(self.current.names, found, strict=True) if plain not in known]
        absent_names = quote_names([self.first.names[column] for column in absent])
        if added and self.first.stamp_columns and set(self.first.stamp_columns) <= set(absent):
            raise KmheError(
                f"{self.source}, line {line}: another table starts here, with no column {absent_names}. "
                "Save each table as a file of its own."
            )
        if absent:
            self._note(line, f"a new header has no column {absent_names}, which count(s) as missing under it.")
        if added:
            self._note(line, f"a new header adds {quote_names(added)}, which is not read. To use it, split the file.")
        if not absent and not added and found != wanted:
            self._note(line, "a new header has the columns in another order. They were matched by name.")

    def _compare_units(self, wanted: list[str], line: int) -> None:
        self._suffixes = {}
        for column, name in enumerate(self.first.names):
            usual = "".join(self.first.units[column : column + 1])
            unit = self._units.get(wanted[column], "")
            is_read = self._positions[column] is not None and column not in self.first.stamp_columns
            if not is_read or not unit or conversion(unit, usual) == (1, 0):
                continue
            if not usual:
                self._note(line, f"'{name}' is in {unit} from here, but had no unit above. It was not converted.")
                continue
            self._suffixes[column] = f" {unit}"
            outcome = "It was converted" if conversion(unit, usual) else "It cannot be converted, so split the file"
            self._note(line, f"'{name}' is in {unit} from here, but in {usual} at the top. {outcome}.")

    def _note(self, line: int, change: str) -> None:
        if change not in self._changes and len(self._changes) < SETTINGS.max_listed_names:
            self._changes.add(change)
            log.warning("%s, line %d: %s", self.source, line, change)


def _plain(name: str) -> str:
    return normalize(name).removeprefix("# ")
