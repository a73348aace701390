"""Where local servers and workers listen, and how long to wait for them and for runs."""

from dataclasses import dataclass

HOST = "127.0.0.1"


@dataclass(frozen=True)
class ServingSettings:
    """All are in seconds, and were chosen."""

    server_start_timeout: float = 300
    """A local server that has not answered by then counts as failed. An idle machine needs under 20 s."""

    health_timeout: float = 10
    """How long one request to a starting server waits for its answer."""

    health_interval: float = 0.3
    """The pause between those requests."""

    process_check_interval: float = 0.5
    """How often `serve` checks that its servers and its scheduling process are still there."""

    recovery_interval: float = 60
    """How often `serve` looks for runs whose process is gone."""

    run_start_allowance: float = 300
    """How long a run may take to start its process and take its liveness lock, before it counts as dead."""

    shutdown_allowance: float = 20
    """How long a server has between SIGTERM and SIGKILL."""


@dataclass(frozen=True)
class WorkerSettings:
    """For the Dask workers of a campaign. Times are in seconds. All but the first were chosen."""

    gigabytes_per_cell: float = 2
    """What the largest cell, one of the default sensitivity campaign, was measured to need."""

    most_replacements: int = 10
    """So many local workers are replaced in one campaign. Dask gives a cell up once it has killed four."""

    longest_wait: float = 600
    """A campaign that has had no worker for this long fails, unless Dask's `no-workers-timeout` says otherwise."""

    check_interval: float = 0.5
    """How often the workers are counted."""

    exit_allowance: float = 10
    """How long a local worker has at the end to send its last logs to Prefect."""


SERVING = ServingSettings()
WORKERS = WorkerSettings()
