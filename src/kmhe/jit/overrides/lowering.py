"""Short LLVM code for a helper, since the time to compile grows with its length.

Numba's own code serves every kind of value, and counts references. LLVM would shorten it to the same in the end. Here
are `len`, loops over a `range` and variables; `indexing.py` has the arrays. All else is left to numba.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering

from kmhe.jit.overrides.indexing import WORD, IndexingLower, is_c_array

_RANGE = types.range_state64_type
_PAIR_FIELDS = {"pair_first": "first", "pair_second": "second"}


class _Lower(IndexingLower):
    def incref(self, typ: types.Type, val: ir.Value) -> None:
        pass

    def decref(self, typ: types.Type, val: ir.Value) -> None:
        pass

    def delvar(self, name: str) -> None:
        pass

    def lower_call(self, resty: types.Type, expr: Any) -> ir.Value:
        function = getattr(self.typeof(expr.func.name), "typing_key", None)
        signature = self.fndesc.calltypes[expr]
        if function is len and is_c_array(signature.args[0]) and resty == types.int64:
            _, shape = self._data_and_shape(expr.args[0], signature.args[0])
            return shape[0]
        if function is range and resty == _RANGE:
            given = [self._load(argument, types.int64) for argument in expr.args]
            start, stop, *step = given if len(given) > 1 else [WORD(0), *given]
            return self._make(resty, start=start, stop=stop, step=step[0] if step else WORD(1))
        return super().lower_call(resty, expr)

    def lower_expr(self, resty: types.Type, expr: Any) -> ir.Value:
        if expr.op == "getiter" and self.typeof(expr.value.name) == _RANGE:
            return self._start_loop(expr.value)
        if expr.op == "iternext" and self.typeof(expr.value.name) == _RANGE.iterator_type:
            return self._advance_loop(expr.value, resty)
        if expr.op in _PAIR_FIELDS:
            (value,) = self._fields(expr.value, _PAIR_FIELDS[expr.op])
            return value
        return super().lower_expr(resty, expr)

    def _start_loop(self, numbers: Any) -> ir.Value:
        start, stop, step = self._fields(numbers, "start", "stop", "step")
        counter = cgutils.alloca_once_value(self.builder, start)
        return self._make(_RANGE.iterator_type, iter=counter, stop=stop, step=step)

    def _advance_loop(self, iterator: Any, pair_type: types.Type) -> ir.Value:
        """The next number, and whether it is in the range."""
        builder = self.builder
        counter, stop, step = self._fields(iterator, "iter", "stop", "step")
        number = builder.load(counter)
        builder.store(builder.add(number, step, flags=["nsw"]), counter)
        is_rising = builder.icmp_signed(">", step, WORD(0))
        is_below = builder.icmp_signed("<", number, stop)
        is_above = builder.icmp_signed(">", number, stop)
        return self._make(pair_type, first=number, second=builder.select(is_rising, is_below, is_above))

    def _fields(self, variable: Any, *names: str) -> list[ir.Value]:
        model = self.context.data_model_manager[self.typeof(variable.name)]
        structure = self.loadvar(variable.name)
        return [model.get(self.builder, structure, name) for name in names]

    def _make(self, numba_type: types.Type, **fields: ir.Value) -> ir.Value:
        model = self.context.data_model_manager[numba_type]
        structure = model.get_value_type()(None)
        for name, value in fields.items():
            structure = model.set(self.builder, structure, value, name)
        return structure


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):
    """Takes the place of numba's pass that writes LLVM code. Only for code that counts no references."""

    _name = "short_lowering"
    lowering_class = _Lower
