"""Let other Python threads run during part of an entry that is `compiled_holding_gil`. That part must not raise."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def release_gil(_: Any) -> Any:
    """Returns the thread's state, which `regain_gil` needs."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> ir.Value:
        return _call_python(builder, "PyEval_SaveThread", context.get_value_type(types.voidptr), arguments)

    return types.voidptr(), generate


@intrinsic
def regain_gil(_: Any, thread: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> None:
        _call_python(builder, "PyEval_RestoreThread", ir.VoidType(), arguments)

    return types.none(thread), generate


def _call_python(builder: ir.IRBuilder, name: str, result: ir.Type, arguments: list[ir.Value]) -> ir.Value:
    """Call a function of Python's stable C API."""
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(builder.module, ir.FunctionType(result, [value.type for value in arguments]), name)
    return builder.call(function, arguments)
