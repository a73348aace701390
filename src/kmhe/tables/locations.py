"""Where a frame and its rows came from, for messages.

A frame that was read from a file has its data rows numbered from 0 in the index, and these `attrs`:

    source      the file's name
    lines       'row:line ' for each run of rows on consecutive lines; empty for Parquet, which has no lines
    mark        the decimal mark, unless it is Parquet
    shows_mark  whether the table's own cells have shown that mark, which is otherwise a default
    units       by column name, from a row of units or from the cells; a caller's frame has this one too
    unfinished  True on a last line that may be half-written

The lines are one string because pandas copies `attrs` deeply at every operation.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

UNNAMED_SOURCE = "The table"


class Units(dict[str, str]):
    """`attrs["units"]`. It spares pandas the deep copy, which is slow for thousands of columns."""

    def __deepcopy__(self, memo: object) -> "Units":
        return Units(self)


def source_of(frame: pd.DataFrame) -> str:
    return str(frame.attrs.get("source", UNNAMED_SOURCE))


def encode_lines(lines: Sequence[int], first_row: int) -> str:
    """`attrs["lines"]` for rows on these lines. The strings of consecutive chunks can simply be joined."""
    run_starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1).tolist()
    return "".join(f"{first_row + start}:{lines[start]} " for start in run_starts)


def locate_row(frame: pd.DataFrame, position: int) -> str:
    """A row's place for a message: its line in the file if it has one, else its number from 1."""
    source = source_of(frame)
    row = frame.index[position]
    if "lines" not in frame.attrs or not isinstance(row, int | np.integer):
        return f"{source}, row {position + 1}"
    if not frame.attrs["lines"]:
        return f"{source}, row {row + 1}"
    runs = [tuple(map(int, run.split(":"))) for run in frame.attrs["lines"].split()]
    first_row, first_line = max((run for run in runs if run[0] <= row), default=runs[0])
    return f"{source}, line {first_line + row - first_row} (data row {row + 1})"
