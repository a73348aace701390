"""The rules of floating-point arithmetic in all compiled code, as options of `numba.njit`."""

from typing import Any

# Sums may be reordered so that they vectorise. NaN keeps its meaning, since it marks a missing value, and a division
# by zero gives what it does in NumPy.
ARITHMETIC: Any = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
