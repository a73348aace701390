"""Read a file as a DataFrame, whole or in chunks."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.locations import Units
from kmhe.tables.parsing.chunks import text_chunks, workbook_chunks
from kmhe.tables.parsing.containers import File, find_files, translate_os_errors, unpack
from kmhe.tables.parsing.formats import PARQUET_SIGNATURE, ZIP_SIGNATURE
from kmhe.tables.parsing.parquet import parquet_chunks
from kmhe.tables.settings import SETTINGS

# Names of their own, so that a test can lower them.
MAX_BYTES = SETTINGS.max_file_bytes
MAX_CELLS = SETTINGS.max_cells
CHUNK_CELLS = SETTINGS.chunk_cells


def read_table(path: str | os.PathLike[str], *, missing: Sequence[str] = ()) -> pd.DataFrame:
    """Read CSV, TSV, aligned text, xlsx or Parquet. `missing` lists more markers of a missing value, such as -200.

    Columns of numbers become floats. A cell that is neither a number nor missing stays text, and `to_floats` refuses
    it if its column is used. `attrs` remembers the file, its lines and its units, as `locations` describes.
    """
    with translate_os_errors(path):
        files = find_files(Path(path))
    if len(files) > 1:
        raise KmheError(f"{path}: holds {len(files)} tables, where one is needed. Give that one's path.")
    return concat_chunks(read_chunks(files[0], missing=missing), str(path))


def read_chunks(
    packed: File, *, missing: Sequence[str] = (), growing: bool = False, decimal_mark: str | None = None
) -> Iterator[pd.DataFrame]:
    """The table in frames of bounded size. The content decides the format, not the suffix.

    With `growing`, a last line with no line end may be half-written. If it has all its cells it comes as a last
    chunk of its own, with `attrs["unfinished"]` set; otherwise it is left out. `decimal_mark` is the one to assume
    for cells such as 1,234, unless the first row with a mark shows the other.
    """
    with translate_os_errors(packed), unpack(packed, MAX_BYTES) as file:
        start = file.first_bytes()
        if start.startswith(PARQUET_SIGNATURE):
            yield from parquet_chunks(file, missing, CHUNK_CELLS, decimal_mark)
        elif start.startswith(ZIP_SIGNATURE):
            yield from workbook_chunks(file, missing, CHUNK_CELLS, growing, decimal_mark)
        else:
            yield from text_chunks(file, missing, CHUNK_CELLS, growing, decimal_mark)


def concat_chunks(chunks: Iterable[pd.DataFrame], source: str) -> pd.DataFrame:
    """The chunks of a table as one frame. Refuses an empty table, and a file with too many cells."""
    frames = []
    cells = 0
    for chunk in chunks:
        frames.append(chunk)
        cells += chunk.size
        if cells > MAX_CELLS and "lines" in chunk.attrs:
            raise KmheError(f"{source}: has more than {MAX_CELLS:,} cells, the limit for one table. Use a part of it.")
    if not cells:
        raise KmheError(f"{source}: has no rows of data.")
    if len(frames) == 1:
        return frames[0]
    whole = pd.concat(frames)
    lines = "".join(frame.attrs["lines"] for frame in frames)
    units = Units(item for frame in frames for item in frame.attrs.get("units", {}).items())
    whole.attrs = {**frames[-1].attrs, "lines": lines, "units": units}
    return whole
