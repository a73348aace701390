"""What every command of kmhe does first."""

import atexit
import gc


def collect_garbage_rarely() -> None:
    """Collecting among the objects that imports make, and again on exit, takes a third of a short run."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
