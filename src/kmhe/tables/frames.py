"""Whatever a caller gives as tables, as pandas frames: paths, pandas, polars and Arrow."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.containers import files_in
from kmhe.tables.reading import file_chunks, labelled, source_of, unreadable, without_markers

Tables = Any  # a path or a frame, a list of them, or a mapping from names to frames


class Table(NamedTuple):
    """A table that is being read. Its pieces can be gone through once."""

    head: pd.DataFrame  # the first piece
    rest: Iterator[pd.DataFrame]

    @property
    def source(self) -> str:
        return source_of(self.head)

    def chunks(self) -> Iterator[pd.DataFrame]:
        return chain([self.head], self.rest)


def open_tables(given: Tables, missing: Sequence[str] = (), *, growing: bool = False) -> list[Table]:
    """A folder or a zip archive gives a table for each of its files."""
    if isinstance(given, Mapping):
        named = list(given.items())
    elif isinstance(given, list | tuple):
        named = [(f"Table {number}" if len(given) > 1 else None, item) for number, item in enumerate(given, 1)]
    else:
        named = [(None, given)]
    if not named:
        raise KmheError("No table is given. Give a pandas DataFrame, or a list of them.")
    tables = []
    for name, item in named:
        if isinstance(item, str | os.PathLike):
            with unreadable(item):
                files = files_in(Path(item))
            for file in files:
                chunks = file_chunks(file, missing=missing, growing=growing)
                empty = pd.DataFrame()
                empty.attrs = {"source": str(file)}
                tables.append(Table(next(chunks, empty), chunks))
        else:
            frame = without_markers(labelled(as_pandas(item)), missing)
            frame.attrs = {**({} if name is None else {"source": str(name)}), **frame.attrs}
            tables.append(Table(frame, iter(())))
    return tables


def as_pandas(item: Any) -> pd.DataFrame:
    """Any frame that offers Arrow's stream interface is converted, with no need to know its library."""
    if isinstance(item, pd.Series) and not isinstance(item.index, pd.RangeIndex):
        return item.to_frame("value" if item.name is None else item.name)
    if isinstance(item, pd.DataFrame):
        return item
    if hasattr(item, "collect_schema") and hasattr(item, "collect"):  # a lazy polars frame
        item = item.collect()
    if hasattr(item, "__arrow_c_stream__") and not isinstance(item, pd.Series):
        import pyarrow as pa

        try:
            table = pa.table(item.to_arrow() if hasattr(item, "to_arrow") else item)
            return table.to_pandas()
        except (pa.ArrowException, TypeError, ValueError) as error:
            raise KmheError(f"The {type(item).__name__} cannot be read as a table ({error}).") from None
    raise KmheError(
        f"A table must be a pandas DataFrame with named columns, a polars or Arrow table or a path, "
        f"not a {type(item).__name__}."
    )
