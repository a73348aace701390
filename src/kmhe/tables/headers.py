"""Find the header and the data among titles, units, comments and totals."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise

from kmhe.errors import KmheError
from kmhe.tables.sources import Row
from kmhe.tables.spelling import Spelling, is_blank, is_stamp, is_value, unguarded

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|average|avg|mean|median|min(imum)?|max(imum)?|count):?", re.I)
_UNIT = re.compile(r"[\[(].*[\])]|[^/]{1,4}/[^/]{1,4}|%|°.|units?:?", re.I)
_STATISTIC = re.compile(
    r"(mean|average|median|min|max|standard dev|std\.? ?dev|sensor serial|serial n).*|.*[a-z]:", re.I
)
_PART_OF_TAG = {"time": r"(date ?/? ?)?time(stamp)?|date|zeit(stempel)?", "quality": "quality|status", "": "value|wert"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Heading:
    names: list[str]
    header: Row | None
    start: int  # the first line that may hold data
    labels: bool = False  # whether the first column holds words, so that a word there is no remark


def _used(cells: list[str]) -> int:
    """The number of cells without the blank ones at the end."""
    count = len(cells)
    while count and is_blank(cells[count - 1]):
        count -= 1
    return count


def is_comment(cells: list[str], spelling: Spelling) -> bool:
    return cells[0].startswith(("#", "//")) and not spelling.is_missing(cells[0])


def find_heading(head: list[Row], spelling: Spelling) -> Heading:
    """Read the layout from the first rows that are not empty."""

    def kind(cell: str) -> str:
        if is_value(cell) or re.fullmatch(r"[<>]? ?[-+\d.,]*\d[-+\d.,]*", cell.strip()):
            return "v"
        return " " if is_blank(cell) else "m" if spelling.is_no_number(cell) else "w"

    kinds = ["".join(map(kind, cells)) for _, cells in head]
    body = [row for row in kinds[len(kinds) // 2 :] if "v" in row] or [row for row in kinds if "v" in row]
    width = max(map(len, body), default=0)
    columns = ["".join(row[place : place + 1] for row in body) for place in range(width)]
    numeric = [place for place, column in enumerate(columns) if column.count("v") > column.count("w")]
    # From here on only the columns of numbers and times count: a column of remarks says nothing about a row.
    rows = ["".join(row.ljust(width)[place] for place in numeric) for row in kinds] if numeric else kinds

    def is_heading(row: str) -> bool:
        return "w" in row and (row.lstrip().startswith("w") or row.count("w") >= row.count("v"))

    full = [at for at, row in enumerate(rows) if "v" in row and not is_heading(row) and 2 * row.count(" ") < len(row)]
    first = _first_data_row(head, full, [at for at, row in enumerate(rows) if set(row) == {"w"}])
    headings = [at for at in range(first) if is_heading(rows[at]) and 2 * rows[at].count(" ") <= len(rows[at])]
    if not headings and first == 0 and _counts_columns(head):
        headings = [0]
    if not headings:
        first = next((at for at, row in enumerate(rows[:first]) if "v" in row and len(kinds[at]) == width > 1), first)
        count = max((_used(cells) for _, cells in head[first:]), default=0)
        return Heading([str(place + 1) for place in range(count)], None, head[first][0] if count else 0)

    def merit(at: int) -> float:
        cells = [cell.strip() for cell in head[at][1] if not is_blank(cell)]
        names = {cell for cell in cells if not _UNIT.fullmatch(cell)}
        spill: float = max(0, _used(head[at][1]) - width - 1) if width else 0
        if len(names) > width > 0:  # such as a logger's line about itself
            spill += (len(names) - width) / 2 + 0.05
        return len(names) - 2 * spill - rows[at].count("v") / 2 - 0.75 * is_comment(head[at][1], spelling)

    at = 1 if head[0][1][0] in ("TOA5", "TOACI1") and len(head) > 1 else max(headings, key=merit)
    line, cells = head[at]
    names = [unguarded(cell.strip()) for cell in cells[: _used(cells)]]
    if re.match(r"#\s", names[0]):
        names[0] = names[0][1:].strip()
    elif names[0] == "#" and len(names) == width + 1:
        del names[0]
    # Columns that the header leaves blank, but makes room for, go by their position.
    spare = max((min(_used(row), len(cells)) for _, row in head[at + 1 :]), default=0)
    names += [""] * (spare - len(names))
    last = at
    while last + 1 < first and _describes(head[last + 1][1], rows[last + 1]):
        last += 1
    if head[0][1][0] == "TOA5":
        last = max(last, min(3, len(head) - 1))
    names = _told_apart(names, [head[row][1] for row in range(max(at - 1, 0), last + 1)], min(at, 1))
    labels = bool(numeric) and numeric[0] > 0
    names = [name or str(place + 1) for place, name in enumerate(names)]
    return Heading(names, (line, cells), head[last][0] + 1, labels)


def _first_data_row(head: list[Row], full: list[int], worded: list[int]) -> int:
    """The first of the `full` rows of numbers, unless it is a statistic or a setting above a row of words."""
    dated = sum(any(map(is_stamp, head[at][1])) for at in full) > len(full) / 2
    for at in full:
        cells = [cell.strip() for cell in head[at][1]]
        is_preamble = any(map(_STATISTIC.fullmatch, cells)) or (dated and not any(map(is_stamp, cells)))
        # The same words further down are a repeated header.
        earlier = [head[row][1] for row in worded if row < at]
        if not (is_preamble and any(at < row < full[-1] and head[row][1] not in earlier for row in worded)):
            return at
    return len(head)


def _told_apart(names: list[str], rows: list[list[str]], own: int) -> list[str]:
    """Complete the names that repeat from the header's other rows. `own` is the row that they come from."""
    rows = [[cell.strip() for cell in (row + [""] * len(names))[: len(names)]] for row in rows]
    for upper, lower in pairwise(rows):
        # A tag above each group of columns such as Time, Value, Quality.
        parts = [
            next((p for p, form in _PART_OF_TAG.items() if re.fullmatch(form, cell, re.I)), None) for cell in lower
        ]
        if None not in parts and parts.count("") > 1 and parts.count("") < len(parts) - 1:
            tags = [tag for tag, _ in groupby(filter(None, upper))]
            size = len(parts) // len(tags) if tags else 0
            if len(tags) == parts.count("") and size * len(tags) == len(parts):
                return [f"{tags[at // size]} {lower[at] if part else ''}".strip() for at, part in enumerate(parts)]
    twice = {name for name, count in Counter(names).items() if name and count > 1}
    for other in [*range(own + 1, len(rows)), *range(own)] if twice else ():
        more = rows[other] if other > own else list(accumulate(rows[other], lambda before, cell: cell or before))
        pairs = zip(names, more, strict=True)
        longer = [
            name if name not in twice else f"{name} {word}" if other > own else f"{word} {name}" for name, word in pairs
        ]
        if len(set(filter(None, longer))) == len(list(filter(None, longer))):
            return [name.strip() for name in longer]
    return names


def _describes(cells: list[str], kinds: str) -> bool:
    """Whether a row under the header holds units or descriptions. A unit may be a dash or 1."""
    if all(set(cell.strip()) <= {"-"} for cell in cells):
        return True
    values = kinds.count("v") - [cell.strip() for cell in cells].count("1")
    return (
        kinds.count("w") > 2 * max(values, 0) and kinds.count("w") >= kinds.count("v") and not any(map(is_stamp, cells))
    )


def _counts_columns(head: list[Row]) -> bool:
    """Whether the first row is 0, 1, 2, ... or 1, 2, 3, ... above fractions: a header made of positions."""
    cells = head[0][1]
    counting = any(cells == [str(start + place) for place in range(len(cells))] for start in (0, 1))
    fractions = sum(not cell.isdigit() for cell in head[1][1]) if len(head) > 1 else 0
    return counting and len(cells) > 2 and (fractions == len(cells) or fractions > 3)


def data_rows(rows: Iterable[Row], heading: Heading, spelling: Spelling, source: str, short: str) -> Iterator[Row]:
    """The data rows, each as wide as the header. `short` is "refuse", "note" or "pad", for rows that end early."""
    width = len(heading.names)
    header = heading.header[1] if heading.header else None
    skipped, padded = [], []
    for line, cells in rows:
        if line < heading.start:
            continue
        if not cells[0][:1].isdigit() or len(cells) < width:
            if cells == header or is_comment(cells, spelling):
                continue
            filled = [cell for cell in cells if not spelling.is_no_number(cell)]
            is_remark = filled and not is_value(filled[0]) and (len(cells) < width or len(filled) == 1)
            is_remark = is_remark and not (heading.labels and len(cells) > 1)
            if _SUMMARY.fullmatch(cells[0].strip()) or (is_remark and width > 1 and filled[0] is cells[0]):
                skipped.append(line)
                continue
        if len(cells) != width:
            if _used(cells) > width or (len(cells) < width and short == "refuse"):
                raise KmheError(
                    f"{source}, line {line}: has {_used(cells)} cells, but the table has {width} columns. "
                    "Look for a separator too many or too few; write NaN for a missing value."
                )
            if len(cells) < width and short == "note":
                padded.append(line)
            cells = (cells + [""] * width)[:width]
        yield line, cells
    if skipped:
        log.warning("%s: skipped %d row(s) of remarks or totals, first on line %d.", source, len(skipped), skipped[0])
    if padded:
        log.warning(
            "%s: %d row(s) end early, first on line %d. Their last cells count as missing.",
            *(source, len(padded), padded[0]),
        )
