"""Pick the data rows from among comments, remarks, totals and later headers, and give them the table's columns."""

import logging
import re
from collections.abc import Iterable, Iterator

from kmhe.errors import KmheError
from kmhe.tables.parsing.damage import DamagedRows
from kmhe.tables.parsing.headers import PREAMBLE_LABEL, Heading, label_of
from kmhe.tables.parsing.row_kinds import Row, is_comment
from kmhe.tables.parsing.sections import Sections
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import is_stamp, is_value

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|average|avg|mean|median|min(imum)?|max(imum)?|count):?", re.I)

log = logging.getLogger(__name__)


def drop_empty_rows(rows: Iterable[Row], source: str) -> Iterator[Row]:
    empty_count = 0
    for line, cells in rows:
        # The first character settles it for most rows, and fast.
        if cells and (cells[0][:1].isalnum() or "".join(cells).strip().strip(",; \t")):
            yield line, cells
            continue
        empty_count += 1
        if empty_count > SETTINGS.max_empty_lines:
            _check_filler(source, line, empty_count, "empty")


def _check_filler(source: str, line: int, count: int, kind: str) -> None:
    if count > SETTINGS.max_filler_share * line:
        raise KmheError(f"{source}: {count:,} of its first {line:,} lines are {kind}. Remove them.")


def data_rows(rows: Iterable[Row], sections: Sections, damaged: DamagedRows) -> Iterator[Row]:
    """The data rows, each with the columns of the first header. What was skipped or mended is logged at the end."""
    heading = sections.first
    others = _OtherRows(sections)
    suspects = damaged.suspect_lines
    # Locals, since this loop runs for every row.
    width = len(heading.names)
    key = heading.key_column
    is_between = False
    is_rearranged = False
    first_cells: set[str] = set()  # of rows of data, where the table starts with labels
    count = 0
    for line, cells in rows:
        if line < heading.first_data_line:
            continue
        if is_between or len(cells) != width or not cells[key][:1].isdigit() or (key and cells[0] not in first_cells):
            if others.take(line, cells):
                is_between = True
                continue
            if is_between:
                sections.resume(line, cells)
                width = len(sections.current.names)
                key = sections.current.key_column
                is_rearranged = sections.is_rearranged
                is_between = False
            if key and len(first_cells) < SETTINGS.label_sample_rows and is_value("".join(cells[key : key + 1])):
                first_cells.add(cells[0])
        count += 1
        if len(cells) != width or line in suspects:
            cells = damaged.mend(line, cells, sections.current, count)
            if not cells:
                continue
        yield line, sections.rearrange(cells) if is_rearranged else cells
    damaged.finish(count)
    others.finish()


class _OtherRows:
    """Takes the rows that are no data, and hands them to `sections`, since a new heading may be among them."""

    def __init__(self, sections: Sections) -> None:
        self._sections = sections
        self._spelling = sections.spelling
        self._source = sections.source
        self._count = 0
        self._remark_count = 0
        self._first_remark = 0

    def take(self, line: int, cells: list[str]) -> bool:
        """False for a row of data."""
        sections = self._sections
        cells = [cells[0].lstrip("\0"), *cells[1:]]  # after a power cut, a logger may go on with its header
        if sections.is_heading_row(cells) or is_comment(cells, self._spelling):
            pass
        elif self._is_remark(cells, sections.current) or self._is_preamble(cells, sections.current):
            self._remark_count += 1
            self._first_remark = self._first_remark or line
        else:
            return False
        sections.add(line, cells)
        self._count += 1
        if self._count > SETTINGS.max_remark_lines:
            _check_filler(self._source, line, self._count, "comments, remarks or headers")
        return True

    def finish(self) -> None:
        if self._remark_count:
            message = "%s: skipped %d row(s) of remarks or totals, first on line %d."
            log.warning(message, self._source, self._remark_count, self._first_remark)

    def _is_remark(self, cells: list[str], heading: Heading) -> bool:
        """Whether the row is a total, or starts with a word where a value belongs and is short or otherwise empty."""
        if _SUMMARY.fullmatch(cells[0].strip()):
            return True
        width = len(heading.names)
        if width == 1 or (heading.starts_with_labels and len(cells) > 1):
            return False
        is_missing = self._spelling.is_missing_or_undetected
        if is_missing(cells[0]) or is_value(cells[0]):
            return False
        if self._sections.has_header and len(cells) > 1 and any(map(is_value, cells)):
            return False  # the new header may have other columns
        return len(cells) < width or all(map(is_missing, cells[1:]))

    def _is_preamble(self, cells: list[str], heading: Heading) -> bool:
        """Whether the row is a statistic or a setting, such as stand above the header of each logging run."""
        label = label_of(cells)
        is_repeated = label in self._sections.first.preamble_labels
        is_typical = PREAMBLE_LABEL.fullmatch(label) is not None
        if not (is_repeated or is_typical):
            return False
        if not heading.stamp_columns:
            return is_repeated and is_typical
        if is_repeated and is_typical:
            return True
        return not any(map(is_stamp, cells[heading.key_column :][:1] if is_repeated else cells))
