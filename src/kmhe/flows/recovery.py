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
from prefect.client.schemas.objects import StateType
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run
from prefect.states import Crashed

from kmhe.errors import warn
from kmhe.tracking import liveness

Arguments = ParamSpec("Arguments")

_RUNNING = Path(".prefect/running")
_HOLDING_A_SLOT = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]
_TIME_TO_START = timedelta(minutes=5)


def showing_life(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Every flow that is served needs this."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **named: Arguments.kwargs) -> Any:
        with liveness.alive(_RUNNING, str(flow_run.id)):
            return function(*arguments, **named)

    return wrapped


def recover(deployments: Sequence[str], *, at_start: bool = False) -> None:
    """`deployments` are named FLOW/NAME. Later than the start, a run may still be on its way to showing life."""
    before = None if at_start else datetime.now(UTC) - _TIME_TO_START
    try:
        with get_client(sync_client=True) as client:
            for name in deployments:
                _recover(client, name, before)
    except httpx.HTTPError as error:
        warn(f"Prefect does not answer ({error!r}). No schedule runs until it does.")


def _recover(client: SyncPrefectClient, name: str, before: datetime | None) -> None:
    try:
        deployment = client.read_deployment_by_name(name)
    except ObjectNotFound:
        return
    wanted = {"deployment_id": {"any_": [deployment.id]}, "state": {"type": {"any_": _HOLDING_A_SLOT}}}
    runs = client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(wanted))
    dead = [
        run
        for run in runs
        if not liveness.is_alive(_RUNNING, str(run.id)) and not (before and run.state and run.state.timestamp > before)
    ]
    for run in dead:
        client.set_flow_run_state(run.id, Crashed(message="Its process was killed."), force=True)
        liveness.forget(_RUNNING, str(run.id))
        warn(f"The run {run.name} of {name} was cut short. The schedule goes on.")
    # Should a run begin just now, it may get company, which then waits for the flow's own file lock.
    limit = deployment.global_concurrency_limit
    if limit and limit.active_slots and len(dead) == len(runs):
        client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))
