"""`python -m flows ui`: MLflow's page that compares the models of the last `dvc repro`."""

import time
import webbrowser

from kmhe.errors import KmheError
from kmhe.flows.processes import stopped_module
from kmhe.flows.servers import HOME, find_free_port, mlflow_ui
from kmhe.flows.settings import SERVING
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import load_params
from kmhe.pipeline.receipts import evaluation_runs
from kmhe.tracking.links import comparison_link
from kmhe.tracking.naming import project_name
from kmhe.tracking.runs import tags_of
from kmhe.tracking.store import server_address


def show_comparison(params_file: str) -> None:
    """With no tracking server, it runs the UI until Ctrl-C."""
    runs = list(evaluation_runs(Folders()).values())
    if not (runs and all(map(tags_of, runs))):
        raise KmheError("MLflow has no scores of this project's models yet. Run `dvc repro` first.")
    port = _choose_port(load_params(params_file).schedules.mlflow_port)
    link = comparison_link(project_name(), runs, port)
    with mlflow_ui(port):
        print(f"The comparison of the models: {link}", flush=True)
        webbrowser.open(link)
        if server_address():
            return
        print("Ctrl-C stops MLflow.", flush=True)
        while not stopped_module():
            time.sleep(SERVING.process_check_interval)
    raise KmheError(f"MLflow has stopped. {HOME / 'mlflow.log'} says why.")


def _choose_port(usual: int) -> int:
    """Any will do if the usual one is taken, as by `serve` or by another project."""
    try:
        return find_free_port(usual, "mlflow_port")
    except KmheError:
        return find_free_port(None, "mlflow_port")
