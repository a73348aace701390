"""What a check has found in one column, and the note that tells the user."""

import shlex
from dataclasses import dataclass

from kmhe.arrays import Array, Indices


@dataclass(frozen=True)
class Finding:
    name: str  # of the column
    kind: str  # in a word or two, for the table of `kmhe inspect`
    seen: str  # a sentence that follows the column's name, without its full stop
    advice: str = ""  # whole sentences, for a finding that changes nothing
    left_out: Indices | None = None  # rows
    whole_rows: Indices | None = None  # in which all sensors and states are left out
    converted: Array | None = None  # for each value that the column has: the same, on the scale that it ends with
    code: float | None = None  # a value that stands for no reading
    is_misleading: bool = False  # whether later checks must pass the column over, also as a witness

    @property
    def note(self) -> str:
        """As `fit` says it."""
        if self.left_out is not None:
            return self._with(f"Left out {len(self.left_out):,} value(s); {self._keep} keeps them.")
        if self.converted is not None:
            return self._with(f"Its earlier values were converted to match the latest; {self._keep} leaves them.")
        return self._with(self.advice)

    @property
    def forecast(self) -> str:
        """As `inspect` says it, which changes nothing."""
        if self.left_out is not None:
            return self._with(f"A fit may leave out these {len(self.left_out):,} value(s), unless given {self._keep}.")
        if self.converted is not None:
            return self._with(f"A fit may convert its earlier values to match the latest, unless given {self._keep}.")
        return self.note

    @property
    def _keep(self) -> str:
        return option("--keep", self.name)

    def _with(self, consequence: str) -> str:
        return f"{self.name!r} {self.seen}. {consequence}".rstrip()


def option(flag: str, value: str) -> str:
    """As it is typed in a shell."""
    return f"{flag} {shlex.quote(value)}"
