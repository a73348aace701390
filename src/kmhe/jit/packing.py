"""Named tuples of arrays, handed to compiled code as one pointer.

Numba passes a tuple as all its numbers, seven or more for each array, at every call. That is slow to compile and slow
to call. Here they are written once into a table, and compiled code reads a field from it where it names that field.
"""

from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from kmhe.jit.indexing import WORD, array_value

_SCALARS = ((bool | np.bool_, types.boolean), (int | np.integer, types.int64), (float | np.floating, types.float64))

Record = TypeVar("Record", bound=tuple)
Fields = tuple[tuple[str, types.Type, int], ...]  # name, type, and the first word in the table


class _Table(types.Type):
    def __init__(self, name: str, fields: Fields) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> tuple[str, Fields]:
        return self.name, self.fields


_table_type = cache(_Table)
_array_type = cache(lambda dtype, dimensions: types.Array(numba.from_dtype(dtype), dimensions, "C"))


class _Packed(int):
    """The address of a table. It keeps the table alive, and the arrays that this points to."""

    kind: types.Type
    arrays: list[np.ndarray]

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise TypeError("an address cannot be copied")


def _write(value: Any, words: list[int], arrays: list[np.ndarray]) -> types.Type:
    """Append the value to a table's words. An array takes its address and its shape."""
    if isinstance(value, np.ndarray):
        arrays.append(array := np.require(value, requirements=["C", "A"]))
        words += [array.ctypes.data, *array.shape]
        return _array_type(array.dtype, array.ndim)
    for kind, scalar in _SCALARS:
        if isinstance(value, kind):
            words.append(int(np.float64(value).view(np.int64) if scalar is types.float64 else value))
            return scalar
    start, fields = len(words), []
    for name, field in value._asdict().items():
        first = len(words) - start
        fields.append((name, _write(field, words, arrays), first))
    return _table_type(type(value).__name__, tuple(fields))


def packed(value: Record) -> Record:
    """What stands for a named tuple of arrays, numbers and such tuples, as an argument of a compiled function.

    The arrays are shared, but for one that is not in C order: that is copied, so it must be a constant.
    """
    words: list[int] = []
    arrays: list[np.ndarray] = []
    kind, table = _write(value, words, arrays), np.array(words, np.int64)
    address = _Packed(table.ctypes.data)
    address.kind, address.arrays = kind, [table, *arrays]
    return cast(Record, address)


register_model(_Table)(models.OpaqueModel)
typeof_impl.register(_Packed)(lambda address, _: address.kind)


@unbox(_Table)
def _unbox(_: _Table, address: Any, call: Any) -> NativeValue:
    return NativeValue(call.pyapi.long_as_voidptr(address))


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Table

    def generic_resolve(self, table: _Table, name: str) -> types.Type | None:  # type: ignore[override]
        return next((kind for field, kind, _ in table.fields if field == name), None)


@lower_getattr_generic(_Table)
def _read_field(context: Any, builder: Any, table: _Table, pointer: Any, name: str) -> Any:
    kind, first = next((kind, first) for field, kind, first in table.fields if field == name)
    words = builder.bitcast(pointer, WORD.as_pointer())

    def read(offset: int, form: ir.Type = WORD) -> Any:
        value = builder.load(builder.bitcast(builder.gep(words, [WORD(first + offset)]), form.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so it may leave a loop
        return value

    if isinstance(kind, _Table):
        return builder.bitcast(builder.gep(words, [WORD(first)]), pointer.type)
    if kind == types.boolean:
        return builder.icmp_signed("!=", read(0), WORD(0))
    if not isinstance(kind, types.Array):
        return read(0, context.get_value_type(kind))
    data = read(0, context.get_data_type(kind.dtype).as_pointer())
    return array_value(context, builder, kind, data, [read(1 + axis) for axis in range(kind.ndim)])
