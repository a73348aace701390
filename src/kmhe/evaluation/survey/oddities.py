"""What is worth a remark in one column: its unit and limits, and sparse or held values."""

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.held_values import real_values
from kmhe.records.sampling import looks_stored_on_change
from kmhe.tables.limits import values_and_sides
from kmhe.tables.sheets import Sheet
from kmhe.tables.units import unit_of

PAST_A_LIMIT = "past a limit"


def read_signal(sheet: Sheet, name: str) -> tuple[Array, list[str]]:
    """A column's values, and remarks on its cells. What would stop a fit becomes a remark here."""
    try:
        values, sides = values_and_sides(sheet.frame, name, alone=sheet.apart)
        unit = unit_of(sheet) if sheet.apart else None
    except KmheError as error:
        numbers = pd.to_numeric(sheet.column(name), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        message = str(error).removeprefix(sheet.source).lstrip(",: ")
        first_sentence = message.split(". ")[0]
        return numbers, [first_sentence]
    remarks = []
    if unit:
        remarks.append(f"in {unit}")
    if sides.any():
        remarks.append(f"{np.count_nonzero(sides):,} {PAST_A_LIMIT}")
    return values, remarks


def find_oddities(values: Array, times: Array, others: Array, is_scattered: bool) -> list[str]:
    """Remarks on a column's values, (rows,), in time order. `others` holds other columns, (rows, columns)."""
    rows = np.flatnonzero(~np.isnan(values))
    known = values[rows]
    if len(known) == 0:
        return ["empty"]
    if len(known) == 1:
        return []
    if known.min() == known.max():
        return ["constant"]

    remarks = []
    spacing = np.median(np.diff(rows))
    if spacing > 1 and not is_scattered:
        remarks.append(f"a value every {spacing:.0f} rows")
    if looks_stored_on_change(values):
        remarks.append("stored on change")
    is_real, kind = real_values(known, times[rows], others[rows], None)
    if kind == "coarse":
        remarks.append("mostly repeats")
    elif kind != "real":
        remarks.append(f"looks {kind} between {is_real.sum():,} values")
    return remarks
