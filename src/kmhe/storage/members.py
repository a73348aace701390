"""Objects as the arrays of an archive, under keys that tables state, and checked as they are read."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

ANY = "any"  # in a shape: an axis of any length


class Member(NamedTuple):
    """One array of an archive."""

    key: str
    field: str  # of the object that it belongs to
    shape: tuple[int | str, ...] | None  # numbers, and names of sizes; None if the object checks the array itself
    dtype: type = np.float64  # once read


Table = Sequence[Member]


def to_arrays(table: Table, owner: object) -> dict[str, np.ndarray]:
    """The owner's fields by key, in the table's order. A field that is None is not stored."""
    values = {member.key: getattr(owner, member.field) for member in table}
    return {key: np.asarray(value) for key, value in values.items() if value is not None}


class ArrayReader:
    """Raises KeyError for a missing array, and ValueError for one of the wrong shape or type, or with NaN in it."""

    def __init__(self, arrays: Mapping[str, np.ndarray], sizes: Mapping[str, int]) -> None:
        self._arrays = arrays
        self.sizes = sizes

    def with_sizes(self, **sizes: int) -> "ArrayReader":
        return ArrayReader(self._arrays, {**self.sizes, **sizes})

    def has(self, table: Table) -> bool:
        return any(member.key in self._arrays for member in table)

    def length(self, key: str) -> int:
        return len(self._arrays[key])

    def fields(self, table: Table) -> dict[str, Any]:
        """The owner's keyword arguments."""
        return {member.field: self.read(member) for member in table}

    def read(self, member: Member) -> Any:
        """An array in C order, or a number if the shape is ()."""
        stored = self._arrays[member.key]
        if stored.dtype.kind not in ("iu" if np.issubdtype(member.dtype, np.integer) else "fiub"):
            raise ValueError(f"its array {member.key} has the wrong type")
        if member.shape is not None and (not self._fits(stored, member.shape) or np.isnan(stored).any()):
            raise ValueError(f"its array {member.key} has the wrong shape or holds NaN")
        array: np.ndarray = np.array(stored, member.dtype, order="C")
        return array.item() if member.shape == () else array

    def _fits(self, array: np.ndarray, shape: tuple[int | str, ...]) -> bool:
        if array.ndim != len(shape):
            return False
        for length, size in zip(array.shape, shape, strict=True):
            if size == ANY:
                continue
            expected = self.sizes[size] if isinstance(size, str) else size
            if length != expected:
                return False
        return True
