"""Addresses in MLflow's UI. Without `workflowType`, a fresh browser lands on its page of LLM traces."""

import json
from collections.abc import Sequence
from urllib.parse import quote, urlencode

from kmhe.tracking.store import connect, experiment_id, explain_store_errors, server_address

_VIEW = {"workflowType": "machine_learning"}
_MLFLOW_DEFAULT_PORT = 5000


def comparison_link(experiment: str, runs: Sequence[str], port: int) -> str:
    """The page that compares these runs. `port` is the local UI's, and is unused if there is a tracking server."""
    query = {"runs": json.dumps(list(runs)), "experiments": json.dumps([_look_up_id(experiment)])} | _VIEW
    return f"{_ui_address(port)}/#/compare-runs?{urlencode(query, quote_via=quote)}"


def runs_link(experiment: str, port: int) -> str:
    """The page that lists the experiment's runs."""
    return f"{_ui_address(port)}/#/experiments/{_look_up_id(experiment)}/runs?{urlencode(_VIEW)}"


def how_to_open(link: str, port: int) -> str:
    """The link, after the command that starts the local UI if that is needed."""
    if server_address():
        return link
    command = "mlflow ui" if port == _MLFLOW_DEFAULT_PORT else f"mlflow ui --port {port}"
    return f"start `{command}`, then open {link}"


def _ui_address(port: int) -> str:
    return server_address() or f"http://127.0.0.1:{port}"


def _look_up_id(experiment: str) -> str:
    with explain_store_errors():
        return experiment_id(connect(), experiment)
