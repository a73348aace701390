"""`python -m flows serve`: the servers, and the process that runs the schedules."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from filelock import FileLock, Timeout

from kmhe.errors import KmheError, warn
from kmhe.flows.processes import stopped_module, supervise
from kmhe.flows.servers import HOME, mlflow_ui, prefect_server
from kmhe.flows.settings import SERVING
from kmhe.pipeline.campaign_params import Schedules
from kmhe.pipeline.params import load_params
from kmhe.tracking.links import runs_link
from kmhe.tracking.naming import project_name


def serve(params_file: str) -> None:
    """Serve until Ctrl-C, or until one of the processes stops, which raises `KmheError`."""
    schedules = load_params(params_file).schedules
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(HOME / "serve.lock", timeout=0))
        except Timeout:
            raise KmheError("This project is being served already. Stop that first.") from None
        prefect_url = stack.enter_context(prefect_server(schedules.prefect_port))
        from kmhe.flows.deployments import make_deployments  # prefect reads its address as it is imported
        from kmhe.flows.recovery import recover_dead_runs

        deployments = make_deployments(params_file)
        full_names = [f"{deployment.flow_name}/{deployment.name}" for deployment in deployments.values()]
        recover_dead_runs(full_names, at_start=True)
        mlflow_url = _start_mlflow_ui(stack, schedules.mlflow_port)
        stack.enter_context(supervise("kmhe.flows.deployments", params_file))

        print(f"\nPrefect  {prefect_url}\nMLflow   {mlflow_url or 'does not answer'}\n")
        _print_schedules(deployments, schedules)
        stopped = _wait_for_a_stop(recover=lambda: recover_dead_runs(full_names))
    raise KmheError(f"`python -m {stopped}` has stopped, so all else was stopped too. See above and {HOME}/*.log.")


def _start_mlflow_ui(stack: ExitStack, port: int) -> str | None:
    """Return the link to kmhe's runs, or None if the store does not answer. The UI ends with `stack`."""
    try:
        link = runs_link(project_name(), port)
    except KmheError as error:
        warn(f"{error} The schedules run all the same.")
        return None
    stack.enter_context(mlflow_ui(port))
    return link


def _print_schedules(flows: Iterable[str], schedules: Schedules) -> None:
    for name in flows:
        print(f"{name:<13}{getattr(schedules, name) or 'when asked'}")
    print(f"\nTimes are in {schedules.timezone}. Ctrl-C stops everything.", flush=True)


def _wait_for_a_stop(recover: Callable[[], None]) -> str:
    """Call `recover` now and then, until a supervised process stops. Return that process's module."""
    recovered_at = time.monotonic()
    while True:
        stopped = stopped_module()
        if stopped:
            return stopped
        time.sleep(SERVING.process_check_interval)
        if time.monotonic() > recovered_at + SERVING.recovery_interval:
            recover()
            recovered_at = time.monotonic()
