"""Read a Parquet file as DataFrames of bounded size."""

from collections.abc import Iterator, Sequence

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import Units
from kmhe.tables.parsing.cell_units import ColumnUnit
from kmhe.tables.parsing.columns import check_width, mask_missing_codes, parse_column
from kmhe.tables.parsing.containers import File
from kmhe.tables.parsing.unit_rows import units_by_name
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import Spelling, detect_decimal_mark

_UNNAMED_INDEX = "__index_level_0__"  # the column in which pandas stores an index with no name


def parquet_chunks(file: File, missing: Sequence[str], chunk_cells: int) -> Iterator[pd.DataFrame]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    spelling = Spelling(missing=missing)
    try:
        with pq.ParquetFile(file.content) as parquet:
            schema = parquet.schema_arrow
            check_width(file, len(schema))
            size = max(1, chunk_cells // max(1, len(schema)))
            has_rows = parquet.metadata.num_rows > 0
            batches = parquet.iter_batches(size, use_threads=False) if has_rows else [schema.empty_table()]
            start = 0
            units: list[ColumnUnit] = []
            for batch in batches:
                frame = batch.to_pandas(ignore_metadata=True)
                frame.index = pd.RangeIndex(start, start + len(frame))
                _keep_index_of_times(frame)
                units = units or [ColumnUnit(name) for name in frame.columns]
                _parse_columns(frame, spelling, units)
                by_name = units_by_name(list(frame.columns), [column.unit for column in units])
                frame.attrs = {"source": str(file), "lines": "", "units": Units(by_name)}
                yield frame
                start += len(frame)
    except pa.ArrowException as error:
        raise KmheError(f"{file}: is not a complete Parquet file ({error}). Write it again.") from None


def _keep_index_of_times(frame: pd.DataFrame) -> None:
    """Name a stored index 'time' if it holds times, and drop it otherwise."""
    if _UNNAMED_INDEX in frame:
        index = frame.pop(_UNNAMED_INDEX)
        if index.dtype.kind == "M" and "time" not in frame:
            frame.insert(0, "time", index)


def _parse_columns(frame: pd.DataFrame, spelling: Spelling, units: list[ColumnUnit]) -> None:
    for position, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "fiu" and spelling.missing_codes:
            frame.isetitem(position, mask_missing_codes(column.to_numpy(), name, spelling))
        elif pd.api.types.infer_dtype(column) == "string":
            cells = column.fillna("").tolist()
            spelling.decimal_mark = detect_decimal_mark(cells[: SETTINGS.column_sample_cells]) or "."
            frame.isetitem(position, parse_column(cells, name, spelling, units[position]))
