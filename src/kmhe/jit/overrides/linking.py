"""Join an entry and its helpers into one program, and optimise that once."""

from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class HelperLibrary(JITCodeLibrary):
    """Holds a helper as it was translated: not optimised, not linked, and with no machine code."""

    is_inlined = False  # Only a helper that takes plain numbers is, so that a loop around it can vectorise.

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if not function.is_declaration and not function.linkage:  # and so not one of numba's own
                function.attributes.add("alwaysinline" if self.is_inlined else "noinline")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def finalize(self) -> None:
        self._finalized = True

    @property
    def callees(self) -> list[JITCodeLibrary]:
        return self._linking_libraries

    def link_into(self, program: llvm.ModuleRef) -> list[llvm.ValueRef]:
        """Returns the functions that the program gains."""
        program.link_in(self._final_module, preserve=True)
        own = [function for function in self.get_defined_functions() if function.linkage == llvm.Linkage.external]
        return [program.get_function(function.name) for function in own]


class _EntryLibrary(JITCodeLibrary):
    """Holds an entry, and takes in every helper that it reaches before it is optimised."""

    _has_helpers = False

    def finalize(self) -> None:
        needed = self._linking_libraries
        for library in needed:  # The list grows by what each helper calls.
            if isinstance(library, HelperLibrary):
                needed += [callee for callee in library.callees if callee not in needed]
        helpers = [library for library in dict.fromkeys(needed) if isinstance(library, HelperLibrary)]
        linked = []
        for helper in helpers:
            linked += helper.link_into(self._final_module)
        for function in linked:
            function.linkage = "internal"  # so that the arguments it does not use can be dropped
        self._linking_libraries = [library for library in needed if library not in helpers]
        self._has_helpers = bool(helpers)
        super().finalize()

    def _optimize_final_module(self) -> None:
        if not self._has_helpers:
            super()._optimize_final_module()
            return
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = True
        # These are slow to compile, and gain nothing in short loops.
        options.slp_vectorization = False
        options.loop_interleaving = False
        options.loop_unrolling = False
        passes = llvm.create_pass_builder(self.codegen._tm, options)  # noqa: SLF001 - numba's choice of processor
        passes.getModulePassManager().run(self._final_module, passes)


class EntryCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _EntryLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)
