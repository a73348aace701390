"""How long to wait for MLflow's store."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrackingSettings:
    """All are in seconds, and were chosen."""

    health_timeout: float = 10
    """A tracking server that has not answered by then counts as unreachable."""

    retry_interval: float = 120
    """After the store has failed, a run queues what is logged for this long before it tries again."""

    database_timeout: float = 30
    """How long mending the paths in mlflow.db waits for another process that is writing to it."""

    liveness_lock_timeout: float = 5
    """How long starting work waits for its liveness lock, which another process may be testing just then."""


TRACKING = TrackingSettings()
