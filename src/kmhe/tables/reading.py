"""Read a table as people save it, and turn the columns that are used into numbers."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.containers import ZIP, File, files_in, unpacked
from kmhe.tables.headers import Heading, data_rows, find_heading
from kmhe.tables.names import folded, place_of, places, unknown
from kmhe.tables.sources import SPACES, Row, TextRows, workbook_rows
from kmhe.tables.spelling import MISSING_WORDS, Spelling, decimal_mark, is_ambiguous, is_stamp

MAX_BYTES = 2**33
MAX_COLUMNS = 5_000
MAX_CELLS = 200_000_000
CHUNK_CELLS = 400_000
TIME_NAME = re.compile(
    r"((sample|local|utc)[ _]?)?(date[ _/&-]*time|time[ _]?stamp|date|time"
    r"|datum|(uhr)?zeit|zeitstempel|fecha|hora|heure)"
    r"([ _](utc|local|s|sec|min|h|hours|d|days)| ?[\[(].*[\])])?"
)
_HEAD_ROWS = 120
_NO_VALUE = re.compile(r"\W*(nan|na|n/a|nat|null|none|n|inf)?\W*", re.I)


def read_table(path: str | os.PathLike[str], *, missing: Sequence[str] = ()) -> pd.DataFrame:
    """Read CSV, TSV, aligned text, xlsx or Parquet. `missing` lists more markers of a missing value, such as -200.

    Columns of numbers become floats. A cell that is neither a number nor missing stays text, and `numeric` refuses
    it if its column is used. `attrs` remembers the file and its line numbers, for messages.
    """
    return whole(read_chunks(path, missing=missing), str(path))


def whole(pieces: Iterable[pd.DataFrame], source: str) -> pd.DataFrame:
    chunks, cells = [], 0
    for chunk in pieces:
        chunks.append(chunk)
        cells += chunk.size
        if cells > MAX_CELLS and "lines" in chunk.attrs:
            raise KmheError(f"{source}: has more than {MAX_CELLS:,} cells, the limit for one table. Use a part of it.")
    if not cells:
        raise KmheError(f"{source}: has no rows of data.")
    if len(chunks) == 1:
        return chunks[0]
    frame = pd.concat(chunks)
    frame.attrs = {**chunks[0].attrs, "lines": "".join(chunk.attrs["lines"] for chunk in chunks)}
    return frame


def read_chunks(path: str | os.PathLike[str], *, missing: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
    with unreadable(path):
        first, *others = files_in(Path(path))
    if others:
        raise KmheError(f"{path}: holds {1 + len(others)} tables, where one is needed. Give that one's path.")
    return file_chunks(first, missing=missing)


def file_chunks(packed: File, *, missing: Sequence[str] = (), growing: bool = False) -> Iterator[pd.DataFrame]:
    """The table in pieces of bounded size.

    With `growing`, a last line with no line end may be half-written. If it has all its cells it comes as a last
    piece of its own, with `attrs["unfinished"]` set; otherwise it is left out.
    """
    with unreadable(packed), unpacked(packed, MAX_BYTES) as file:
        if file.start().startswith(b"PAR1"):
            yield from _parquet_chunks(file, Spelling(missing=missing))
        elif file.start().startswith(ZIP):
            yield from _row_chunks(file, workbook_rows(file), missing)
        else:
            yield from _row_chunks(file, TextRows(file, growing and not file.unpacked), missing)


@contextmanager
def unreadable(file: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise KmheError(f"{file}: cannot be read ({error.strerror or error}).") from None


def source_of(frame: pd.DataFrame) -> str:
    return str(frame.attrs.get("source", "The table"))


def where(frame: pd.DataFrame, position: int) -> str:
    """A row's place for a message: its line in the file if it came from one, else its number from 1."""
    label = frame.index[position]
    if frame.attrs.get("lines") and isinstance(label, int | np.integer):
        runs = [tuple(map(int, run.split(":"))) for run in frame.attrs["lines"].split()]
        row, line = max((run for run in runs if run[0] <= label), default=runs[0])
        return f"{source_of(frame)}, line {line + label - row} (data row {label + 1})"
    if "lines" in frame.attrs and isinstance(label, int | np.integer):
        return f"{source_of(frame)}, row {label + 1}"
    return f"{source_of(frame)}, row {position + 1}"


def labelled(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with text for column names, plain types for text, and the levels of a named index also as columns."""
    names = [" ".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in frame.columns]
    frame = frame.set_axis(names, axis=1)
    for level, name in reversed(list(enumerate(frame.index.names))):
        values = frame.index.get_level_values(level)
        if name is None and frame.index.nlevels > 1:
            name = "time" if values.dtype.kind == "M" else f"level {level}"
        if isinstance(name, str) and name not in frame:
            frame.insert(0, name, values)
    for at, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype | pd.ArrowDtype):
            column = frame.iloc[:, at]
            if dtype.kind not in "fiub":
                frame.isetitem(at, pd.Series(column.astype(object).where(column.notna()).tolist(), frame.index).array)
    return frame


def without_markers(frame: pd.DataFrame, missing: Sequence[str]) -> pd.DataFrame:
    """A caller's frame with NaN for the user's markers of a missing value, as a file's would have."""
    if missing:
        spelling, frame = Spelling(missing=missing), frame.copy()
        for at, (name, column) in enumerate(frame.items()):
            if column.dtype.kind in "fiuO" and not TIME_NAME.fullmatch(folded(name)):
                marked = pd.to_numeric(column, errors="coerce").isin(spelling.codes)
                if column.dtype.kind == "O":
                    marked |= column.map(folded).isin([folded(marker) for marker in missing])
                if marked.any():
                    frame.isetitem(at, column.mask(marked.to_numpy()).array)
    return frame


def numeric(frame: pd.DataFrame, names: Sequence[str]) -> Array:
    """The named columns as floats of shape (rows, names), NaN where missing. Refuses any other text."""
    available = list(frame.columns)
    if absent := [name for name in names if not places(name, available)]:
        raise unknown(absent, available, source_of(frame))
    values = np.empty((len(frame), len(names)))
    for at, name in enumerate(names):
        values[:, at] = _numbers(frame, place_of(name, available, source_of(frame)))
    values[np.isinf(values)] = np.nan
    return values


def _numbers(frame: pd.DataFrame, place: int) -> Array:
    column = frame.iloc[:, place]
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    cells = column.to_numpy(dtype=object, na_value=np.nan, copy=True) if column.dtype.kind == "O" else None
    cells = column.astype(str).to_numpy(dtype=object, copy=True) if cells is None else cells
    text = np.array([not isinstance(cell, Real) for cell in cells], dtype=bool)
    # Text from a text file has had its reading already, with the whole file as evidence.
    if not frame.attrs.get("lines"):
        words = [str(cell) for cell in cells[text]]
        cells[text] = Spelling(decimal_mark(words[:2000]) or ".").column(words)
    spelling = Spelling()
    for position in np.flatnonzero(text).tolist():
        if isinstance(cell := cells[position], str) and spelling.is_no_number(cell):
            cells[position] = np.nan
        elif not isinstance(cell, Real):
            advice = (
                "could have a decimal mark or a thousands mark. Save the table without thousands marks"
                if is_ambiguous(str(cell))
                else "is a limit, which only a state may have. Write the number that the instrument would give"
                if re.match(r"[<>] ?[\d.]", str(cell))
                else "is not a number. Correct it, or name it with --missing if it marks a missing value"
            )
            raise KmheError(f"{where(frame, position)}, column '{column.name}': {str(cell)[:60]!r} {advice}.")
    return cells.astype(float)


def _check_width(file: File, width: int) -> None:
    if width > MAX_COLUMNS:
        raise KmheError(f"{file}: has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Export only those needed.")


def _without_codes(values: np.ndarray, name: object, spelling: Spelling) -> np.ndarray:
    if not spelling.codes or TIME_NAME.fullmatch(folded(name)):  # --missing 0 does not mean the time 0
        return values
    return np.where(np.logical_or.reduce([values == code for code in spelling.codes]), np.nan, values)


def _column(cells: Sequence[str], name: object, spelling: Spelling) -> np.ndarray:
    """A column of a few words keeps those such as 'Bad', since it may hold marks of quality or names."""
    values = _without_codes(spelling.column(cells), name, spelling)
    if not (absent := pd.isna(values)).any():
        return values
    present = set(values[~absent][:5000].tolist())
    if len(present) <= 20 and all(isinstance(cell, str) and not is_stamp(cell) for cell in present):
        kept = {cell: cell.strip() for cell in set(cells) if cell.strip().casefold() in MISSING_WORDS}
        kept = {cell: word for cell, word in kept.items() if len(word) > 1 and not _NO_VALUE.fullmatch(word)}
        if kept:
            values = values.astype(object)
            values[absent] = [kept.get(cells[at], np.nan) for at in np.flatnonzero(absent).tolist()]
    return values


def _row_chunks(file: File, source: Iterable[Row], missing: Sequence[str]) -> Iterator[pd.DataFrame]:
    text = source if isinstance(source, TextRows) else None
    separator = text.separator if text else ""
    rows: Iterator[Row] = (
        row for row in source if row[1] and (row[1][0][:1].isalnum() or "".join(row[1]).strip().strip(",; \t"))
    )
    head = []
    for row in islice(rows, _HEAD_ROWS):
        _check_width(file, len(row[1]) if text else sum(map(bool, row[1])))
        head.append(row)
    if not head:
        return
    spelling = Spelling(missing=missing, commas_group=separator == ",")
    heading = find_heading(head, spelling)
    rows = chain(head, rows)
    if text and separator == SPACES and heading.header:
        heading, rows = _aligned(text, head, heading, rows, spelling)
    width = len(heading.names)
    if not width:
        raise KmheError(f"{file}: no table found in it. It needs columns of numbers.")
    short = "refuse" if separator == SPACES else "note" if text else "pad"
    rows = data_rows(_uncut(text, rows, width) if text else rows, heading, spelling, str(file), short)
    start, mark = 0, None
    while (block := list(islice(rows, max(1, CHUNK_CELLS // width)))) or not start:
        sample = block[:: max(1, len(block) * width // 5000)]
        mark = mark or decimal_mark(cell for _, cells in sample for cell in cells if text or not cell.endswith("e0"))
        commas = separator == ";" and any("," in cell and is_ambiguous(cell) for _, cells in sample for cell in cells)
        spelling.mark = mark or ("," if commas else ".")
        yield _frame(file, heading.names, block, start, spelling)
        start += len(block)
        if not block:
            break
    if text and len(cells := text.unfinished) == width:
        frame = _frame(file, heading.names, [(text.open_line, cells)], start, spelling)
        frame.attrs["unfinished"] = True
        yield frame


def _uncut(text: TextRows, rows: Iterator[Row], width: int) -> Iterator[Row]:
    for line, cells in rows:
        if line == text.open_line and len(cells) < width and cells[0][:1].isdigit():
            raise KmheError(f"{text.path}, line {line}: the file ends in the middle of a row. Complete or remove it.")
        yield line, cells


def _aligned(
    text: TextRows, head: list[Row], heading: Heading, rows: Iterator[Row], spelling: Spelling
) -> tuple[Heading, Iterator[Row]]:
    """Mend an aligned table whose names or time stamps contain a space."""
    sample = next((cells for line, cells in head if line >= heading.start), None)
    if sample is None or heading.header is None or len(sample) == len(heading.names):
        return heading, rows
    has_clock = len(sample) > 1 and is_stamp(sample[0]) and is_stamp(sample[1])
    for names in (heading.names, text.words_of(heading.header[0])):
        if len(names) == len(sample):
            return Heading(names, heading.header, heading.start), rows
        if has_clock and len(names) == len(sample) - 1:
            joined = ((line, [" ".join(cells[:2]), *cells[2:]]) for line, cells in rows)
            return Heading(names, heading.header, heading.start), joined
    return heading, rows


def _frame(file: File, names: list[str], block: list[Row], start: int, spelling: Spelling) -> pd.DataFrame:
    columns = zip(*(cells for _, cells in block), strict=True) if block else [()] * len(names)
    frame = pd.DataFrame(
        {at: _column(cells, names[at], spelling) for at, cells in enumerate(columns)},
        index=pd.RangeIndex(start, start + len(block)),
    ).set_axis(names, axis=1)
    lines = np.array([line for line, _ in block], dtype=int)
    runs = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
    # One string, since pandas copies attrs deeply at every operation.
    places_of_rows = "".join(f"{start + at}:{lines[at]} " for at in runs)
    frame.attrs = {"source": str(file), "lines": places_of_rows, "mark": spelling.mark}
    return frame


def _parquet_chunks(file: File, spelling: Spelling) -> Iterator[pd.DataFrame]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(file.content) as parquet:
            schema = parquet.schema_arrow
            _check_width(file, len(schema))
            batches = parquet.iter_batches(max(1, CHUNK_CELLS // max(1, len(schema))), use_threads=False)
            start = 0
            for batch in batches if parquet.metadata.num_rows else [schema.empty_table()]:
                frame = batch.to_pandas(ignore_metadata=True)
                frame.index = pd.RangeIndex(start, start + len(frame))
                if "__index_level_0__" in frame:  # how pandas stores an index with no name
                    index = frame.pop("__index_level_0__")
                    if index.dtype.kind == "M" and "time" not in frame:
                        frame.insert(0, "time", index)
                for at, (name, column) in enumerate(frame.items()):
                    if column.dtype.kind in "fiu" and spelling.codes:
                        frame.isetitem(at, _without_codes(column.to_numpy(), name, spelling))
                    elif pd.api.types.infer_dtype(column) == "string":
                        cells = column.fillna("").tolist()
                        spelling.mark = decimal_mark(cells[:2000]) or "."
                        frame.isetitem(at, _column(cells, name, spelling))
                frame.attrs = {"source": str(file), "lines": ""}
                yield frame
                start += len(frame)
    except pa.ArrowException as error:
        raise KmheError(f"{file}: is not a complete Parquet file ({error}). Write it again.") from None
