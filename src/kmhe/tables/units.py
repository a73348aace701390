"""A column of units beside a signal's values. Units are compared, and never converted."""

import re

from kmhe.errors import KmheError
from kmhe.tables.names import labels, normalize, quote_names, words
from kmhe.tables.sheets import PLACE, Sheet

_UNIT_NAME = re.compile(r"(.* )?(units?|uom|einheit|unité)( code| of measure| abbreviation)?")


def unit_of(sheet: Sheet) -> str | None:
    """The unit that a column gives for a sheet of one signal. Refuses a mix."""
    for name, column in sheet.frame.items():
        # A 'plant unit' is a place.
        if not _UNIT_NAME.fullmatch(words(name)) or PLACE.fullmatch(words(name)) or column.dtype.kind != "O":
            continue
        signal = sheet.signals[0]
        has_value = sheet.column(signal).notna().to_numpy()
        spellings = labels(column[has_value]).unique()
        units = list({normalize_unit(unit): unit for unit in spellings if unit}.values())
        if len(units) > 1:
            raise KmheError(
                f"{sheet.source}: '{signal}' comes in several units, {quote_names(units)} (column '{name}'). "
                "Convert its values to one."
            )
        return units[0] if units else None
    return None


def normalize_unit(unit: str) -> str:
    return normalize(unit).replace(" ", "").replace("μ", "u").replace("g/m3", "mg/l")
