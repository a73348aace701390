"""Where cells run: on the Dask cluster at DASK_SCHEDULER_ADDRESS, on local cores, or one by one in this process."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import cloudpickle
import dask
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import Client, Future, LocalCluster
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner
from prefect_dask import DaskTaskRunner

from kmhe.errors import KmheError
from kmhe.flows.loading import PROJECT_PACKAGE
from kmhe.flows.local_workers import LocalWorkers, worker_count
from kmhe.flows.settings import HOST, WORKERS

logging.getLogger("distributed").setLevel(logging.ERROR)

# Even with no dashboard the scheduler opens a web port, by default on every interface.
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{HOST}:0"}
# A cell carries its records on purpose.
_DASK_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1GB"}


@contextmanager
def task_runner(workers: int | None, cells: int) -> Iterator[TaskRunner[Any]]:
    """A started runner for that many cells. `workers` counts the local processes; None is as many as fit.

    If no worker is left, the waiting cells are cancelled, and the block ends in a `KmheError`.
    """
    address = dask.config.get("scheduler-address", None)
    count = 0 if address else worker_count(workers, cells)
    if count == 1:
        with _serial_runner() as runner:
            yield runner
        return

    # Prefect sends the flow along with each task. A worker has no project folder to import its functions from.
    if PROJECT_PACKAGE in sys.modules:
        cloudpickle.register_pickle_by_value(sys.modules[PROJECT_PACKAGE])
    with dask.config.set(_DASK_SETTINGS), ExitStack() as stack:
        local = None
        if not address:
            address, local = stack.enter_context(_local_cluster(count))
        dask_runner = stack.enter_context(DaskTaskRunner(address=address))
        client = _connect(dask_runner, address)
        if not local and not client.nthreads():
            print(f"Dask at {address} has no worker yet. Waiting for one.")
        stack.enter_context(_watch_workers(client, local))
        yield dask_runner


def cells_at_once(workers: int | None) -> int:
    """How many to submit before one is done. A local scheduler keeps copies of their records in this process.

    A cluster gets them all, since it may grow with the work that waits.
    """
    return sys.maxsize if dask.config.get("scheduler-address", None) else workers or CPU_COUNT


@contextmanager
def _serial_runner() -> Iterator[TaskRunner[Any]]:
    """Closing it waits for the running cell, which a flow that was told to stop must not do."""
    with ExitStack() as stack:
        runner = stack.enter_context(ThreadPoolTaskRunner[Any](max_workers=1))
        try:
            yield runner
        except BaseException as error:
            if not isinstance(error, Exception):
                stack.pop_all()
            raise


@contextmanager
def _local_cluster(count: int) -> Iterator[tuple[str, LocalWorkers]]:
    """Yield the scheduler's address, and its workers."""
    with LocalCluster(n_workers=0, host=HOST, scheduler_kwargs=_NO_DASHBOARD, silence_logs=logging.CRITICAL) as cluster:
        workers = LocalWorkers(cluster.scheduler_address, count)
        try:
            yield cluster.scheduler_address, workers
        except BaseException:
            workers.stop()
            raise
    workers.stop(WORKERS.exit_allowance)


def _connect(runner: DaskTaskRunner, address: str) -> Client:
    try:
        return runner.client
    except (OSError, ValueError) as error:
        raise KmheError(
            f"Dask at {address} cannot be reached ({error}). "
            "Check DASK_SCHEDULER_ADDRESS, or unset it to use the local cores."
        ) from None


@contextmanager
def _watch_workers(client: Client, local: LocalWorkers | None) -> Iterator[None]:
    """Dask would wait for ever for workers that are gone."""
    is_done = threading.Event()
    faults: list[str] = []

    def watch() -> None:
        if fault := _wait_for_a_fault(client, local, is_done):
            faults.append(fault)
        while not is_done.wait(WORKERS.check_interval):  # The flow may still be submitting cells.
            with suppress(Exception):  # A closed client has cancelled them already.
                waiting = [key for key, state in list(client.futures.items()) if state.status in ("pending", "lost")]
                client.cancel([Future(key, client) for key in waiting])

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_done.set()
    if faults:
        raise KmheError(f"{faults[0]} The finished cells are kept: run the campaign again for the rest.")


def _wait_for_a_fault(client: Client, local: LocalWorkers | None, is_done: threading.Event) -> str | None:
    """Replace local workers that die. Return why no cell can run any more, or None once the work is done."""
    patience = parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout") or WORKERS.longest_wait)
    seen_at = time.monotonic()
    while not is_done.wait(WORKERS.check_interval):
        if local:
            local.replace_dead()
            if local.are_all_lost:
                return (
                    f"The workers keep dying: the last {local.last_loss}. "
                    "Free some memory, or set campaigns.workers to 1, which needs no worker."
                )
        with suppress(Exception):  # A scheduler that does not answer has no worker for us either.
            if client.nthreads():
                seen_at = time.monotonic()
        if time.monotonic() > seen_at + patience:
            return (
                f"Dask has had no worker for {patience:g} s. Check the workers, or allow them longer, "
                "as with DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=1h."
            )
    return None
