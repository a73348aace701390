"""Compilation by numba, arranged so that the first call waits for seconds only.

    compiled, compiled_holding_gil   mark an *entry*: a function that Python calls. It is cached on disk.
    compiled_exactly                 marks an entry whose arithmetic may not be reordered.
    compiled_in_place                marks a *helper*: a function that compiled code calls.
    packed                           hands a named tuple of arrays to an entry as one pointer.
    unchecked                        gives an entry that skips the check of its arguments' types.

There are two backends, and `selection.py` picks one. `fallback.py` uses only numba's documented API. `overrides/`
replaces private parts of numba to compile sooner and run faster, and is used only with versions that it was tested on.
No other module may touch a private part. docs/results/speed.md compares the two.
"""

from kmhe.jit.entries import compiled, compiled_exactly, compiled_holding_gil, compiled_in_place, unchecked
from kmhe.jit.packing import packed

__all__ = ["compiled", "compiled_exactly", "compiled_holding_gil", "compiled_in_place", "packed", "unchecked"]
