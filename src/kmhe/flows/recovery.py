"""Clear away runs whose process is gone. Prefect would keep their slots, and cancel every later run of the flow."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import httpx
from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run
from prefect.states import Crashed

from kmhe.errors import warn
from kmhe.flows.settings import SERVING
from kmhe.tracking import liveness

Arguments = ParamSpec("Arguments")

_LOCK_FOLDER = Path(".prefect/running")
_HOLDING_A_SLOT = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]


def track_liveness(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Decorate a flow's function, so that its run holds a file lock. A served run without one is taken for dead."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **named: Arguments.kwargs) -> Any:
        with liveness.mark_alive(_LOCK_FOLDER, str(flow_run.id)):
            return function(*arguments, **named)

    return wrapped


def recover_dead_runs(deployments: Sequence[str], *, at_start: bool = False) -> None:
    """Mark the dead runs of these deployments, each named FLOW/NAME, as crashed.

    While serving, a recent run is spared, since it may not have taken its lock yet. At the start none is.
    """
    spared_after = None if at_start else datetime.now(UTC) - timedelta(seconds=SERVING.run_start_allowance)
    try:
        with get_client(sync_client=True) as client:
            for name in deployments:
                _recover_deployment(client, name, spared_after)
    except httpx.HTTPError as error:
        warn(f"Prefect does not answer ({error!r}). No schedule runs until it does.")


def _recover_deployment(client: SyncPrefectClient, name: str, spared_after: datetime | None) -> None:
    try:
        deployment = client.read_deployment_by_name(name)
    except ObjectNotFound:
        return
    query = {"deployment_id": {"any_": [deployment.id]}, "state": {"type": {"any_": _HOLDING_A_SLOT}}}
    runs = client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(query))
    dead_runs = [run for run in runs if _is_dead(run, spared_after)]
    for run in dead_runs:
        client.set_flow_run_state(run.id, Crashed(message="Its process was killed."), force=True)
        liveness.forget(_LOCK_FOLDER, str(run.id))
        warn(f"The run {run.name} of {name} was cut short. The schedule goes on.")

    # If a run begins just now, freeing the slot may let a second one start. That waits for the flow's own file lock.
    limit = deployment.global_concurrency_limit
    if limit and limit.active_slots and len(dead_runs) == len(runs):
        client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))


def _is_dead(run: FlowRun, spared_after: datetime | None) -> bool:
    if spared_after and run.state and run.state.timestamp > spared_after:
        return False
    return not liveness.is_alive(_LOCK_FOLDER, str(run.id))
