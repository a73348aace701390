"""One row of a user's values, as an array in the model's order."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kmhe.arrays import Array
from kmhe.errors import KmheError

Values = ArrayLike | Mapping[str, float | None]


def _has_names(values: Any) -> bool:
    """A pandas Series with names is a mapping too, and its order may differ from the model's."""
    return isinstance(values, Mapping) or any(isinstance(key, str) for key in getattr(values, "keys", tuple)())


def _numbers(values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan).reshape(-1 if values.ndim < 2 else values.shape)
    if isinstance(values, list | tuple):
        values = [math.nan if value is np.ma.masked else value for value in values]
    try:
        return np.array(values, dtype=float, ndmin=1)
    except TypeError:
        if "pandas" not in sys.modules:
            raise
        cells = np.array(values, dtype=object, ndmin=1)
        return np.where(sys.modules["pandas"].isna(cells), np.nan, cells).astype(float)


def vector(values: Any, names: tuple[str, ...], argument: str) -> Array:
    if _has_names(values):
        absent = [name for name in names if name not in values]
        if absent:
            raise KmheError(f"{argument} has no value for {', '.join(absent)}. Give one, or NaN if it is missing.")
        values = [values[name] for name in names]
    try:
        numbers = _numbers(values)
    except (TypeError, ValueError) as error:
        raise KmheError(f"{argument} must hold numbers ({error}). Give NaN for a missing value.") from None
    if numbers.shape != (len(names),):
        raise KmheError(f"{argument} has the shape {numbers.shape}; it needs {len(names)} values: {', '.join(names)}.")
    return numbers


def some_of(values: Any, names: tuple[str, ...], argument: str) -> Array:
    """Like `vector`, but a mapping may leave names out, and may hold no others."""
    if not _has_names(values):
        return vector(values, names, argument)
    if unknown := [str(name) for name in dict(values) if name not in names]:
        raise KmheError(f"{argument} names {', '.join(unknown)}, but the model's states are {', '.join(names)}.")
    return vector(dict.fromkeys(names) | dict(values), names, argument)
