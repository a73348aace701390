"""Write tables. Names and text stay text: a spreadsheet never takes them for a formula."""

import datetime as dt
import math
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

import pandas as pd

from kmhe.errors import KmheError
from kmhe.files import atomic_path
from kmhe.tables.spelling import escape_formula

Target = str | os.PathLike[str]

SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t", "": ","}
PARQUET = (".parquet", ".pq")
_SHEET_ROWS = 1_048_576
_BLOCK_CELLS = 400_000


def suffix_of(path: Target) -> str:
    """The suffix that sets the format. Call it early to refuse a bad path before any long work."""
    file = Path(path)
    suffix = file.suffix.lower()
    if suffix not in (*SEPARATORS, *PARQUET, ".xlsx"):
        raise KmheError(f"{path}: cannot write '{suffix}' files. End the name in .csv, .tsv, .xlsx or .parquet.")
    if str(path) != "-" and file.exists() and not file.is_file():
        raise KmheError(f"{path}: is not a regular file. Name a file, or - for standard output.")
    return suffix


def check_apart(out: Target, inputs: Iterable[Target | None]) -> None:
    """Refuse an output that is one of the inputs, under whatever name."""
    target = Path(out)
    for path in (Path(path) for path in inputs if path is not None and str(out) != "-"):
        if path.is_dir() and target.resolve().parent == path.resolve():
            raise KmheError(
                f"{out}: lies in the input folder {path}, where it would be read as a table. Choose another path."
            )
        if target.resolve() == path.resolve() or (target.exists() and path.exists() and target.samefile(path)):
            raise KmheError(f"{out}: would overwrite the input {path}. Choose another path.")


def write_table(frame: pd.DataFrame, path: Target) -> None:
    """Write the columns, not the index, as CSV, TSV, xlsx or Parquet by suffix, or as CSV to standard output for -."""
    write_chunks([frame], path)


def write_chunks(chunks: Iterable[pd.DataFrame], path: Target) -> None:
    """Like `write_table`, for one or more pieces with the same columns."""
    suffix_of(path)
    if str(path) == "-":
        sys.stdout.writelines(_text_blocks(chunks, ",", header=True))
        sys.stdout.flush()
        return
    with atomic_path(path) as scratch, scratch.open("wb") as handle:
        write_to(handle, chunks, path)


def write_to(handle: IO[bytes], chunks: Iterable[pd.DataFrame], path: Target, *, extend: bool = False) -> None:
    """Write what `path` should hold to `handle`. With `extend`, the rows that `path` has now come first."""
    suffix = suffix_of(path)
    if suffix in PARQUET:
        _write_parquet(chunks, handle, path if extend else None)
    elif suffix == ".xlsx":
        earlier = [pd.read_excel(Path(path), dtype=object, keep_default_na=False, na_values=[""])] if extend else []
        _write_workbook(chain(earlier, chunks), handle, path)
    else:
        if extend:
            with Path(path).open("rb") as old:
                shutil.copyfileobj(old, handle)
        handle.writelines(block.encode() for block in _text_blocks(chunks, SEPARATORS[suffix], header=not extend))


def _text_blocks(chunks: Iterable[pd.DataFrame], separator: str, header: bool) -> Iterator[str]:
    import pyarrow as pa
    import pyarrow.compute as pc

    def quoted(cell: object) -> str:
        text = escape_formula(cell) if isinstance(cell, str) else str(cell)
        # Semicolons too: a spreadsheet set up for them would otherwise start a new cell there.
        special = separator in text or ";" in text or '"' in text or "\n" in text or "\r" in text
        return '"' + text.replace('"', '""') + '"' if special else text

    def spelled(column: pd.Series) -> Any:
        if column.dtype.kind in "fiu":  # Arrow writes the shortest digits that read back exactly, and fast
            return pc.cast(pa.array(column, from_pandas=True), pa.string()).fill_null("")
        codes, distinct = pd.factorize(column)
        return pa.array([*map(quoted, distinct), ""], pa.string()).take(codes % (len(distinct) + 1))

    for chunk in chunks:
        if header:
            yield separator.join(quoted(str(name)) for name in chunk.columns) + "\n"
            header = False
        size = max(1, _BLOCK_CELLS // max(1, chunk.shape[1]))
        for start in range(0, len(chunk), size):
            columns = [spelled(column) for _, column in chunk.iloc[start : start + size].items()]
            yield "\n".join(pc.binary_join_element_wise(*columns, separator).to_pylist()) + "\n"


def _write_parquet(chunks: Iterable[pd.DataFrame], handle: IO[bytes], earlier: Target | None) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def stored(column: pd.Series) -> Any:
        mixed = pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer", "string", "empty")
        if mixed and column.dtype.kind == "O":
            return pa.array(column.map(str, na_action="ignore").astype(object), pa.string(), from_pandas=True)
        return pa.array(column, from_pandas=True)

    def pieces() -> Iterator[Any]:
        if earlier is not None:
            with pq.ParquetFile(earlier) as old:
                yield from (pa.table(batch) for batch in old.iter_batches())
        for chunk in chunks:
            yield pa.table([stored(column) for _, column in chunk.items()], list(map(str, chunk)))

    tables = pieces()
    first = next(tables)
    with pq.ParquetWriter(handle, first.schema) as writer:
        for table in chain([first], tables):
            try:
                writer.write_table(table.rename_columns(first.column_names).cast(first.schema))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                raise KmheError("A column changes its type part-way, which Parquet cannot hold. Write CSV.") from None


def _write_workbook(chunks: Iterable[pd.DataFrame], handle: IO[bytes], path: Target) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def stored(value: Any) -> Any:
        if pd.isna(value):
            return None
        if isinstance(value, int) or (isinstance(value, dt.datetime) and value.tzinfo is None):
            return value
        # A float goes in as its own digits, since openpyxl would round it to 16.
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        cell.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"
        return cell

    rows = 0
    try:
        for chunk in chunks:
            if not rows:
                sheet.append([stored(str(name)) for name in chunk.columns])
            rows += len(chunk) + (not rows)
            if rows > _SHEET_ROWS:
                raise KmheError(f"{path}: a worksheet holds at most {_SHEET_ROWS:,} rows. Write CSV or Parquet.")
            for row in chunk.itertuples(index=False, name=None):
                sheet.append([stored(value) for value in row])
    except BaseException:
        sheet.close()
        raise
    book.save(handle)
