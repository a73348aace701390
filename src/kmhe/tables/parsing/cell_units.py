"""Read cells that carry a unit, such as `32.57 L/min`, as numbers.

A column's unit is the one that the row of units gives, or else that of its first number. If that number has none, the
column has none. So later rows never change earlier ones. Every other cell is converted to the column's unit, and stays
text if it cannot be.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from kmhe.tables.long_tables import TAG, named_values
from kmhe.tables.names import is_time_name, words
from kmhe.tables.spelling import Quantity, Spelling, is_quantity, is_value, split_quantity
from kmhe.tables.unit_conversion import conversion

# These match the whole of a name's `words`.
_LABEL_NAME = re.compile(
    r"((sampl|measur|monitor)\w*|site|location|loc|point|station|outfall|stream|tank|reactor|basin|line|train|lane"
    r"|depth|position|\w*stelle|ort|lieu|batch|run|lot|charge|trial|tag|id|no|nr|number|name|code|type| )+"
)
_TEMPERATURE_NAME = re.compile(r".*(temp|kelvin).*|tt? ?\d*")
_CURRENT_NAME = re.compile(r".*(current|strom|\bamp).*")


class ColumnUnit:
    """The unit of one column, over all its chunks. `unit` is None as long as it has none.

    A column that `holds_signals`, as a long table's values do, has no one unit. Its cells are left as they are.
    """

    def __init__(self, name: str, stated: str | None, holds_signals: bool) -> None:
        self.unit = stated
        self._name = words(name)
        self._is_settled = stated is not None or holds_signals or is_time_name(name)

    def read(self, values: np.ndarray, spelling: Spelling) -> np.ndarray:
        """The column with numbers for its cells that carry a unit. `values` holds numbers, NaN and text."""
        if values.dtype.kind != "O":
            self._is_settled = self._is_settled or not np.isnan(values).all()
            return values
        if self._is_settled and self.unit is None:
            return values
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        if not self._is_settled:
            self._settle(distinct)
        if self.unit is None:
            return values
        converted = _convert(distinct, self.unit, spelling)
        has_only_numbers = all(isinstance(cell, float) for cell in converted)
        return (converted.astype(float) if has_only_numbers else converted)[codes]

    def _settle(self, cells: Iterable[object]) -> None:
        for cell in cells:
            if not isinstance(cell, str):
                self._is_settled = not pd.isna(cell)
            elif is_quantity(cell):
                quantity = split_quantity(cell)
                if quantity and not self._may_be_label(quantity):
                    self.unit = quantity.unit
                    self._is_settled = True
            else:
                self._is_settled = cell[:1].isdigit() and is_value(cell)
            if self._is_settled:
                return

    def _may_be_label(self, quantity: Quantity) -> bool:
        """Whether the cell may as well name something, as '3 A', '12h' and a sample's depth do."""
        if not quantity.unit.isalpha():
            return False
        if _LABEL_NAME.fullmatch(self._name):
            return True
        if _TEMPERATURE_NAME.fullmatch(self._name) or _CURRENT_NAME.fullmatch(self._name):
            return False
        if quantity.unit == "K":  # dashboards write 1.2 K for 1200
            return True
        is_letter = quantity.unit in ("A", "C", "F") and len(quantity.number) <= 2
        return quantity.number.isdigit() and (is_letter or not quantity.is_spaced)


def column_units(names: Sequence[str], stated: Sequence[str | None] = ()) -> list[ColumnUnit]:
    """One for each of a table's columns. `stated` are their units as far as they are known."""
    has_tags = any(TAG.fullmatch(words(name)) and words(name) not in ("", "id", "index") for name in names)
    shared = named_values(pd.DataFrame(columns=list(names))) if has_tags else []
    return [ColumnUnit(name, unit or None, name in shared) for name, unit in zip_longest(names, stated)]


def _convert(cells: np.ndarray, unit: str, spelling: Spelling) -> np.ndarray:
    places = []
    numbers = []
    conversions = []
    by_unit: dict[str, tuple[float, float] | None] = {}
    for place, cell in enumerate(cells):
        quantity = split_quantity(cell) if isinstance(cell, str) else None
        if quantity is None:
            continue
        if quantity.unit not in by_unit:
            by_unit[quantity.unit] = conversion(quantity.unit, unit)
        if found := by_unit[quantity.unit]:
            places.append(place)
            numbers.append(quantity.number)
            conversions.append(found)
    converted = cells.astype(object)
    for place, number, (factor, offset) in zip(places, spelling.parse(numbers).tolist(), conversions, strict=True):
        if not isinstance(number, str):
            converted[place] = np.nan if number in spelling.missing_codes else factor * number + offset
    return converted
