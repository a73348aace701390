"""Give memory back between the phases of a large call, so that their peaks do not add up."""

import ctypes
import sys

import pyarrow as pa

from kmhe.live.settings import LIVE


def release_free_memory(row_count: int) -> None:
    """Arrow and glibc both keep what has been freed, and neither can use what the other keeps."""
    if row_count < LIVE.many_rows:
        return
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
