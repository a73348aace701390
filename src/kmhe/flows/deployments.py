"""The flows on their schedules. `serve` runs this module, with the path of params.yaml, as a process of its own."""

import sys
from typing import Any

from prefect import Flow, serve
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from kmhe.errors import KmheError
from kmhe.flows.campaigns import estimation, sensitivity
from kmhe.flows.operations import live, retrain
from kmhe.pipeline.params import load_params

# A run that is due while the last is still going is dropped, so that they do not pile up.
_ONE_AT_A_TIME = ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW)


def deployments(path: str) -> list[RunnerDeployment]:
    params = load_params(path)
    served: list[Flow[..., Any]] = [retrain, estimation]
    served += [sensitivity] if params.data.source == "simulated" else []
    served += [live] if params.live.table else []
    return [_deployment(flow, getattr(params.schedules, flow.name), params.schedules.timezone, path) for flow in served]


def _deployment(flow: Flow[..., Any], cron: str | None, timezone: str, path: str) -> RunnerDeployment:
    try:
        schedules = [CronSchedule(cron=cron, timezone=timezone)] if cron else []
    except ValidationError as error:
        if error.errors()[0]["loc"] == ("cron",):
            raise KmheError(f'{path}: schedules.{flow.name} is {cron!r}. Give cron, as in "0 2 * * 0".') from None
        raise KmheError(f"{path}: schedules.timezone is {timezone!r}. Give a name such as Europe/Paris.") from None
    return RunnerDeployment.from_flow(
        flow,
        "kmhe",
        schedules=list(schedules),
        parameters={"params": path},
        concurrency_limit=_ONE_AT_A_TIME,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )


if __name__ == "__main__":
    serve(*deployments(sys.argv[1]), print_starting_message=False)
