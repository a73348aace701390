"""The rules of floating-point arithmetic in all compiled code, as options of `numba.njit`."""

from typing import Any

# Sums may be reordered so that they vectorise. NaN keeps its meaning, since it marks a missing value, and a division
# by zero gives what it does in NumPy.
ARITHMETIC: Any = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}

# Every operation as written. Where entries call entries, fresh and cached code would otherwise round differently.
EXACT_ARITHMETIC: Any = ARITHMETIC | {"fastmath": False}
