"""The types of the arguments that `kmhe.fit` and `Model.estimate` share. Importing them does not import pandas."""

import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Protocol, Union

if TYPE_CHECKING:
    import pandas as pd


class ArrowFrame(Protocol):
    """A frame with Arrow's stream interface, such as a polars DataFrame or a pyarrow Table."""

    def __arrow_c_stream__(self) -> object: ...


class LazyFrame(Protocol):
    """A polars LazyFrame."""

    def collect_schema(self) -> object: ...


# A path may also name a folder or a zip archive of tables.
PathOrFrame = Union[str, os.PathLike[str], "pd.DataFrame", "pd.Series", ArrowFrame, LazyFrame]

# One table, a list of them, or one table for each tag.
Tables = PathOrFrame | Sequence[PathOrFrame] | Mapping[str, PathOrFrame]

# Names, or positions from 1.
ColumnNames = str | int | Sequence[str | int]

# Words or numbers as they stand in a table's cells, such as "Bad" or -999.
CellValues = str | float | Sequence[str | float]

# Text such as "15min", a timedelta, or a number in the unit of a numeric time column.
Duration = str | float | timedelta

# One duration for all states, or one for each state's name or glob.
DurationByState = Duration | Mapping[str, Duration]
