"""How long to wait for servers and runs."""

from dataclasses import dataclass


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


SERVING = ServingSettings()
