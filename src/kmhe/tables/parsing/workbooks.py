"""Read an xlsx workbook as rows of text cells, so that it goes the same way as a text file."""

import datetime as dt
import logging
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from kmhe.errors import KmheError
from kmhe.tables.parsing.containers import File, check_packing
from kmhe.tables.parsing.row_kinds import Row
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import escape_formula, is_value

FLOAT_SUFFIX = "e0"  # keeps a stored 1.234 from being taken for a grouped thousand

log = logging.getLogger(__name__)


def workbook_rows(file: File) -> Iterator[Row]:
    import openpyxl

    try:
        _check_unpacked_size(file)
        with file.content.open("rb") as handle:
            with warnings.catch_warnings(action="ignore"):
                workbook = openpyxl.load_workbook(handle, read_only=True, data_only=True)
            worksheet = _choose_worksheet(file, workbook)
            yield from _worksheet_rows(file, worksheet)
    except (KmheError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook surfaces as almost any type of error
        raise KmheError(f"{file}: is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from None


def _worksheet_rows(file: File, worksheet: Any) -> Iterator[Row]:
    cell_count = 0
    for number, row in enumerate(worksheet.iter_rows(values_only=True), 1):
        cell_count += len(row)
        if number > SETTINGS.max_worksheet_rows or cell_count > SETTINGS.max_cells:
            raise KmheError(
                f"{file}: its sheet has more than {SETTINGS.max_worksheet_rows:,} rows or {SETTINGS.max_cells:,} "
                "cells, empty ones included. Save it as CSV."
            )
        if len(row) > SETTINGS.max_columns:  # one formatted cell at the far right makes a row that long
            filled_count = len(row) - row.count(None)
            if None not in row[:filled_count]:
                row = row[:filled_count]
        yield number, [_as_text(cell) for cell in row]


def _check_unpacked_size(file: File) -> None:
    with zipfile.ZipFile(file.content) as archive:
        members = archive.infolist()
    size = sum(member.file_size for member in members)
    limit = SETTINGS.max_workbook_bytes
    if size > limit:
        raise KmheError(f"{file}: unpacks to more than the limit of {limit / 2**30:g} GiB. Save it as CSV or Parquet.")
    check_packing(file, file.content.stat().st_size, size, "If it is one, save it as CSV")


def _choose_worksheet(file: File, workbook: Any) -> Any:
    """The first visible worksheet that has at least half as many rows of numbers as the fullest one."""
    worksheets = [worksheet for worksheet in workbook.worksheets if worksheet.sheet_state == "visible"]
    for worksheet in worksheets:
        worksheet.reset_dimensions()  # some programs declare a wrong size
    counts = [_count_rows_of_numbers(worksheet) for worksheet in worksheets]
    chosen = next(worksheet for worksheet, count in zip(worksheets, counts, strict=True) if 2 * count >= max(counts))
    if sum(map(bool, counts)) > 1:
        log.warning("%s: has several sheets with numbers; only '%s' was read.", file, chosen.title)
    return chosen


def _count_rows_of_numbers(worksheet: Any) -> int:
    count = 0
    for row in worksheet.iter_rows(max_row=SETTINGS.worksheet_sample_rows, values_only=True):
        if sum(is_value(_as_text(cell)) for cell in row) > 1:
            count += 1
    return count


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        digits = repr(cell)
        return digits if "e" in digits else digits + FLOAT_SUFFIX
    if isinstance(cell, dt.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, str):
        cell = cell[: SETTINGS.max_cell_characters]
    if isinstance(cell, str) and cell.startswith("'"):
        return escape_formula(cell)  # in a workbook the apostrophe is part of the text
    return "" if cell is None else str(cell)
