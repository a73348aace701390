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
    """A pandas Series with names counts as a mapping, since its order may differ from the model's."""
    if isinstance(values, Mapping):
        return True
    return hasattr(values, "keys") and any(isinstance(key, str) for key in values.keys())  # noqa: SIM118


def _as_floats(values: Any) -> Array:
    """With NaN for None, for a masked entry and for pandas' own missing values."""
    if isinstance(values, np.ma.MaskedArray):
        return np.atleast_1d(np.ma.filled(values.astype(float), np.nan))
    if isinstance(values, list | tuple):
        values = [math.nan if value is np.ma.masked else value for value in values]
    try:
        return np.array(values, dtype=float, ndmin=1)
    except TypeError:
        pandas = sys.modules.get("pandas")  # If nobody has imported it, no value can be pd.NA.
        if pandas is None:
            raise
        cells = np.array(values, dtype=object, ndmin=1)
        return np.where(pandas.isna(cells), np.nan, cells).astype(float)


def as_vector(values: Any, names: tuple[str, ...], argument: str) -> Array:
    """One float for each name, from a mapping or a sequence. `argument` is what an error calls the values."""
    if _has_names(values):
        absent = [name for name in names if name not in values]
        if absent:
            raise KmheError(f"{argument} has no value for {', '.join(absent)}. Give one, or NaN if it is missing.")
        values = [values[name] for name in names]
    try:
        numbers = _as_floats(values)
    except (TypeError, ValueError) as error:
        raise KmheError(f"{argument} must hold numbers ({error}). Give NaN for a missing value.") from None
    if numbers.shape != (len(names),):
        raise KmheError(f"{argument} has the shape {numbers.shape}; it needs {len(names)} values: {', '.join(names)}.")
    return numbers


def as_partial_vector(values: Any, names: tuple[str, ...], argument: str) -> Array:
    """Like `as_vector`, but a mapping may leave names out, and may hold no others."""
    if not _has_names(values):
        return as_vector(values, names, argument)
    given = dict(values)
    unknown = [str(name) for name in given if name not in names]
    if unknown:
        raise KmheError(f"{argument} names {', '.join(unknown)}, but the model's states are {', '.join(names)}.")
    return as_vector(dict.fromkeys(names) | given, names, argument)
