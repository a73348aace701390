"""Choose the backend. Each has `ENTRY_OPTIONS`, `enable_caching`, `register_helper` and `unchecked`."""

import os
import re

import numba

# To add a version, list it here and run tests/test_jit.py, tests/mhe and tests/online/test_kernel.py with it.
TESTED_NUMBA = ("0.61", "0.62", "0.63", "0.64", "0.65", "0.66", "0.67", "0.68")


def _may_override() -> bool:
    release = re.fullmatch(r"(\d+\.\d+)\.\d+", numba.__version__)  # and so no development build
    is_tested = release is not None and release[1] in TESTED_NUMBA
    return is_tested and os.environ.get("KMHE_NUMBA_OVERRIDES") != "0"


if _may_override():
    import kmhe.jit.overrides as backend
else:
    import kmhe.jit.fallback as backend  # type: ignore[no-redef]

__all__ = ["backend"]
