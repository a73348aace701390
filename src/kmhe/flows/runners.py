"""Where cells run: on the Dask cluster at DASK_SCHEDULER_ADDRESS, on local cores, or one by one in this process."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import dask
from dask.system import CPU_COUNT
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner
from prefect_dask import DaskTaskRunner

from kmhe.errors import KmheError
from kmhe.flows.loading import PROJECT_PACKAGE

logging.getLogger("distributed").setLevel(logging.ERROR)

_LOCAL_CLUSTER = {
    "threads_per_worker": 1,
    "memory_limit": 0,
    "host": "127.0.0.1",
    # Even with no dashboard the scheduler opens a web port, by default on every interface.
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    # Ctrl-C is for the flow, which stops its workers. Each would print a traceback.
    # So would a worker whose heartbeat finds the scheduler just closed.
    "preload": [
        "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)",
        "import logging; logging.getLogger('distributed.worker').addFilter(lambda r: 'heartbeat' not in str(r.msg))",
    ],
    "silence_logs": logging.ERROR,
}
# A cell carries its records on purpose.
_DASK_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1GB"}


@contextmanager
def task_runner(workers: int | None, cells: int) -> Iterator[TaskRunner[Any]]:
    """A started runner for that many cells. `workers` limits the local processes; None allows one for each core."""
    address = dask.config.get("scheduler-address", None)
    local_workers = min(workers or CPU_COUNT, cells)
    if not address and local_workers == 1:
        with ThreadPoolTaskRunner[Any](max_workers=1) as serial:
            yield serial
        return

    # Prefect sends the flow along with each task. A worker has no project folder to import its functions from.
    if PROJECT_PACKAGE in sys.modules:
        cloudpickle.register_pickle_by_value(sys.modules[PROJECT_PACKAGE])
    if address:
        runner = DaskTaskRunner(address=address)
    else:
        runner = DaskTaskRunner(cluster_kwargs=_LOCAL_CLUSTER | {"n_workers": local_workers})
    with dask.config.set(_DASK_SETTINGS), runner:
        try:
            client = runner.client
        except (OSError, ValueError) as error:
            raise KmheError(
                f"Dask at {address or 'this machine'} cannot be reached ({error}). "
                "Check DASK_SCHEDULER_ADDRESS, or unset it to use the local cores."
            ) from None
        if not client.nthreads():
            print(f"Dask at {address} has no worker yet. Waiting for one.")
        yield runner
