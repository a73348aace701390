"""What every command of kmhe does first."""

import atexit
import gc
import os
import sys


def collect_garbage_rarely() -> None:
    """Collecting among the objects that imports make, and again on exit, takes a third of a short run."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def spare_address_space() -> None:
    """Under `ulimit -v`, do without Arrow's own allocator, which reserves 1 GB. Call it before pandas is imported."""
    if sys.platform == "linux":
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
