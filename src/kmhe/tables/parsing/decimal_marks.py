"""Choose a table's decimal mark. Only cells such as 1,234 depend on it: every other number shows its own."""

from itertools import chain

from kmhe.errors import KmheError
from kmhe.tables.parsing.row_kinds import Row
from kmhe.tables.parsing.workbooks import FLOAT_SUFFIX
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import Spelling, count_decimal_marks, detect_decimal_mark, is_ambiguous

_NAMES = {".": "point", ",": "comma"}


class DecimalMark:
    """Sets the mark in `spelling`, chunk by chunk. Once it has been used for a cell in doubt, it never changes.

    With no `usual` mark, the first chunk that shows one decides by its majority. With one, only the first row with a
    mark can overrule it, so that the beginning of a file is read as the whole file is.
    """

    def __init__(self, source: str, spelling: Spelling, separator: str | None, usual: str | None) -> None:
        self.is_shown = False  # by the table's own cells
        self._source = source
        self._spelling = spelling
        self._separator = separator  # None for a workbook
        # A table with semicolons mostly has decimal commas, whatever the model's record had.
        self._usual = None if usual == "." and separator == ";" else usual
        self._doubtful_cell = ""  # the first that was read before the mark was shown
        self._is_first = True

    def update(self, block: list[Row]) -> None:
        if self.is_shown:
            return
        if self._is_first and self._usual:
            self._start_from_usual(block, self._usual)
        stride = max(1, len(block) * len(block[0][1]) // SETTINGS.chunk_sample_cells)
        sample = self._text_cells(block[::stride])
        votes = count_decimal_marks(sample)
        mark = max(votes, key=votes.__getitem__)
        if not self._doubtful_cell and votes[mark]:
            self._set(mark)
        elif mark != self._spelling.decimal_mark and votes[mark] >= SETTINGS.decimal_mark_votes:
            raise KmheError(
                f"{self._source}: '{self._doubtful_cell}' was read with a decimal {_NAMES[self._spelling.decimal_mark]}"
                f", but later rows have a decimal {_NAMES[mark]}. Save the table without thousands marks."
            )
        self.is_shown = bool(votes[mark]) and mark == self._spelling.decimal_mark
        if not self.is_shown and not self._doubtful_cell:
            self._guess(sample)
        self._is_first = False

    def _start_from_usual(self, block: list[Row], usual: str) -> None:
        self._set(usual)
        for row in block[: SETTINGS.head_rows]:
            cells = self._text_cells([row])
            if shown := detect_decimal_mark(cells):
                self._set(shown)
                self._doubtful_cell = next(filter(is_ambiguous, cells), "")
                return
            if doubtful := next(filter(is_ambiguous, cells), ""):
                self._doubtful_cell = doubtful
                if self._separator == "," and "." in doubtful:  # such a file does not group by points
                    self._spelling.decimal_mark = "."
                self._spelling.other_mark_groups = True
                return

    def _guess(self, sample: list[str]) -> None:
        doubtful = list(filter(is_ambiguous, sample))
        self._doubtful_cell = doubtful[0] if doubtful else ""
        if self._usual is None and self._separator == ";" and any("," in cell for cell in doubtful):
            self._spelling.decimal_mark = ","

    def _set(self, mark: str) -> None:
        self._spelling.decimal_mark = mark
        self._spelling.other_mark_groups = self._separator == "," and mark == "."

    def _text_cells(self, rows: list[Row]) -> list[str]:
        cells = list(chain.from_iterable(cells for _, cells in rows))
        if self._separator is None:  # a workbook's own floats say nothing about its text
            return [cell for cell in cells if FLOAT_SUFFIX not in cell]
        return cells
