"""Read a Parquet file as DataFrames of bounded size.

A small file can hold a huge column, such as a report in every row. No signal, time or label is that long, so such a
column is not read. Its cells all say so, in case it is asked for.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import Units
from kmhe.tables.parsing.cell_units import ColumnUnit, column_units
from kmhe.tables.parsing.columns import check_width, mask_missing_codes, parse_column
from kmhe.tables.parsing.containers import File
from kmhe.tables.parsing.unit_rows import units_by_name
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import Spelling, detect_decimal_mark

_UNNAMED_INDEX = "__index_level_0__"  # the column in which pandas stores an index with no name
_NOT_READ = "(long or nested, not read)"


def parquet_chunks(
    file: File, missing: Sequence[str], chunk_cells: int, decimal_mark: str | None
) -> Iterator[pd.DataFrame]:
    import pyarrow as pa

    try:
        start = 0
        units: list[ColumnUnit] = []
        for frame in _read_frames(file, chunk_cells):
            frame.index = pd.RangeIndex(start, start + len(frame))
            _keep_index_of_times(frame)
            units = units or column_units(list(frame.columns))
            _parse_columns(frame, Spelling(missing=missing), units, decimal_mark or ".")
            by_name = units_by_name(list(frame.columns), [column.unit for column in units])
            frame.attrs = {"source": str(file), "lines": "", "units": Units(by_name)}
            yield frame
            start += len(frame)
    except MemoryError:  # Arrow's own is an ArrowException too
        raise KmheError(f"{file}: does not fit into memory. Write it with only the columns needed.") from None
    except pa.ArrowException as error:
        raise KmheError(f"{file}: is not a complete Parquet file ({error}). Write it again.") from None


def _read_frames(file: File, chunk_cells: int) -> Iterator[pd.DataFrame]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with pq.ParquetFile(file.content) as parquet:
        schema = parquet.schema_arrow
        check_width(file, len(schema))
        if not parquet.metadata.num_rows:
            yield schema.empty_table().to_pandas(ignore_metadata=True)
            return
        metadata = parquet.metadata
        skipped, texts = _plan_columns(parquet)
    shared = _with_long_entries(file, metadata, texts)
    if skipped.issuperset(schema.names):
        raise KmheError(f"{file}: no table found in it. It needs columns of numbers.")
    size = max(1, chunk_cells // max(1, len(schema)))
    wanted = [name for name in dict.fromkeys(schema.names) if name not in skipped] if skipped else None
    with pq.ParquetFile(file.content, metadata=metadata, read_dictionary=shared) as parquet:
        for batch in parquet.iter_batches(size, columns=wanted, use_threads=False):
            table = pa.table([_shorten(column) for column in batch.columns], batch.schema.names)
            frame = table.to_pandas()
            for position, name in enumerate(schema.names):
                if name in skipped:
                    frame.insert(position, name, np.full(len(frame), _NOT_READ, dtype=object), allow_duplicates=True)
            yield frame


def _plan_columns(parquet: Any) -> tuple[set[str], list[str]]:
    """The columns that are not to be read, and the other columns of text."""
    import pyarrow as pa

    metadata = parquet.metadata
    names = set(parquet.schema_arrow.names)
    skipped = {field.name for field in parquet.schema_arrow if pa.types.is_nested(field.type)}
    texts = []
    for position in range(metadata.num_columns):
        column = parquet.schema.column(position)
        if column.path not in names or not column.physical_type.endswith("BYTE_ARRAY"):
            continue
        groups = [metadata.row_group(group).column(position) for group in range(metadata.num_row_groups)]
        size = sum(group.total_uncompressed_size for group in groups)
        is_large = size > max(SETTINGS.max_cell_characters * metadata.num_rows, SETTINGS.freely_read_text_bytes)
        if is_large or column.length > SETTINGS.max_cell_characters:
            skipped.add(column.path)
        elif any(encoding.startswith("DELTA") for group in groups for encoding in group.encodings):
            if _starts_with_long_cells(parquet, column.path):  # stored as differences, so their size says nothing
                skipped.add(column.path)
        elif column.physical_type == "BYTE_ARRAY" and column.logical_type.type in ("STRING", "NONE", "JSON"):
            texts.append(column.path)
    return skipped, texts


def _with_long_entries(file: File, metadata: Any, names: list[str]) -> list[str]:
    """The columns whose rows share long cells through a dictionary. A row group's first row brings all of that."""
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    found = set()
    with pq.ParquetFile(file.content, metadata=metadata, read_dictionary=names) as parquet:
        for group in range(metadata.num_row_groups if names else 0):
            for batch in islice(parquet.iter_batches(1, [group], names, use_threads=False), 1):
                for name, column in zip(batch.schema.names, batch.columns, strict=True):
                    entries = getattr(column, "dictionary", None)
                    if entries and pc.max(pc.binary_length(entries)).as_py() > SETTINGS.max_cell_characters:
                        found.add(name)
    return sorted(found)


def _starts_with_long_cells(parquet: Any, name: str) -> bool:
    batch = next(parquet.iter_batches(SETTINGS.time_sample_cells, columns=[name], use_threads=False))
    return batch.nbytes > SETTINGS.max_cell_characters * len(batch)


def _shorten(column: Any) -> Any:
    """A column of text with every cell written out, but none longer than the limit."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(column.type):
        return column
    cells = column.dictionary
    if cells.type in (pa.binary(), pa.large_binary()):
        cells = pc.binary_slice(cells, 0, SETTINGS.max_cell_characters)
    elif cells.type in (pa.string(), pa.large_string()):
        cells = pc.utf8_slice_codeunits(cells, 0, SETTINGS.max_cell_characters)
    return cells.take(column.indices)


def _keep_index_of_times(frame: pd.DataFrame) -> None:
    """Name a stored index 'time' if it holds times, and drop it otherwise."""
    if _UNNAMED_INDEX in frame:
        index = frame.pop(_UNNAMED_INDEX)
        if index.dtype.kind == "M" and "time" not in frame:
            frame.insert(0, "time", index)


def _parse_columns(frame: pd.DataFrame, spelling: Spelling, units: list[ColumnUnit], usual_mark: str) -> None:
    for position, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "fiu" and spelling.missing_codes:
            frame.isetitem(position, mask_missing_codes(column.to_numpy(), name, spelling))
        elif pd.api.types.infer_dtype(column) == "string":
            cells = column.fillna("").tolist()
            spelling.decimal_mark = detect_decimal_mark(cells[: SETTINGS.column_sample_cells]) or usual_mark
            frame.isetitem(position, parse_column(cells, name, spelling, units[position]))
