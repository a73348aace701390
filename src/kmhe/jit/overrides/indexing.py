"""Short LLVM code for `a[i]`, `a[i, j]` and `a[i:j]` on arrays in C order, with numpy's meaning.

Numba's own serves every kind of array, and is several times as long. LLVM would shorten it to the same in the end, but
writing and shortening it took a quarter of the time to compile. Any other kind of index is left to numba.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.lowering import Lower
from numba.np.numpy_support import as_dtype

WORD = ir.IntType(64)


def array_value(
    context: Any, builder: ir.IRBuilder, array_type: types.Array, data: ir.Value, shape: list[ir.Value]
) -> ir.Value:
    """Numba's structure for an array in C order that does not own its data."""
    strides = [WORD(as_dtype(array_type.dtype).itemsize)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    model = context.data_model_manager[array_type]
    array = model.get_value_type()(None)
    for name, value in {"data": data, "nitems": reduce(builder.mul, shape), "itemsize": strides[-1]}.items():
        array = builder.insert_value(array, value, model.get_field_position(name))
    for name, values in {"shape": shape, "strides": strides}.items():
        for axis, value in enumerate(values):
            array = builder.insert_value(array, value, [model.get_field_position(name), axis])
    return array


def is_c_array(numba_type: types.Type) -> bool:
    if not isinstance(numba_type, types.Array):
        return False
    return numba_type.layout == "C" and isinstance(numba_type.dtype, types.Number | types.Boolean)


def _integer_count(index_type: types.Type) -> int:
    """1 for `a[i]`, 2 for `a[i, j]` and so on; 0 for an index that is not made of integers."""
    if isinstance(index_type, types.UniTuple) and index_type.dtype == types.int64:
        return index_type.count
    return 1 if index_type == types.int64 else 0


class IndexingLower(Lower):
    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        array_type, index_type = signature.args
        if is_c_array(array_type) and _integer_count(index_type):
            data, shape = self._locate_item(value, index, signature)
        elif is_c_array(array_type) and index_type == types.slice2_type:
            data, shape = self._locate_slice(value, index, signature)
        else:
            return super().lower_getitem(resty, expr, value, index, signature)
        if shape:
            result = array_value(self.context, self.builder, signature.return_type, data, shape)
        else:
            result = self.context.unpack_value(self.builder, signature.return_type, data)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        array_type, index_type, _ = signature.args
        if not (is_c_array(array_type) and 0 < _integer_count(index_type) == array_type.ndim):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        data, _ = self._locate_item(target_var, index_var, signature)
        return self.context.pack_value(self.builder, array_type.dtype, self._load(value_var, array_type.dtype), data)

    def _load(self, variable: Any, numba_type: types.Type) -> ir.Value:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), numba_type)

    def _data_and_shape(self, variable: Any, array_type: types.Array) -> tuple[ir.Value, list[ir.Value]]:
        array = self._load(variable, array_type)
        position = self.context.data_model_manager[array_type].get_field_position
        shape = [self.builder.extract_value(array, [position("shape"), axis]) for axis in range(array_type.ndim)]
        return self.builder.extract_value(array, position("data")), shape

    def _wrap(self, index: ir.Value, length: ir.Value) -> ir.Value:
        """A negative index counts from the end."""
        builder = self.builder
        return builder.select(builder.icmp_signed("<", index, WORD(0)), builder.add(index, length), index)

    def _locate_item(self, array: Any, index: Any, signature: Any) -> tuple[ir.Value, list[ir.Value]]:
        """Where an item or a row starts, and its shape."""
        builder = self.builder
        array_type, index_type = signature.args[:2]
        data, shape = self._data_and_shape(array, array_type)
        given = self._load(index, index_type)
        if index_type == types.int64:
            integers = [given]
        else:
            integers = [builder.extract_value(given, axis) for axis in range(index_type.count)]
        for integer in integers:
            length, *shape = shape
            data = builder.gep(data, [reduce(builder.mul, shape, self._wrap(integer, length))])
        return data, shape

    def _locate_slice(self, array: Any, index: Any, signature: Any) -> tuple[ir.Value, list[ir.Value]]:
        """Where a slice of the first axis starts, and its shape."""
        builder = self.builder
        array_type, index_type = signature.args
        data, (length, *row_shape) = self._data_and_shape(array, array_type)
        given = self._load(index, index_type)

        def clip_end(name: str, lowest: ir.Value) -> ir.Value:
            end = self._wrap(self.context.data_model_manager[index_type].get(builder, given, name), length)
            end = builder.select(builder.icmp_signed("<", end, lowest), lowest, end)
            return builder.select(builder.icmp_signed(">", end, length), length, end)

        start = clip_end("start", WORD(0))
        data = builder.gep(data, [reduce(builder.mul, row_shape, start)])
        stop = clip_end("stop", start)
        return data, [builder.sub(stop, start), *row_shape]
