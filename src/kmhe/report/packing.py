"""Columns of numbers in little space. `unpack` in page.js reads them."""

import base64
import math
import zlib

import numpy as np

from kmhe.arrays import Array

_LARGEST = 2.0**51  # so that sums of whole numbers stay exact


def packed(values: Array, resolution: float) -> dict[str, float | str]:
    """Rounded to a power of ten below `resolution`, as differences, with like bytes together, and deflated."""
    step, known = 10.0 ** math.floor(math.log10(resolution)), np.isfinite(values)
    differences = np.full(len(values), np.nan, "<f8")
    differences[known] = np.diff(np.round(np.clip(values[known] / step, -_LARGEST, _LARGEST)), prepend=0.0)
    planes = differences.view(np.uint8).reshape(-1, 8).T.tobytes()
    return {"step": step, "bytes": base64.b64encode(zlib.compress(planes, 4)).decode()}
