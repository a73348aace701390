"""What a caller wants from its tables."""

from typing import NamedTuple

import pandas as pd

from kmhe.tables.names import positions_of
from kmhe.tables.options import ReadingOptions


class Request(NamedTuple):
    measured: tuple[str, ...]  # the inputs and sensors, as names, globs or positions
    states: tuple[str, ...]  # likewise
    options: ReadingOptions

    @property
    def signals(self) -> tuple[str, ...]:
        return (*self.measured, *self.states)

    def long_columns(self, frame: pd.DataFrame) -> tuple[str, ...]:
        """What --long names, if this table has all of those columns."""
        has_all = all(positions_of(name, list(frame.columns)) for name in self.options.long)
        return self.options.long if has_all else ()
