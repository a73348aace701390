"""Write a table to a file or to standard output, in the format that the path's suffix names."""

import os
import shutil
import sys
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import IO

import pandas as pd

from kmhe.errors import KmheError
from kmhe.files import atomic_path
from kmhe.tables.encoders import text_blocks, write_parquet, write_workbook

Target = str | os.PathLike[str]

SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".txt": "\t", "": ","}
PARQUET = (".parquet", ".pq")


def output_suffix(path: Target) -> str:
    """The suffix that sets the format. Call it early to refuse a bad path before any long work."""
    file = Path(path)
    suffix = file.suffix.lower()
    if suffix not in (*SEPARATORS, *PARQUET, ".xlsx"):
        raise KmheError(f"{path}: cannot write '{suffix}' files. End the name in .csv, .tsv, .xlsx or .parquet.")
    if str(path) != "-" and file.exists() and not file.is_file():
        raise KmheError(f"{path}: is not a regular file. Name a file, or - for standard output.")
    return suffix


def check_not_an_input(out: Target, inputs: Iterable[Target | None]) -> None:
    """Refuse an output that is one of the inputs, under whatever name."""
    if str(out) == "-":
        return
    target = Path(out)
    for path in [Path(given) for given in inputs if given is not None]:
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
    """Like `write_table`, for one or more chunks with the same columns."""
    output_suffix(path)
    if str(path) == "-":
        sys.stdout.writelines(text_blocks(chunks, ",", header=True))
        sys.stdout.flush()
        return
    with atomic_path(path) as scratch, scratch.open("wb") as handle:
        write_to(handle, chunks, path)


def write_to(handle: IO[bytes], chunks: Iterable[pd.DataFrame], path: Target, *, extend: bool = False) -> None:
    """Write what `path` should hold to `handle`. With `extend`, the rows that `path` has now come first."""
    suffix = output_suffix(path)
    if suffix in PARQUET:
        write_parquet(chunks, handle, Path(path) if extend else None)
    elif suffix == ".xlsx":
        if extend:
            earlier = pd.read_excel(Path(path), dtype=object, keep_default_na=False, na_values=[""])
            chunks = chain([earlier], chunks)
        write_workbook(chunks, handle, str(path))
    else:
        if extend:
            with Path(path).open("rb") as old:
                shutil.copyfileobj(old, handle)
        handle.writelines(block.encode() for block in text_blocks(chunks, SEPARATORS[suffix], header=not extend))
