"""The flows on their schedules. `serve` runs this module, with the path of params.yaml, as a process of its own."""

import sys

from prefect import serve
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from kmhe.errors import KmheError
from kmhe.flows.loading import entrypoint, load_flow
from kmhe.pipeline.params import open_project
from kmhe.tracking.naming import project_name

# A run that is due while the last is still going is dropped, so that they do not pile up.
_ONE_AT_A_TIME = ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW)


def make_deployments(params_file: str) -> dict[str, RunnerDeployment]:
    """One for each flow that these settings allow, by its key in `schedules`."""
    params = open_project(params_file)
    names = ["retrain", "estimation"]
    if params.data.source == "simulated":
        names.append("sensitivity")
    if params.live.table:
        names.append("live")

    deployments = {}
    for name in names:
        cron = getattr(params.schedules, name)
        schedules = [_parse_schedule(name, cron, params.schedules.timezone, params_file)] if cron else []
        deployment = RunnerDeployment.from_flow(
            load_flow(name),
            project_name(),
            schedules=list(schedules),
            parameters={"params": params_file},
            concurrency_limit=_ONE_AT_A_TIME,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        # Each run then looks for the project's own flow anew. A shipped flow's module has no name to import it by.
        deployment.entrypoint = entrypoint(name)
        deployments[name] = deployment
    return deployments


def _parse_schedule(name: str, cron: str, timezone: str, file: str) -> CronSchedule:
    try:
        return CronSchedule(cron=cron, timezone=timezone)
    except ValidationError as error:
        if error.errors()[0]["loc"] == ("cron",):
            raise KmheError(f'{file}: schedules.{name} is {cron!r}. Give cron, as in "0 2 * * 0".') from None
        raise KmheError(f"{file}: schedules.timezone is {timezone!r}. Give a name such as Europe/Paris.") from None


if __name__ == "__main__":
    serve(*make_deployments(sys.argv[1]).values(), print_starting_message=False)
