"""Checks on what a command is to write. They come before the work, which may take a while."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kmhe.errors import KmheError
from kmhe.tables.writing import PARQUET, SEPARATORS, check_apart


def check_model_path(out: str, inputs: Sequence[str]) -> None:
    check_apart(out, inputs)
    if out == "-" or Path(out).suffix.lower() in (*filter(None, SEPARATORS), *PARQUET, ".xlsx"):
        raise KmheError(f"{out}: --out names the model file to write, such as plant.kmhe.")
    _check_writable(Path(out))


def check_report_path(report: str | None, model: str, inputs: Sequence[str]) -> None:
    if report is None:
        return
    if Path(report).resolve() == Path(model).resolve():
        raise KmheError(f"{report}: would overwrite the model. Choose another path for --report.")
    check_apart(report, [model, *inputs])
    if Path(report).suffix.lower() not in (".html", ".htm"):
        raise KmheError(f"--report {report!r}: name a file that ends in .html, such as report.html.")
    _check_writable(Path(report))


def _check_writable(path: Path) -> None:
    folder = next(parent for parent in path.resolve().parents if parent.exists()) if not path.is_dir() else None
    if folder is None or (path.exists() and not path.is_file()) or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise KmheError(f"{path}: cannot be written. Name a file in a folder that you can write to.")


@contextmanager
def report_failures(outcome: str) -> Iterator[None]:
    """Whatever stops a report, the user has to learn that the work before it stands."""
    try:
        yield
    except Exception as error:
        raise KmheError(f"{outcome}: {error if isinstance(error, KmheError) else repr(error)}") from None
