"""Pick the data rows from among comments, remarks, totals and repeated headers, and give them one width."""

import logging
import re
from collections.abc import Iterable, Iterator
from typing import Literal

from kmhe.errors import KmheError
from kmhe.tables.parsing.headers import Heading
from kmhe.tables.parsing.row_kinds import Row, filled_width, is_comment
from kmhe.tables.spelling import Spelling, is_value

ShortRows = Literal["refuse", "pad and note", "pad"]  # what to do with a row that ends early

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|average|avg|mean|median|min(imum)?|max(imum)?|count):?", re.I)

log = logging.getLogger(__name__)


def drop_empty_rows(rows: Iterable[Row]) -> Iterator[Row]:
    for line, cells in rows:
        # The first character settles it for most rows, and fast.
        if cells and (cells[0][:1].isalnum() or "".join(cells).strip().strip(",; \t")):
            yield line, cells


def data_rows(
    rows: Iterable[Row], heading: Heading, spelling: Spelling, source: str, short_rows: ShortRows
) -> Iterator[Row]:
    """The data rows, each as wide as the header. What was skipped or padded is logged at the end."""
    width = len(heading.names)
    header = heading.header[1] if heading.header else None
    skipped = []
    padded = []
    for line, cells in rows:
        if line < heading.first_data_line:
            continue
        is_short = len(cells) < width
        if is_short or not cells[0][:1].isdigit():
            if cells == header or is_comment(cells, spelling):
                continue
            if _SUMMARY.fullmatch(cells[0].strip()) or _is_remark(cells, heading, spelling):
                skipped.append(line)
                continue
        if len(cells) != width:
            if filled_width(cells) > width or (is_short and short_rows == "refuse"):
                raise KmheError(
                    f"{source}, line {line}: has {filled_width(cells)} cells, but the table has {width} columns. "
                    "Look for a separator too many or too few; write NaN for a missing value."
                )
            if is_short and short_rows == "pad and note":
                padded.append(line)
            cells = (cells + [""] * width)[:width]
        yield line, cells
    if skipped:
        log.warning("%s: skipped %d row(s) of remarks or totals, first on line %d.", source, len(skipped), skipped[0])
    if padded:
        message = "%s: %d row(s) end early, first on line %d. Their last cells count as missing."
        log.warning(message, source, len(padded), padded[0])


def _is_remark(cells: list[str], heading: Heading, spelling: Spelling) -> bool:
    """Whether the row starts with a word where a value belongs, and is short or otherwise empty."""
    width = len(heading.names)
    if width == 1 or (heading.starts_with_labels and len(cells) > 1):
        return False
    if spelling.is_missing_or_undetected(cells[0]) or is_value(cells[0]):
        return False
    return len(cells) < width or all(map(spelling.is_missing_or_undetected, cells[1:]))
