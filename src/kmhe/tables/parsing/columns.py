"""What text files, workbooks and Parquet files share in making a frame's columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.tables.names import is_time_name
from kmhe.tables.parsing.cell_units import ColumnUnit
from kmhe.tables.parsing.containers import File
from kmhe.tables.settings import SETTINGS
from kmhe.tables.spelling import MISSING_WORDS, Spelling, is_stamp

_SAYS_NOTHING = re.compile(r"\W*(nan|na|n/a|nat|null|none|n|inf)?\W*", re.I)


def check_width(file: File, width: int) -> None:
    limit = SETTINGS.max_columns
    if width > limit:
        raise KmheError(f"{file}: has {width:,} columns, and the limit is {limit:,}. Export only those needed.")


def parse_column(cells: Sequence[str], name: object, spelling: Spelling, unit: ColumnUnit) -> np.ndarray:
    """Text cells as numbers, with NaN where they are missing.

    A column of only a few words may hold marks of quality or names, so there words such as 'Bad' stay text.
    """
    values = unit.read(mask_missing_codes(spelling.parse(cells), name, spelling), spelling)
    absent = pd.isna(values)
    if not absent.any() or not _holds_few_words(values[~absent]):
        return values
    status_words = {cell: cell.strip() for cell in set(cells) if _is_status_word(cell.strip())}
    if status_words:
        values = values.astype(object)
        values[absent] = [status_words.get(cells[row], np.nan) for row in np.flatnonzero(absent).tolist()]
    return values


def mask_missing_codes(values: np.ndarray, name: object, spelling: Spelling) -> np.ndarray:
    """Put NaN for the numbers that the user has named as markers of a missing value."""
    if not spelling.missing_codes or is_time_name(name):  # --missing 0 does not mean the time 0
        return values
    is_code = np.logical_or.reduce([values == code for code in spelling.missing_codes])
    return np.where(is_code, np.nan, values)


def _holds_few_words(values: np.ndarray) -> bool:
    distinct = set(values[: SETTINGS.label_sample_rows].tolist())
    if len(distinct) > SETTINGS.max_status_words:
        return False
    return all(isinstance(cell, str) and not is_stamp(cell) for cell in distinct)


def _is_status_word(text: str) -> bool:
    """Whether a marker of a missing value also says why it is missing, as 'Bad' does and 'NaN' does not."""
    return text.casefold() in MISSING_WORDS and len(text) > 1 and not _SAYS_NOTHING.fullmatch(text)
