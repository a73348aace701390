"""Compilation by numba, arranged so that the first call waits for seconds only."""

from kmhe.jit.entries import compiled, unchecked
from kmhe.jit.helpers import compiled_in_place
from kmhe.jit.packing import packed

__all__ = ["packed", "compiled", "compiled_in_place", "unchecked"]
