"""Encode frames as delimited text, Parquet or xlsx. Numbers keep every digit, and text never becomes a formula."""

import datetime as dt
import math
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import escape_formula

_WORKSHEET_ROWS = 1_048_576  # the most that xlsx allows


def text_blocks(chunks: Iterable[pd.DataFrame], separator: str, header: bool) -> Iterator[str]:
    """The table as text, in blocks of whole lines."""
    import pyarrow.compute as pc

    for chunk in chunks:
        if header:
            yield separator.join(_text_cell(str(name), separator) for name in chunk.columns) + "\n"
            header = False
        size = max(1, SETTINGS.chunk_cells // max(1, chunk.shape[1]))
        for start in range(0, len(chunk), size):
            block = chunk.iloc[start : start + size]
            columns = [_text_column(column, separator) for _, column in block.items()]
            lines = pc.binary_join_element_wise(*columns, separator).to_pylist()
            yield "\n".join(lines) + "\n"


def _text_column(column: pd.Series, separator: str) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    if column.dtype.kind in "fiu":  # Arrow writes the shortest digits that read back exactly, and fast
        return pc.cast(pa.array(column, from_pandas=True), pa.string()).fill_null("")
    codes, distinct = pd.factorize(column)
    texts = [*(_text_cell(cell, separator) for cell in distinct), ""]
    return pa.array(texts, pa.string()).take(codes % len(texts))  # a missing cell has the code -1


def _text_cell(cell: object, separator: str) -> str:
    text = escape_formula(cell) if isinstance(cell, str) else str(cell)
    # Semicolons too: a spreadsheet set up for them would otherwise start a new cell there.
    needs_quotes = separator in text or ";" in text or '"' in text or "\n" in text or "\r" in text
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def write_parquet(chunks: Iterable[pd.DataFrame], handle: IO[bytes], earlier: Path | None) -> None:
    """The rows of the Parquet file `earlier` come first. The first rows set the names and the types."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = _arrow_tables(chunks, earlier)
    first = next(tables)
    with pq.ParquetWriter(handle, first.schema) as writer:
        for table in chain([first], tables):
            try:
                writer.write_table(table.rename_columns(first.column_names).cast(first.schema))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                raise KmheError("A column changes its type part-way, which Parquet cannot hold. Write CSV.") from None


def _arrow_tables(chunks: Iterable[pd.DataFrame], earlier: Path | None) -> Iterator[Any]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    if earlier is not None:
        with pq.ParquetFile(earlier) as parquet:
            yield from map(pa.table, parquet.iter_batches())
    for chunk in chunks:
        yield pa.table([_arrow_column(column) for _, column in chunk.items()], list(map(str, chunk)))


def _arrow_column(column: pd.Series) -> Any:
    import pyarrow as pa

    may_hold_text = pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer", "string", "empty")
    if may_hold_text and column.dtype.kind == "O":
        return pa.array(column.map(str, na_action="ignore").astype(object), pa.string(), from_pandas=True)
    return pa.array(column, from_pandas=True)


def write_workbook(chunks: Iterable[pd.DataFrame], handle: IO[bytes], name: str) -> None:
    """`name` is the file's, for messages."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    workbook = Workbook(write_only=True)
    worksheet = workbook.create_sheet("data")

    def make_cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if isinstance(value, int) or (isinstance(value, dt.datetime) and value.tzinfo is None):
            return value
        # A float goes in as its own digits, since openpyxl would round it to 16.
        cell = WriteOnlyCell(worksheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        cell.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
        return cell

    row_count = 0
    try:
        for chunk in chunks:
            if not row_count:
                worksheet.append([make_cell(str(column)) for column in chunk.columns])
                row_count = 1
            row_count += len(chunk)
            if row_count > _WORKSHEET_ROWS:
                raise KmheError(f"{name}: a worksheet holds at most {_WORKSHEET_ROWS:,} rows. Write CSV or Parquet.")
            for row in chunk.itertuples(index=False, name=None):
                worksheet.append([make_cell(value) for value in row])
    except BaseException:
        worksheet.close()
        raise
    workbook.save(handle)
