"""Dask workers on this machine: how many fit, and replacing those that die. Dask's own `LocalCluster` does not."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import dask
import psutil
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from kmhe.errors import warn
from kmhe.flows.settings import WORKERS

_GIGABYTE = 1e9
# Dask would have glibc return even small freed arrays to the system at once, which costs a fifth of the time.
_MALLOC_THRESHOLDS = {"MALLOC_MMAP_THRESHOLD_": str(2**22), "MALLOC_TRIM_THRESHOLD_": str(2**26)}


def worker_count(asked: int | None, cells: int) -> int:
    """As many as were asked for, or else one for each core, as far as the free memory goes."""
    free = _free_memory() / _GIGABYTE
    fitting = max(int(free / WORKERS.gigabytes_per_cell), 1)
    wanted = min(asked or CPU_COUNT, cells)
    if wanted <= fitting:
        return wanted
    shortage = f"{free:.1f} GB of memory is free, and a cell may need {WORKERS.gigabytes_per_cell:g} GB."
    if asked:
        warn(f"{shortage} If the {wanted} workers run out of it, lower campaigns.workers.")
        return wanted
    print(f"{shortage} So {fitting} of the {CPU_COUNT} cores will work. campaigns.workers overrides that.")
    return fitting


def _free_memory() -> int:
    """In bytes. Dask's limit includes that of a container or a batch job."""
    return min(psutil.virtual_memory().available, MEMORY_LIMIT - psutil.Process().memory_info().rss)


class LocalWorkers:
    """Worker processes for the scheduler at an address."""

    def __init__(self, address: str, count: int) -> None:
        self.last_loss = ""  # how the last worker that died did so
        self._address = address
        self._replacements = 0
        self._processes = [self._start() for _ in range(count)]

    @property
    def are_all_lost(self) -> bool:
        return not self._processes

    def replace_dead(self) -> None:
        for process in [process for process in self._processes if process.poll() is not None]:
            self._processes.remove(process)
            self.last_loss = _describe_end(process.returncode)
            if self._replacements < WORKERS.most_replacements:
                self._replacements += 1
                warn(f"A worker {self.last_loss}. Another takes its place.")
                self._processes.append(self._start())

    def stop(self, patience: float = 0) -> None:
        """Kill those that have not ended after so many seconds."""
        for process in self._processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(patience)
            process.kill()
            process.wait()

    def _start(self) -> "subprocess.Popen[bytes]":
        """In a session of its own, since Ctrl-C is for the flow. The variables are Dask's, but for malloc's."""
        variables = dask.config.get("distributed.nanny.pre-spawn-environ")
        env = os.environ | {name: str(value) for name, value in variables.items() if value is not None}
        env |= _MALLOC_THRESHOLDS
        command = [sys.executable, "-m", "kmhe.flows.worker", self._address]
        return subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, start_new_session=True)


def _describe_end(status: int) -> str:
    if status >= 0:
        return f"ended with status {status}"
    if -status == signal.SIGKILL:
        return "was killed, as the system does when memory runs out"
    return f"died of {signal.Signals(-status).name}"
