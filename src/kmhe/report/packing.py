"""Columns of numbers in little space. `unpack` in page.js reads them.

The values are rounded to whole multiples of a step, and the differences between neighbours are stored as float64.
Their bytes are shuffled, so that all first bytes come first, as in HDF5's shuffle filter. Most bytes are then runs of
zeros, which deflate well. The result goes into the page as Base64.
"""

import base64
import math
import zlib

import numpy as np

from kmhe.arrays import Array

_LARGEST_MULTIPLE = 2.0**51  # so that differences and their running sum stay exact in float64


def pack(values: Array, resolution: float) -> dict[str, float | str]:
    """The step is the largest power of ten that is not above `resolution`. What is not finite becomes NaN."""
    step = 10.0 ** math.floor(math.log10(resolution))
    is_finite = np.isfinite(values)
    multiples = np.round(np.clip(values[is_finite] / step, -_LARGEST_MULTIPLE, _LARGEST_MULTIPLE))
    differences = np.full(len(values), np.nan, "<f8")
    differences[is_finite] = np.diff(multiples, prepend=0.0)
    shuffled = differences.view(np.uint8).reshape(-1, 8).T.tobytes()
    return {"step": step, "bytes": base64.b64encode(zlib.compress(shuffled, level=4)).decode()}
