"""Compilation by numba, arranged so that the first call waits for seconds only."""

from kmhe.jit.entries import compiled, compiled_holding_gil, unchecked
from kmhe.jit.helpers import compiled_in_place
from kmhe.jit.packing import packed

__all__ = ["compiled", "compiled_holding_gil", "compiled_in_place", "packed", "unchecked"]
