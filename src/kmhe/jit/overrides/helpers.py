"""Translate a helper to LLVM code, and no more.

Numba would optimise each helper and make machine code of it, and then do both again in every caller. Here that is left
to the entry that uses it; see `linking.py`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import compiler
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from kmhe.jit.arithmetic import ARITHMETIC
from kmhe.jit.overrides.linking import HelperLibrary
from kmhe.jit.overrides.lowering import ShortLowering

# Numba's runtime, `_nrt`, is off, since counting references to arrays would take longer than the work on them.
_ONLY_TRANSLATE = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
# Numba's passes for closures, array expressions, `with` and other things that a helper does without.
_UNNEEDED_PASSES = {
    "annotate_types",
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "ir_legalization",
    "make_function_op_code_to_jit_function",
    "nopython_rewrites",
    "reconstruct_ssa",
    "strip_phis",
    "with_lifting",
}


class _HelperCompiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (ShortLowering if step is NativeLowering else step, text)
            for step, text in pipeline.passes
            if step.name() not in _UNNEEDED_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class _CachedTyping:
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


_typing_context = cache(_CachedTyping)  # one instance, made when first needed


@cache
def _translate(function: Callable[..., Any], arguments: tuple[types.Type, ...]) -> Any:
    """Numba's `CompileResult` for these types of arguments."""
    flags: Any = compiler.Flags()
    target = cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, ARITHMETIC | _ONLY_TRANSLATE)
    flags.no_compile = True
    library = HelperLibrary(target.codegen(), function.__qualname__)
    library.is_inlined = all(isinstance(argument, types.Number) for argument in arguments)
    return compiler.compile_extra(
        _typing_context(),
        target,
        function,
        arguments,
        return_type=None,
        flags=flags,
        locals={},
        library=library,
        pipeline_class=_HelperCompiler,
    )


def register_helper(function: Callable[..., Any]) -> None:
    """Tell numba how to find the type of a call to this function, and how to write the call."""

    class Signature(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[types.Type, ...], keywords: dict[str, types.Type]) -> Any:
            return None if keywords else _translate(function, tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Signature))

    @lower_builtin(function, types.VarArg(types.Any))
    def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _translate(function, signature.args)
        context.add_linking_libs([result.library])
        # A helper raises nothing, so its caller need not look for an error.
        _, returned = context.call_internal_no_propagate(builder, result.fndesc, signature, values)
        return returned
