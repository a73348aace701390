"""Checks on what a command is to write. They come before the work, which may take a while."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kmhe.errors import KmheError
from kmhe.tables.writing import PARQUET, SEPARATORS, check_not_an_input


def check_model_path(out: str, inputs: Sequence[str]) -> None:
    check_not_an_input(out, inputs)
    table_suffixes = {*SEPARATORS, *PARQUET, ".xlsx"} - {""}
    if out == "-" or Path(out).suffix.lower() in table_suffixes:
        raise KmheError(f"{out}: --out names the model file to write, such as plant.kmhe.")
    _check_writable(Path(out))


def check_report_path(report: str | None, model: str, inputs: Sequence[str]) -> None:
    if report is None:
        return
    if Path(report).resolve() == Path(model).resolve():
        raise KmheError(f"{report}: would overwrite the model. Choose another path for --report.")
    check_not_an_input(report, [model, *inputs])
    if Path(report).suffix.lower() not in (".html", ".htm"):
        raise KmheError(f"--report {report!r}: name a file that ends in .html, such as report.html.")
    _check_writable(Path(report))


def _check_writable(path: Path) -> None:
    if not _is_writable(path):
        raise KmheError(f"{path}: cannot be written. Name a file in a folder that you can write to.")


def _is_writable(path: Path) -> bool:
    if path.exists() and not path.is_file():
        return False
    folder = next(parent for parent in path.resolve().parents if parent.exists())  # missing folders will be made
    return folder.is_dir() and os.access(folder, os.W_OK)


@contextmanager
def explain_report_failure(outcome: str) -> Iterator[None]:
    """Turn any error into a KmheError that begins with `outcome`, which tells the user what has been saved."""
    try:
        yield
    except Exception as error:
        reason = str(error) if isinstance(error, KmheError) else repr(error)
        raise KmheError(f"{outcome}: {reason}") from None
