"""The backend that overrides private parts of numba. Only `kmhe.jit.selection` may import it.

    linking.py    optimises an entry and its helpers once, as one program
    helpers.py    translates a helper with fewer passes, and remembers the types of calls
    lowering.py   writes shorter LLVM code for loops and variables
    indexing.py   does so for array indexing
    loading.py    loads kept machine code without setting up the compiler
    fields.py     reads a packed tuple's field in place, with no function for each
    vectors.py    multiplies with the processor's vector instructions

docs/results/speed.md says what they buy.
"""

from collections.abc import Callable
from typing import Any

import numba

import kmhe.jit.overrides.fields
import kmhe.jit.overrides.vectors  # noqa: F401 - Both register their code with numba.
from kmhe.jit.overrides.helpers import register_helper
from kmhe.jit.overrides.linking import EntryCompiler
from kmhe.jit.overrides.loading import enable_caching

# An entry may make arrays, so it needs numba's runtime, `_nrt`. It would inherit the option from a helper otherwise.
ENTRY_OPTIONS: dict[str, Any] = {"pipeline_class": EntryCompiler, "no_cfunc_wrapper": True, "_nrt": True}


def unchecked(entry: Any, arguments: tuple[object, ...]) -> Callable[..., Any]:
    """The machine code for these types of arguments, without the dispatcher that would choose it at every call."""
    return entry.compile(tuple(map(numba.typeof, arguments)))


__all__ = ["ENTRY_OPTIONS", "enable_caching", "register_helper", "unchecked"]
