"""`python -m flows serve`: the servers, and the process that runs the schedules."""

import time
from contextlib import ExitStack

from filelock import FileLock, Timeout

from kmhe.errors import KmheError, warn
from kmhe.flows.servers import HOME, mlflow_ui, prefect_server, stopped_helper, supervised
from kmhe.pipeline.params import load_params
from kmhe.tracking.links import runs_link
from kmhe.tracking.runs import EXPERIMENT

_RECOVERY_SECONDS = 60


def serve(params: str) -> None:
    schedules = load_params(params).schedules
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(HOME / "serve.lock", timeout=0))
        except Timeout:
            raise KmheError("This project is being served already. Stop that first.") from None
        prefect = stack.enter_context(prefect_server(schedules.prefect_port))
        from kmhe.flows.deployments import deployments  # prefect reads its address as it is imported
        from kmhe.flows.recovery import recover

        served = deployments(params)
        names = [f"{deployment.flow_name}/{deployment.name}" for deployment in served]
        recover(names, at_start=True)
        try:
            mlflow = runs_link(EXPERIMENT, schedules.mlflow_port)
        except KmheError as error:
            warn(f"{error} The schedules run all the same.")
            mlflow = "does not answer"
        else:
            stack.enter_context(mlflow_ui(schedules.mlflow_port))
        stack.enter_context(supervised("kmhe.flows.deployments", params))

        print(f"\nPrefect  {prefect}\nMLflow   {mlflow}\n")
        for deployment in served:
            print(f"{deployment.flow_name:<13}{getattr(schedules, str(deployment.flow_name)) or 'when asked'}")
        print(f"\nTimes are in {schedules.timezone}. Ctrl-C stops everything.", flush=True)
        recovered_at = time.monotonic()
        while not (stopped := stopped_helper()):
            time.sleep(0.5)
            if time.monotonic() > recovered_at + _RECOVERY_SECONDS:
                recover(names)
                recovered_at = time.monotonic()
    raise KmheError(f"`python -m {stopped}` has stopped, so all else was stopped too. See above and {HOME}/*.log.")
