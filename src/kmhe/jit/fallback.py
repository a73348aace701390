"""The backend that uses only numba's documented API, and so should work with any version.

It gives the same estimates as `overrides`, to rounding, but is slower to compile and to run. It is kept plain on
purpose: its only LLVM code is the arithmetic on an address in `_address`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic, overload, overload_attribute, register_jitable, typeof_impl

from kmhe.jit.arithmetic import ARITHMETIC
from kmhe.jit.packing import Field, Packed, TableType
from kmhe.jit.vectors import WIDTH, combine_rows

ENTRY_OPTIONS: dict[str, Any] = {}

_WORD_BYTES = 8


def register_helper(function: Callable[..., Any]) -> None:
    register_jitable(**ARITHMETIC)(function)


def enable_caching(entry: Any) -> None:
    entry.enable_caching()


def unchecked(entry: Any, arguments: tuple[object, ...]) -> Callable[..., Any]:
    """Numba has no documented way around the check."""
    return entry


@overload(combine_rows, jit_options=ARITHMETIC, strict=False)
def _combine_rows(rows: Any, factors: Any, out: Any, chosen: Any) -> Callable[..., None]:
    def combine(rows: np.ndarray, factors: np.ndarray, out: np.ndarray, chosen: np.ndarray | None) -> None:
        width = min(WIDTH, len(out))
        for j in range(width):
            out[j] = 0.0
        for term in range(len(factors) if chosen is None else len(chosen)):
            i = term if chosen is None else chosen[term]
            factor = factors[i]
            for j in range(width):
                out[j] += factor * rows[i, j]

    return combine


@typeof_impl.register(Packed)
def _type_of_packed(address: Packed, _: Any) -> TableType:
    _register_fields(address.numba_type)
    return address.numba_type


@cache
def _register_fields(table: TableType) -> None:
    """Numba learns of attributes one name at a time, so each is registered when a table that has it first turns up."""
    for name, field in table.fields.items():
        _register_attribute(name)
        if isinstance(field.numba_type, TableType):
            _register_fields(field.numba_type)


@cache
def _register_attribute(name: str) -> None:
    @overload_attribute(TableType, name)
    def _attribute(table):  # type: ignore[no-untyped-def]  # Numba wants the very signature of the reader.
        if name not in table.fields:
            return None
        reader = _reader(table.fields[name])
        reader.__qualname__ = f"read_{name}"  # or else two readers from the cache could have one symbol
        return reader


def _reader(field: Field) -> Callable[[Any], Any]:
    """A function for numba to compile, which reads this field from a table."""
    numba_type, offset = field
    if isinstance(numba_type, TableType):
        inner_table = _address(offset, numba_type)
        return lambda table: inner_table(table)
    if isinstance(numba_type, types.Array):
        data = _address(offset, types.CPointer(types.CPointer(numba_type.dtype)))
        shape = _address(offset + 1, types.CPointer(types.UniTuple(types.int64, numba_type.ndim)))
        return lambda table: carray(data(table)[0], shape(table)[0])
    if numba_type == types.boolean:
        word = _address(offset, types.CPointer(types.int64))
        return lambda table: word(table)[0] != 0
    number = _address(offset, types.CPointer(numba_type))
    return lambda table: number(table)[0]


@cache
def _address(offset: int, pointer_type: types.Type) -> Any:
    """A compiled function from a table to the address of its word at `offset`, as a `pointer_type`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        start = builder.ptrtoint(arguments[0], context.get_value_type(types.intp))
        address = builder.add(start, start.type(offset * _WORD_BYTES))
        return builder.inttoptr(address, context.get_value_type(pointer_type))

    @intrinsic
    def address_in(_: Any, table: TableType) -> Any:
        return pointer_type(table), generate

    return address_in
