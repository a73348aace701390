"""Run independent jobs on all cores. Threads suffice, since the work is in libraries that release Python's lock."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 8  # Each holds a job's arrays, and more would wait for the lock.


def thread_count() -> int:
    """One for each core that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores, int(wanted) if wanted.isdecimal() else _MOST_THREADS), 1)


def in_threads(work: Callable[[Job], Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
    """The outcomes in the jobs' order. After an error or Ctrl-C, no further job is started."""
    if thread_count() == 1 or len(jobs) < 2:
        yield from map(work, jobs)
        return
    pool = ThreadPoolExecutor(thread_count())
    try:
        yield from pool.map(work, jobs)
    finally:
        pool.shutdown(cancel_futures=True)
