"""Count the cells that cannot be read, so that a few are set aside and named, and a misread column is refused."""

from dataclasses import dataclass

from kmhe.errors import KmheError
from kmhe.tables.settings import SETTINGS


@dataclass
class _Column:
    cells: int = 0
    unreadable: int = 0
    malformed: int = 0  # of those, the ones that were surely meant to be read
    first_problem: str = ""


class UnreadableCells:
    """The tally of one call. `outcome` says in its notes what became of such a cell."""

    def __init__(self, outcome: str) -> None:
        self._outcome = outcome
        self._columns: dict[tuple[str, str], _Column] = {}

    def count(self, source: str, column: str, cells: int) -> None:
        """Add cells of a column that were looked at, readable or not."""
        self._columns.setdefault((source, column), _Column()).cells += cells

    def set_aside(self, source: str, column: str, count: int, problem: str, *, malformed: int) -> None:
        """`problem` is a message on the first of them, with its place and its fix."""
        tally = self._columns.setdefault((source, column), _Column())
        tally.unreadable += count
        tally.malformed += malformed
        tally.first_problem = tally.first_problem or problem

    def finish(self) -> list[str]:
        """A note for each column with such cells. One that is mostly malformed is refused."""
        notes = []
        for tally in self._columns.values():
            if tally.malformed >= SETTINGS.min_misread_cells and 2 * tally.malformed > tally.cells:
                raise KmheError(tally.first_problem)
            if tally.unreadable:
                notes.append(f"{tally.first_problem} {tally.unreadable:,} such cell(s) {self._outcome}.")
        return notes
