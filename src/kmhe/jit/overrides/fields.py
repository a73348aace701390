"""Read a field of a packed tuple where compiled code names it. `kmhe.jit.packing` describes the table."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, typeof_impl

from kmhe.jit.overrides.indexing import WORD, array_value
from kmhe.jit.packing import Packed, TableType


@typeof_impl.register(Packed)
def _type_of_packed(address: Packed, _: Any) -> TableType:
    return address.numba_type


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = TableType

    def generic_resolve(self, table: TableType, name: str) -> types.Type | None:  # type: ignore[override]
        return table.fields[name].numba_type if name in table.fields else None


@lower_getattr_generic(TableType)
def _read_field(context: Any, builder: ir.IRBuilder, table: TableType, pointer: ir.Value, name: str) -> ir.Value:
    numba_type, offset = table.fields[name]
    words = builder.bitcast(pointer, WORD.as_pointer())

    def read(word: int, llvm_type: ir.Type = WORD) -> ir.Value:
        address = builder.gep(words, [WORD(offset + word)])
        value = builder.load(builder.bitcast(address, llvm_type.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that it may move out of a loop
        return value

    if isinstance(numba_type, TableType):
        return builder.bitcast(builder.gep(words, [WORD(offset)]), pointer.type)
    if isinstance(numba_type, types.Array):
        data = read(0, context.get_data_type(numba_type.dtype).as_pointer())
        shape = [read(1 + axis) for axis in range(numba_type.ndim)]
        return array_value(context, builder, numba_type, data, shape)
    if numba_type == types.boolean:
        return builder.icmp_signed("!=", read(0), WORD(0))
    return read(0, context.get_value_type(numba_type))
