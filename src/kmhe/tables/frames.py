"""Open whatever a caller gives as tables (paths, pandas, polars and Arrow) as pandas frames."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.journal import is_journal
from kmhe.tables.locations import Units, source_of
from kmhe.tables.names import is_time_name, normalize
from kmhe.tables.parsing.cell_units import column_units
from kmhe.tables.parsing.containers import File, find_files, translate_os_errors
from kmhe.tables.parsing.unit_rows import units_by_name
from kmhe.tables.reading import read_chunks
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import Spelling, detect_decimal_mark, is_quantity

Tables = Any  # a path or a frame, a list of them, or a mapping from names to frames


class Table(NamedTuple):
    """A table that is being read. Its chunks can be gone through once."""

    head: pd.DataFrame  # the first chunk
    rest: Iterator[pd.DataFrame]

    @property
    def source(self) -> str:
        return source_of(self.head)

    def chunks(self) -> Iterator[pd.DataFrame]:
        return chain([self.head], self.rest)


def open_tables(
    given: Tables, missing: Sequence[str] = (), *, growing: bool = False, decimal_mark: str | None = None
) -> list[Table]:
    """Read the first chunk of each table. A folder or a zip archive gives a table for each of its files.

    `growing` and `decimal_mark` are those of `read_chunks`.
    """
    named = _name_items(given)
    if not named:
        raise KmheError("No table is given. Give a pandas DataFrame, or a list of them.")
    tables = []
    for name, item in named:
        if isinstance(item, str | os.PathLike):
            with translate_os_errors(item):
                files = find_files(Path(item))
            tables += [_open_file(file, missing, growing, decimal_mark) for file in files]
        else:
            tables.append(_open_frame(item, name, missing))
    return tables


def finished_part(table: Table) -> Table | None:
    """A growing table without a last line that may be half-written. None if that leaves no row."""
    chunks = (chunk for chunk in table.chunks() if len(chunk) and not chunk.attrs.get("unfinished"))
    head = next(chunks, None)
    return None if head is None else Table(head, chunks)


def _name_items(given: Tables) -> list[tuple[object, Any]]:
    """Each path or frame, with a name for messages if there is one."""
    if isinstance(given, Mapping):
        return list(given.items())
    items = given if isinstance(given, list | tuple) else [given]
    if len(items) == 1:
        return [(None, items[0])]
    return [(f"Table {number}", item) for number, item in enumerate(items, 1)]


def _open_file(file: File, missing: Sequence[str], growing: bool, decimal_mark: str | None) -> Table:
    chunks = read_chunks(file, missing=missing, growing=growing, decimal_mark=decimal_mark)
    empty = pd.DataFrame()
    empty.attrs = {"source": str(file), "units": Units()}
    head = next(chunks, empty)
    if is_journal(head) and decimal_mark != ".":
        return _open_file(file, missing, growing, ".")
    return Table(head, chunks)


def _open_frame(item: Any, name: object, missing: Sequence[str]) -> Table:
    """Bring a copy of a caller's frame into the form that a file's has."""
    frame = _to_pandas(item)
    frame = frame.set_axis([_column_name(label) for label in frame.columns], axis=1)
    _insert_index_as_columns(frame)
    _use_plain_types(frame)
    if missing:
        frame = _mask_missing(frame, missing)
    read_cell_units(frame, missing)
    if name is not None:
        frame.attrs = {"source": str(name), **frame.attrs}
    return Table(frame, iter(()))


def _to_pandas(item: Any) -> pd.DataFrame:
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


def _column_name(label: object) -> str:
    if isinstance(label, tuple):  # of a MultiIndex
        return " ".join(filter(None, map(str, label)))
    return str(label)


def _insert_index_as_columns(frame: pd.DataFrame) -> None:
    """Add a named index, or the levels of a MultiIndex, before the other columns."""
    for level, name in reversed(list(enumerate(frame.index.names))):
        values = frame.index.get_level_values(level)
        if name is None and frame.index.nlevels > 1:
            name = "time" if values.dtype.kind == "M" else f"level {level}"
        if isinstance(name, str) and name not in frame:
            frame.insert(0, name, values)


def _use_plain_types(frame: pd.DataFrame) -> None:
    """Let pandas infer the type of categorical and Arrow columns anew, unless they hold numbers."""
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype | pd.ArrowDtype) and dtype.kind not in "fiub":
            column = frame.iloc[:, position]
            cells = column.astype(object).where(column.notna()).tolist()
            frame.isetitem(position, pd.Series(cells, frame.index).array)


def read_cell_units(frame: pd.DataFrame, missing: Sequence[str]) -> None:
    """Turn cells that carry a unit into numbers, in place. Units that the frame's `attrs` give stand."""
    stated = frame.attrs.get("units")
    stated = stated if isinstance(stated, Mapping) else {}
    names = list(frame.columns)
    units = column_units(names, [stated[name] if isinstance(stated.get(name), str) else None for name in names])
    for position, (unit, dtype) in enumerate(zip(units, frame.dtypes, strict=True)):
        if dtype.kind == "O":
            column = frame.iloc[:, position]
            sample = [cell for cell in column.dropna().iloc[: SETTINGS.column_sample_cells] if isinstance(cell, str)]
            if any(map(is_quantity, set(sample))):
                spelling = Spelling(detect_decimal_mark(sample) or ".", missing)
                values = unit.read(column.to_numpy(dtype=object, na_value=np.nan), spelling)
                if unit.unit:
                    frame.isetitem(position, values)
    frame.attrs = {**frame.attrs, "units": Units(units_by_name(names, [unit.unit for unit in units]))}


def _mask_missing(frame: pd.DataFrame, missing: Sequence[str]) -> pd.DataFrame:
    """A copy with NaN for the user's markers of a missing value."""
    codes = Spelling(missing=missing).missing_codes
    markers = [normalize(marker) for marker in missing]
    frame = frame.copy()
    for position, (name, column) in enumerate(frame.items()):
        if column.dtype.kind not in "fiuO" or is_time_name(name):
            continue
        is_marker = pd.to_numeric(column, errors="coerce").isin(codes)
        if column.dtype.kind == "O":
            is_marker |= column.map(normalize).isin(markers)
        if is_marker.any():
            frame.isetitem(position, column.mask(is_marker.to_numpy()).array)
    return frame
