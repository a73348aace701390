"""Bring each signal's values to one unit: the model's, or in a fit the one that its first table mostly has.

A table gives a unit in a column beside the values, in its header or in the cells, and --unit goes before all three.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kmhe.arrays import Mask
from kmhe.errors import KmheError
from kmhe.tables.limits import LIMIT_NAME
from kmhe.tables.names import column_position, labels, normalize, positions_of, quote_names, words
from kmhe.tables.options import ReadingOptions
from kmhe.tables.settings import SETTINGS
from kmhe.tables.sheets import PLACE, Sheet
from kmhe.tables.spelling import Spelling, detect_decimal_mark
from kmhe.tables.unit_conversion import conversion

_UNIT_NAME = re.compile(r"(.* )?(units?|uom|einheit|unité)( code| of measure| abbreviation)?")
_NUMBER_IN_TEXT = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_NO_CHANGE = (1.0, 0.0)


class UnitConverter:
    """Converts the sheets of one call.

    Attributes:
        units: By signal, the unit that its values are in afterwards.
        overruled: By signal, what the tables call that unit, where --unit has called it otherwise.
    """

    def __init__(self, options: ReadingOptions, note: Callable[[str], None]) -> None:
        self.units = dict(options.units)
        self.overruled = dict(options.schema.overruled_units) if options.schema else {}
        self._learned = options.units
        self._declared = options.unit
        self._has_schema = options.schema is not None
        self._note = note
        self._set_aside: dict[tuple[str, str, str], int] = {}  # by source, signal and unit

    def convert(self, sheet: Sheet, states: Sequence[str]) -> Sheet:
        for name in sheet.signals:
            rows_by_unit = _rows_by_unit(sheet, name)
            if declared := self._declared_unit(name):
                if rows_by_unit and name not in self.units:
                    self.overruled[name] = next(iter(rows_by_unit))
                rows_by_unit = {declared: np.ones(len(sheet.frame), dtype=bool)}
            if rows_by_unit:
                sheet = self._convert_signal(sheet, name, rows_by_unit, is_state=bool(positions_of(name, states)))
        return sheet

    def finish(self) -> None:
        for (source, name, unit), count in self._set_aside.items():
            self._note(f"{source}: {count:,} value(s) were not used. {self._mismatch(name, unit)}")

    def _declared_unit(self, name: str) -> str | None:
        return next((unit for signal, unit in self._declared.items() if positions_of(signal, [name])), None)

    def _convert_signal(self, sheet: Sheet, name: str, rows_by_unit: dict[str, Mask], *, is_state: bool) -> Sheet:
        if self._has_schema:  # Where the model has no unit the first counts, so that no later row decides.
            frequent = {unit: rows for unit, rows in rows_by_unit.items() if rows.sum() >= SETTINGS.min_misread_cells}
            if frequent and name not in self._learned:
                _commonest(sheet, name, frequent)  # refuses a mix, since the model cannot say which unit is right
            target = self.units.setdefault(name, next(iter(rows_by_unit)))
        else:
            target = self.units.setdefault(name, _commonest(sheet, name, rows_by_unit))
        for unit, rows in rows_by_unit.items():
            is_overruled = not self._declared_unit(name) and unit == self.overruled.get(name)
            change = _NO_CHANGE if is_overruled else _find_conversion(unit, target)
            if change is None:
                sheet = self._leave_out(sheet, name, unit, rows, is_state=is_state)
            elif change != _NO_CHANGE:
                self._note(f"{sheet.source}: converted '{name}' from {unit} to {target}.")
                sheet = _rescale(sheet, name, rows, *change)
        return sheet

    def _leave_out(self, sheet: Sheet, name: str, unit: str, rows: Mask, *, is_state: bool) -> Sheet:
        """What becomes of values that cannot be converted. Without a schema they are used, with a note."""
        if not self._has_schema:
            earlier = self.units[name]
            self._note(f"{sheet.source}: has '{name}' in {unit}, but other values were in {earlier}. Convert them.")
            return sheet
        if not is_state and _unit_column(sheet) is None:  # no later row of this table will be any better
            raise KmheError(f"{sheet.source}: {self._mismatch(name, unit)}")
        key = (sheet.source, name, unit)
        self._set_aside[key] = self._set_aside.get(key, 0) + int(rows.sum())
        frame = sheet.frame.copy(deep=False)
        frame.isetitem(column_position(frame, name), sheet.column(name).mask(rows).array)
        return replace(sheet, frame=frame)

    def _mismatch(self, name: str, unit: str) -> str:
        target = self.units[name]
        if name not in self._learned:
            return f"'{name}' is in {unit}, and its first values in {target}. Convert them to one."
        return (
            f"'{name}' is in {unit}, and the model has it in {target}. Convert the values, "
            f"or if the two mean the same, pass --unit {f'{name}={target}'!r}."
        )


def unit_of(sheet: Sheet, name: str | None = None) -> str | None:
    """The unit that a table mostly gives for a signal, by default its first. Refuses a mix that cannot be converted."""
    name = name or sheet.signals[0]
    rows_by_unit = _rows_by_unit(sheet, name)
    return _commonest(sheet, name, rows_by_unit) if rows_by_unit else None


def _commonest(sheet: Sheet, name: str, rows_by_unit: dict[str, Mask]) -> str:
    commonest = max(rows_by_unit, key=lambda unit: rows_by_unit[unit].sum())
    if any(_find_conversion(unit, commonest) is None for unit in rows_by_unit):
        column = _unit_column(sheet)
        raise KmheError(
            f"{sheet.source}: '{name}' comes in several units, {quote_names(list(rows_by_unit))} (column '{column}'). "
            f"Convert its values to one, or choose one, as in --where {f'{column}={commonest}'!r}."
        )
    return commonest


def _find_conversion(source: str, target: str) -> tuple[float, float] | None:
    """Units that cannot be converted still count as the same if they differ only in case and spaces, as MG/L does."""
    is_same_spelling = normalize(source).replace(" ", "") == normalize(target).replace(" ", "")
    return conversion(source, target) or (_NO_CHANGE if is_same_spelling else None)


def _unit_column(sheet: Sheet) -> str | None:
    if len(sheet.signals) > 1:
        return None
    for name, column in sheet.frame.items():
        # A 'plant unit' is a place.
        if _UNIT_NAME.fullmatch(words(name)) and not PLACE.fullmatch(words(name)) and column.dtype.kind == "O":
            return str(name)
    return None


def _rows_by_unit(sheet: Sheet, name: str) -> dict[str, Mask]:
    """The rows with a value in each unit that the table gives, in the order in which the units first come."""
    values = sheet.column(name)
    if column := _unit_column(sheet):
        units = labels(sheet.column(column)).where(values.notna(), "")
        return {unit: (units == unit).to_numpy() for unit in units.unique() if unit}
    unit = sheet.frame.attrs.get("units", {}).get(values.name)
    return {unit: values.notna().to_numpy()} if unit else {}


def _rescale(sheet: Sheet, name: str, rows: Mask, factor: float, offset: float) -> Sheet:
    """Convert the signal's cells in these rows. A lab's limits of detection go with its values."""
    frame = sheet.frame.copy(deep=False)
    positions = [column_position(frame, name)]
    for position, column in enumerate(frame.columns):
        is_about_signal = len(sheet.signals) == 1 or words(column).startswith(words(name) + " ")
        if is_about_signal and LIMIT_NAME.fullmatch(words(column)) and position not in positions:
            positions.append(position)
    for position in positions:
        cells = frame.iloc[:, position]
        if cells.dtype.kind in "fiu":
            converted = cells.astype(float) * factor + offset
        else:
            cells = cells.astype(object)
            converted = cells.map(lambda cell: _convert_cell(cell, factor, offset), na_action="ignore")
        frame.isetitem(position, converted.where(rows, cells).array)
    return replace(sheet, frame=frame)


def _convert_cell(cell: object, factor: float, offset: float) -> object:
    """A number, or the number in a text such as <0.1."""
    if not isinstance(cell, str):
        return pd.to_numeric(cell, errors="coerce") * factor + offset

    def convert(match: re.Match[str]) -> str:
        (number,) = Spelling(detect_decimal_mark([match[0]]) or ".").parse([match[0]])
        # An exponent tells the decimal point from a thousands mark.
        return match[0] if isinstance(number, str) else f"{number * factor + offset:.10e}"

    return _NUMBER_IN_TEXT.sub(convert, cell, count=1)
