"""Functions that compiled code calls.

Numba would optimise each and make machine code of it, and then do both again in every caller. Here a helper is only
translated, and is optimised once, as part of the entry that uses it. Called from Python, it is an ordinary function.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba import types
from numba.core import compiler
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from kmhe.jit.indexing import ShortIndexing
from kmhe.jit.linking import HelperLibrary

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN keeps its meaning, since it marks a missing value.
ARITHMETIC: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
# `_nrt` is off since counting references to the many arrays would take longer than the work on them.
_ONLY_TRANSLATE = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


# For closures, array expressions, `with` and other things that a helper does without.
_IDLE_PASSES = {
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "make_function_op_code_to_jit_function",
    "nopython_rewrites",
    "with_lifting",
}


class _HelperCompiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (ShortIndexing if step is NativeLowering else step, text)
            for step, text in pipeline.passes
            if step.name() not in _IDLE_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class _RememberedTyping:
    """Numba's typing context tries dozens of overloads for each `a[i]`, and the answer is always the same."""

    def __init__(self) -> None:
        self.resolve_setitem = cache(cpu_target.typing_context.resolve_setitem)
        self._resolve = cache(lambda *call: cpu_target.typing_context.resolve_function_type(*call, {}))

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return cpu_target.typing_context.resolve_function_type(function, arguments, keywords)
        return self._resolve(function, tuple(arguments))

    def __getattr__(self, name: str) -> Any:
        return getattr(cpu_target.typing_context, name)


_typing = cache(_RememberedTyping)


@cache
def _translated(function: Callable[..., Any], arguments: tuple[types.Type, ...]) -> Any:
    flags: Any = compiler.Flags()
    target = cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, ARITHMETIC | _ONLY_TRANSLATE)
    flags.no_compile = True
    library = HelperLibrary(target.codegen(), function.__qualname__)
    library.is_inlined = all(isinstance(argument, types.Number) for argument in arguments)
    return compiler.compile_extra(_typing(), target, function, arguments, None, flags, {}, library, _HelperCompiler)


def compiled_in_place(function: Function) -> Function:
    """Let compiled code call this function, with positional arguments. It cannot make an array, only views."""

    class Signature(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[types.Type, ...], keywords: dict[str, types.Type]) -> Any:
            return None if keywords else _translated(function, tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Signature))

    @lower_builtin(function, types.VarArg(types.Any))
    def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _translated(function, signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    return function
