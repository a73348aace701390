"""Addresses in MLflow's UI. Without `workflowType`, a fresh browser lands on its page of LLM traces."""

import json
from collections.abc import Sequence
from urllib.parse import quote, urlencode

from kmhe.tracking.store import connect, experiment_id, explained, server_address

_VIEW = {"workflowType": "machine_learning"}


def comparison_link(experiment: str, runs: Sequence[str], port: int) -> str:
    """`port` is that of the local UI, which counts only where MLFLOW_TRACKING_URI names no server."""
    query = {"runs": json.dumps(list(runs)), "experiments": json.dumps([_id(experiment)])} | _VIEW
    return f"{_address(port)}/#/compare-runs?{urlencode(query, quote_via=quote)}"


def runs_link(experiment: str, port: int) -> str:
    return f"{_address(port)}/#/experiments/{_id(experiment)}/runs?{urlencode(_VIEW)}"


def opening(link: str, port: int) -> str:
    """The link, with the command that it needs."""
    start = "mlflow ui" if port == 5000 else f"mlflow ui --port {port}"
    return link if server_address() else f"start `{start}`, then open {link}"


def _address(port: int) -> str:
    return server_address() or f"http://127.0.0.1:{port}"


def _id(experiment: str) -> str:
    with explained():
        return experiment_id(connect(), experiment)
