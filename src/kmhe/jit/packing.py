"""Named tuples of arrays, handed to compiled code as one pointer.

Numba passes a tuple as all its numbers, seven or more for each array, at every call. That is slow to compile and slow
to call. Here they are written once into a *table* of 64-bit words:

    a number         one word
    an array         the address of its data, then one word for each axis's length
    a named tuple    the words of its fields, in order

Compiled code reads a field from the table where it names that field. The backends supply the code for that.
"""

import zlib
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.extending import NativeValue, models, register_model, unbox

Record = TypeVar("Record", bound=tuple)


class Field(NamedTuple):
    numba_type: types.Type
    offset: int  # words from the start of its table


class TableType(types.Type):
    """Numba's type for a packed tuple."""

    def __init__(self, tuple_name: str, fields: dict[str, Field]) -> None:
        self.fields = fields
        layout = [(name, field.numba_type.key, field.offset) for name, field in fields.items()]
        self._description = f"{tuple_name}{layout}"
        # Symbols in the machine code are named after their arguments' types, so each layout has its own name.
        super().__init__(f"{tuple_name}_{zlib.crc32(self._description.encode()):08x}")

    @property
    def key(self) -> str:
        """Numba hashes this all the time, and a string remembers its hash."""
        return self._description


class Packed(int):
    """The address of a table. It keeps the table alive, and the arrays that the table points to."""

    numba_type: TableType
    words: list[int]
    arrays: list[np.ndarray]

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise TypeError("an address cannot be copied")


def packed(value: Record) -> Record:
    """What stands for a named tuple of arrays, numbers and such tuples, as an argument of an entry.

    The arrays are shared. One that is not in C order is copied instead, so it must be a constant. A field may be
    packed already, which saves the time to do it again.
    """
    words: list[int] = []
    arrays: list[np.ndarray] = []
    numba_type = _write_tuple(value, words, arrays)
    table = np.array(words, np.int64)
    address = Packed(table.ctypes.data)
    address.numba_type = numba_type
    address.words = words
    address.arrays = [table, *arrays]
    return cast(Record, address)


def _write_tuple(value: Any, words: list[int], arrays: list[np.ndarray]) -> TableType:
    start = len(words)
    fields = []
    for name, item in zip(value._fields, value, strict=True):
        offset = len(words) - start
        fields.append((name, _write(item, words, arrays), offset))
    return _table_type(type(value).__name__, tuple(fields))


def _write(value: Any, words: list[int], arrays: list[np.ndarray]) -> types.Type:
    """Append the value to `words`, and any array that they point to to `arrays`. Returns the value's type."""
    if isinstance(value, np.ndarray):
        array = value if value.flags.c_contiguous and value.flags.aligned else value.copy(order="C")
        arrays.append(array)
        words += [array.ctypes.data, *array.shape]
        return _array_type(array.dtype, array.ndim)
    if isinstance(value, Packed):
        words += value.words
        arrays += value.arrays
        return value.numba_type
    if isinstance(value, bool | np.bool_):
        words.append(int(value))
        return types.boolean
    if isinstance(value, int | np.integer):
        words.append(int(value))
        return types.int64
    if isinstance(value, float | np.floating):
        words.append(int(np.float64(value).view(np.int64)))
        return types.float64
    return _write_tuple(value, words, arrays)


@cache
def _table_type(tuple_name: str, fields: tuple[tuple[str, types.Type, int], ...]) -> TableType:
    return TableType(tuple_name, {name: Field(numba_type, offset) for name, numba_type, offset in fields})


@cache
def _array_type(dtype: np.dtype, dimensions: int) -> types.Array:
    return types.Array(numba.from_dtype(dtype), dimensions, "C")


register_model(TableType)(models.OpaqueModel)


@unbox(TableType)
def _unbox(_: TableType, address: Any, call: Any) -> NativeValue:
    return NativeValue(call.pyapi.long_as_voidptr(address))
