"""Bring a column's earlier values to the scale that it ends with, so that the fit is of the plant as it is now."""

from typing import NamedTuple

from kmhe.arrays import Array
from kmhe.fitting.cleaning.screening.worksheet import Column


class Conversion(NamedTuple):
    """Each of a column's values before the one at `position` becomes gain·value + offset."""

    position: int
    gain: float
    offset: float


def convert(column: Column, conversions: list[Conversion]) -> Array:
    """(values,) The conversions are in time order."""
    converted = column.values.copy()
    for position, gain, offset in conversions:
        converted[:position] = gain * converted[:position] + offset
    return converted
