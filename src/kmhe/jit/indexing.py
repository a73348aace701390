"""Short LLVM code for `a[i]`, `a[i, j]` and `a[i:j]` on arrays in C order, with numpy's meaning.

Numba's own serves every kind of array, and is several times as long. LLVM would shorten it to the same in the end, but
writing and shortening it took a quarter of the time to compile. Any other kind of index is left to numba.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.np.numpy_support import as_dtype

WORD = ir.IntType(64)


def array_value(context: Any, builder: ir.IRBuilder, kind: types.Array, data: ir.Value, shape: list[ir.Value]) -> Any:
    """An array in C order that owns nothing."""
    model, strides = context.data_model_manager[kind], [WORD(as_dtype(kind.dtype).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = model.get_value_type()(None)
    for name, value in {"data": data, "nitems": reduce(builder.mul, shape), "itemsize": strides[-1]}.items():
        array = builder.insert_value(array, value, model.get_field_position(name))
    for name, values in {"shape": shape, "strides": strides}.items():
        for axis, value in enumerate(values):
            array = builder.insert_value(array, value, [model.get_field_position(name), axis])
    return array


def _is_in_c_order(kind: types.Type) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C" and isinstance(kind.dtype, types.Number | types.Boolean)


def _is_whole(index: types.Type) -> bool:
    return index == types.int64 or (isinstance(index, types.UniTuple) and index.dtype == types.int64)


class _Lower(Lower):
    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        (kind, index_kind), found = signature.args, signature.return_type
        if not (_is_in_c_order(kind) and (_is_whole(index_kind) or index_kind == types.slice2_type)):
            return super().lower_getitem(resty, expr, value, index, signature)
        data, shape = (self._item if _is_whole(index_kind) else self._slice)(value, index, signature)
        if shape:
            result = array_value(self.context, self.builder, found, data, shape)
        else:
            result = self.context.unpack_value(self.builder, found, data)
        return self.context.cast(self.builder, result, found, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind, index_kind, _ = signature.args
        if not (_is_in_c_order(kind) and _is_whole(index_kind) and getattr(index_kind, "count", 1) == kind.ndim):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        data, _ = self._item(target_var, index_var, signature)
        return self.context.pack_value(self.builder, kind.dtype, self._value(value_var, kind.dtype), data)

    def _value(self, variable: Any, kind: types.Type) -> ir.Value:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _parts(self, variable: Any, kind: types.Array) -> tuple[ir.Value, list[ir.Value]]:
        """An array's data and shape."""
        array, position = self._value(variable, kind), self.context.data_model_manager[kind].get_field_position
        shape = [self.builder.extract_value(array, [position("shape"), axis]) for axis in range(kind.ndim)]
        return self.builder.extract_value(array, position("data")), shape

    def _from_start(self, index: ir.Value, length: ir.Value) -> ir.Value:
        """A negative index counts from the end."""
        builder = self.builder
        return builder.select(builder.icmp_signed("<", index, WORD(0)), builder.add(index, length), index)

    def _item(self, array: Any, index: Any, signature: Any) -> tuple[ir.Value, list[ir.Value]]:
        """Where an item or a row starts, and its shape."""
        builder, (kind, index_kind) = self.builder, signature.args[:2]
        (data, shape), given = self._parts(array, kind), self._value(index, index_kind)
        is_single = index_kind == types.int64
        for i in [given] if is_single else [builder.extract_value(given, axis) for axis in range(index_kind.count)]:
            length, *shape = shape
            data = builder.gep(data, [reduce(builder.mul, shape, self._from_start(i, length))])
        return data, shape

    def _slice(self, array: Any, index: Any, signature: Any) -> tuple[ir.Value, list[ir.Value]]:
        builder, (kind, index_kind) = self.builder, signature.args
        (data, (length, *rest)), given = self._parts(array, kind), self._value(index, index_kind)

        def end(name: str, least: ir.Value) -> ir.Value:
            at = self._from_start(self.context.data_model_manager[index_kind].get(builder, given, name), length)
            at = builder.select(builder.icmp_signed("<", at, least), least, at)
            return builder.select(builder.icmp_signed(">", at, length), length, at)

        start = end("start", WORD(0))
        return builder.gep(data, [reduce(builder.mul, rest, start)]), [builder.sub(end("stop", start), start), *rest]


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortIndexing(NativeLowering):
    """Takes the place of numba's pass that writes LLVM code. Only for code that counts no references."""

    _name = "short_indexing"
    lowering_class = _Lower
