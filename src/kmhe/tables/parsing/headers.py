"""Find the header among a table's titles, units and comments. The rules are kmhe's own.

1. The data starts at the first row of values that is not part of a preamble.
2. Of the rows of text above it, the header is the one with the most distinct names that fit the data's width.
3. Rows of units or descriptions under the header are no data, but may complete names that repeat.
4. The units are in one of those rows, or else in the row above the header.
"""

import re
from dataclasses import dataclass, field

from kmhe.tables.names import is_time_name
from kmhe.tables.parsing.header_names import complete_names
from kmhe.tables.parsing.row_kinds import (
    Head,
    HeadRow,
    Kind,
    Row,
    classify_rows,
    filled_width,
    is_comment,
    starts_with_stamp,
)
from kmhe.tables.parsing.unit_rows import UNITS_LABEL, is_unit_row, unit_in, unit_share
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import Spelling, is_blank, is_stamp, is_value, unescape_formula
from kmhe.tables.unit_conversion import is_unit

_UNIT = re.compile(r"[\[(].*[\])]|[^/]{1,4}/[^/]{1,4}|%|°.", re.I)
PREAMBLE_LABEL = re.compile(
    r"(mean|average|median|min|max|standard dev|std\.? ?dev|sensor serial|serial n).*|.*[a-z]:", re.I
)
# Campbell Scientific's loggers name the format in the first cell. The names are in the second row.
_CAMPBELL_HEADER_ROWS = {"TOA5": 4, "TOACI1": 2}


@dataclass(frozen=True)
class Heading:
    names: list[str]
    header: Row | None  # as the file has it
    first_data_line: int
    stamp_columns: list[int]  # those that hold dates or times of day
    number_columns: list[int]
    units: tuple[str, ...] = ()  # by position, as far as the row of units goes; empty where it gives none
    rows_beside: list[list[str]] = field(default_factory=list)  # the row above the header, and those that describe it
    preamble_labels: frozenset[str] = frozenset()  # with which the rows above the header start

    @property
    def value_columns(self) -> list[int]:
        return sorted([*self.stamp_columns, *self.number_columns])

    @property
    def key_column(self) -> int:
        """The column that is likeliest to hold a value in every row of data."""
        return min((self.stamp_columns or self.number_columns or [0])[0], len(self.names) - 1)

    @property
    def starts_with_labels(self) -> bool:
        """Whether the first column holds words, so that a word there is no remark."""
        return self.header is not None and min(self.value_columns, default=0) > 0


def find_heading(first_rows: list[Row], spelling: Spelling) -> Heading:
    """Read the layout from the first rows that are not empty. A column with no name goes by its position from 1."""
    head = classify_rows(_first_section(first_rows), spelling)
    data_at = _first_data_row(head.rows)
    header_at = _header_row(head, data_at, spelling)
    if header_at is None:
        return _heading_without_header(head, data_at)
    return _heading_at(head, header_at, data_at)


def read_heading(rows: list[Row], header_at: int, spelling: Spelling) -> Heading:
    """The layout under a header that is known. The last of the rows is the first of its data."""
    return _heading_at(classify_rows(rows, spelling), header_at, len(rows) - 1)


def label_of(cells: list[str]) -> str:
    """What a row such as 'Serial number: 12' is about: its first text, up to a colon."""
    first = next((cell for cell in cells if not is_blank(cell)), "")
    label, colon, _ = first.strip().partition(":")
    return label + colon


def _first_section(rows: list[Row]) -> list[Row]:
    """The rows up to the last one of data before a second header, under which the columns may be others."""
    names: set[str] = set()
    data_count = 0
    end = 0
    for index, (_, cells) in enumerate(rows):
        filled = [cell.strip() for cell in cells if not is_blank(cell)]
        value_count = sum(map(is_value, filled))
        is_dated = starts_with_stamp(cells) or (value_count > 1 and any(map(is_stamp, filled)))
        if not value_count:
            if data_count > 1 and len(names.intersection(filled)) > 1:
                return rows[:end]
            if not data_count:
                names.update(filled)
        elif names and (is_dated or value_count == len(filled)):
            data_count += 1
            end = index + 1
    return rows


def _heading_at(head: Head, header_at: int, data_at: int) -> Heading:
    rows = head.rows
    last_at = _last_header_row(rows, header_at, data_at)
    names = complete_names(
        _names_in_row(head, header_at),
        above=rows[header_at - 1].cells if header_at else None,
        header=rows[header_at].cells,
        below=[row.cells for row in rows[header_at + 1 : last_at + 1]],
    )
    return Heading(
        names=[name or str(position + 1) for position, name in enumerate(names)],
        header=(rows[header_at].line, rows[header_at].cells),
        first_data_line=rows[last_at].line + 1,
        stamp_columns=[column for column in head.stamp_columns if column < len(names)],
        number_columns=[column for column in head.number_columns if column < len(names)],
        units=tuple(map(unit_in, _unit_row(head, header_at, last_at)[: len(names)])),
        rows_beside=[row.cells for row in rows[max(header_at - 1, 0) : last_at + 1] if row is not rows[header_at]],
        preamble_labels=frozenset(label_of(row.cells) for row in rows[:header_at] if not starts_with_stamp(row.cells)),
    )


def _unit_row(head: Head, header_at: int, last_at: int) -> list[str]:
    """The cells of the row of units, in line with the names. Empty if there is no such row."""
    rows = head.rows
    columns = head.number_columns or range(len(rows[header_at].cells))
    if rows[0].cells[0] == "TOA5" and last_at > header_at:
        return rows[header_at + 1].cells
    below = [_without_comment_mark(row.cells, head) for row in rows[header_at + 1 : last_at + 1]]
    best = max(below, key=lambda cells: unit_share(cells, columns), default=None)
    if best and is_unit_row(best, columns):
        return best
    if not header_at or rows[header_at - 1].value_count:
        return []
    above = _without_comment_mark(rows[header_at - 1].cells, head)
    spans_table = len(above) > columns[-1]
    return above if spans_table and unit_share(above, columns) >= SETTINGS.unit_row_above_share else []


def _without_comment_mark(cells: list[str], head: Head) -> list[str]:
    """A header and its units may be written as comments."""
    if re.match(r"\s*#\s+\S", cells[0]):
        return [cells[0].strip()[1:], *cells[1:]]
    if cells[0].strip() == "#" and filled_width(cells) == head.width + 1:
        return cells[1:]
    return cells


def _first_data_row(rows: list[HeadRow]) -> int:
    """The first row of values, unless it is a statistic or a setting with a header still to come."""
    candidates = [index for index, row in enumerate(rows) if row.may_be_data]
    dated = [index for index in candidates if _has_stamp(rows[index])]
    data_is_dated = 2 * len(dated) > len(candidates)
    for index in candidates:
        cells = rows[index].cells
        is_labelled = not starts_with_stamp(cells) and any(PREAMBLE_LABEL.fullmatch(cell.strip()) for cell in cells)
        may_be_preamble = is_labelled or (data_is_dated and index not in dated)
        if not (may_be_preamble and _has_new_header(rows[:index], rows[index + 1 : candidates[-1]])):
            return index
    return len(rows)


def _has_stamp(row: HeadRow) -> bool:
    return any(map(is_stamp, row.cells))


def _has_new_header(earlier: list[HeadRow], later: list[HeadRow]) -> bool:
    """Whether a later row is all words, and is not just a repeat of an earlier one."""
    seen = [row.cells for row in earlier if row.is_all_words]
    return any(row.is_all_words and row.cells not in seen for row in later)


def _header_row(head: Head, data_at: int, spelling: Spelling) -> int | None:
    rows = head.rows
    candidates = [index for index in range(data_at) if rows[index].may_be_header]
    if data_at == 0 and _starts_with_positions(rows):
        candidates = [0]
    if not candidates:
        return None
    if rows[0].cells[0] in _CAMPBELL_HEADER_ROWS and len(rows) > 1:
        return 1
    # A dated row under a header is data, even if its other cells are words such as CAL or On.
    candidates[1:] = [index for index in candidates[1:] if not starts_with_stamp(rows[index].cells)]
    last_of_words = max((index for index in candidates if not rows[index].value_count), default=0)
    scores = [
        _header_score(rows[index], head.width, spelling) - _distance_penalty(rows[index : last_of_words + 1])
        for index in candidates
    ]
    return candidates[scores.index(max(scores))]


def _distance_penalty(rows: list[HeadRow]) -> float:
    """`rows` run from a candidate for the header to the last one of words. Nothing parts a header from its data."""
    if not rows:
        return 0.0
    if any(row.value_count and not _describes_columns(row) for row in rows[1:-1]):
        return SETTINGS.header_distance_penalty
    has_empty_line = rows[-1].line - rows[0].line >= len(rows)
    return SETTINGS.header_gap_penalty if has_empty_line else 0.0


def _starts_with_positions(rows: list[HeadRow]) -> bool:
    """Whether the first row is 0, 1, 2, ... or 1, 2, 3, ... and the second has fractions, so the first is a header."""
    cells = rows[0].cells
    if len(cells) < 3 or len(rows) < 2:
        return False
    positions = [str(position) for position in range(len(cells) + 1)]
    fractions = sum(not cell.isdigit() for cell in rows[1].cells)
    return cells in (positions[:-1], positions[1:]) and (fractions == len(cells) or fractions > 3)


def _header_score(row: HeadRow, width: int, spelling: Spelling) -> float:
    filled = [cell.strip() for cell in row.cells if not is_blank(cell)]
    names = {cell for cell in filled if is_time_name(cell) or not _UNIT.fullmatch(cell)}
    if UNITS_LABEL.fullmatch(row.cells[0]):
        names.discard(row.cells[0].strip())
    excess = _excess_width(row, len(names), width)
    score = len(names) - SETTINGS.header_excess_penalty * excess - SETTINGS.header_value_penalty * row.value_count
    score -= SETTINGS.header_unit_penalty * sum(map(is_unit, names))
    if re.match(r"[^\d:]+:(\s|$)", row.cells[0]):
        score -= SETTINGS.header_setting_penalty
    return score - SETTINGS.header_comment_penalty if is_comment(row.cells, spelling) else score


def _excess_width(row: HeadRow, name_count: int, width: int) -> float:
    """By how many cells a row is too wide for the data, as a logger's line about itself is. One more is allowed."""
    if not width:
        return 0
    excess: float = max(0, filled_width(row.cells) - width - 1)
    if name_count > width:
        excess += SETTINGS.surplus_name_cells * (name_count - width) + SETTINGS.surplus_tiebreak_cells
    return excess


def _heading_without_header(head: Head, data_at: int) -> Heading:
    # With no header to mark the start, an earlier row of the full width is data with gaps.
    for index, row in enumerate(head.rows[:data_at]):
        if row.value_count and len(row.cells) == head.width > 1:
            data_at = index
            break
    data = head.rows[data_at:]
    width = max((filled_width(row.cells) for row in data), default=0)
    names = [str(position + 1) for position in range(width)]
    return Heading(names, None, data[0].line if width else 0, head.stamp_columns, head.number_columns)


def _names_in_row(head: Head, header_at: int) -> list[str]:
    cells = head.rows[header_at].cells
    uncommented = _without_comment_mark(cells, head)
    names = [unescape_formula(cell.strip()) for cell in uncommented[: filled_width(uncommented)]]
    # Blank cells at the end of the header are columns too, if a later row fills them.
    widest_below = max((filled_width(row.cells) for row in head.rows[header_at + 1 :]), default=0)
    width = min(widest_below, len(cells))
    return names + [""] * (width - len(names))


def _last_header_row(rows: list[HeadRow], header_at: int, data_at: int) -> int:
    last_at = header_at
    while last_at + 1 < data_at and _describes_columns(rows[last_at + 1]):
        last_at += 1
    header_rows = _CAMPBELL_HEADER_ROWS.get(rows[0].cells[0], 0)
    return max(last_at, min(header_rows, len(rows)) - 1)


def _describes_columns(row: HeadRow) -> bool:
    """Whether a row under the header holds units or descriptions. A unit may be a dash or 1."""
    cells = [cell.strip() for cell in row.cells]
    if all(set(cell) <= {"-"} for cell in cells):
        return True
    if row.kinds[0] is Kind.VALUE and "1" not in cells[:1]:  # a time, beside words such as CAL
        return False
    other_values = max(0, row.value_count - cells.count("1"))
    return row.word_count > 2 * other_values and row.word_count >= row.value_count and not _has_stamp(row)
