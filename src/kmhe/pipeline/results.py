"""What `make run` prints at its end."""

import json
from typing import Any

from kmhe.errors import KmheError
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import Params
from kmhe.pipeline.receipts import evaluation_runs
from kmhe.tracking.links import comparison_link
from kmhe.tracking.naming import project_name
from kmhe.tracking.store import server_address


def results(params: Params, folders: Folders, method: str) -> str:
    lines = [
        f"Models   {folders.models}/        try: kmhe inspect {folders.model(method)}",
        f"Plots    {folders.reports}/plots/",
        f"Reports  {folders.pages / method}/",
        f"Runs     {comparison(params, folders) or 'are not in MLflow'}",
    ]
    return "\n".join(["", _table(folders), "", *lines])


def comparison(params: Params, folders: Folders) -> str | None:
    """How to see the last evaluation in MLflow, if it is there."""
    runs = list(evaluation_runs(folders).values())
    port = params.schedules.mlflow_port
    if not (runs and all(runs)):
        return None
    try:
        link = comparison_link(project_name(), runs, port)
    except KmheError:
        return None
    return link if server_address() else f"`python -m flows ui` opens {link}"


def _table(folders: Folders) -> str:
    metrics, timings = (_report(folders, name) for name in ("metrics", "timings"))
    if not metrics:
        raise KmheError(f"{folders.reports / 'metrics.json'}: is missing. Make it with `dvc repro`.")
    lines = [f"{'model':<14}{'trials':<16}{'ARMSE':>8}   {'95% interval':<20}{'mean step':>10}"]
    for label, by_trials in metrics.items():
        for trials, scores in by_trials.items():
            low = scores["armse_low"]
            high = scores["armse_high"]
            interval = f"{low:.4f} to {high:.4f}" if low < high else "too few rows"
            step = timings.get(label, {}).get(trials, scores).get("step_mean_us")
            time = f"{step:7.1f} µs" if step else ""
            lines.append(f"{label:<14}{trials:<16}{scores['armse']:>8.4f}   {interval:<20}{time}")
    return "\n".join(lines)


def _report(folders: Folders, name: str) -> Any:
    path = folders.reports / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}
