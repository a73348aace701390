"""Stage `evaluate`: score the models on the trials, for DVC and for MLflow."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kmhe.evaluation.plots import trajectories, trajectory_points
from kmhe.evaluation.trials import replayed, score_model
from kmhe.files import atomic_path, write_text
from kmhe.mbr.columns import SAMPLE_DAYS
from kmhe.online.fitted import Fitted
from kmhe.pipeline.error_scale import error_scale
from kmhe.pipeline.outputs import CHOSEN, Folders, file_hash, read_record
from kmhe.pipeline.params import Params
from kmhe.pipeline.receipts import write_receipt
from kmhe.pipeline.reports import write_reports
from kmhe.pipeline.results import comparison
from kmhe.pipeline.scored_models import scored_models
from kmhe.storage.details import tuning_to_json
from kmhe.tracking.runs import Run, tracked_run

ByTrials = dict[str, dict[str, float]]


def evaluate(params: Params, folders: Folders, methods: Sequence[str], *, timings: bool = True) -> None:
    """The first method is the one that DVC plots. Without `timings`, equal runs give equal files."""
    simulated = params.data.source == "simulated"
    methods = [method for method in methods if not (simulated and method == CHOSEN)] or ["koopman"]  # one and the same
    models, axis = scored_models(params, folders, methods), (SAMPLE_DAYS, "days") if simulated else (1.0, "row")
    metrics: dict[str, ByTrials] = {label: {} for label in models}
    by_state: dict[str, ByTrials] = {label: {} for label in models}
    plots: list[Path] = []
    for path in sorted(folders.trials.glob("*.parquet")):
        record, first_estimates = read_record(path), {}
        for label, model in models.items():
            scores = score_model(model, record.episodes, error_scale(folders, model), guess=simulated)
            metrics[label][path.stem] = {name: _rounded(value) for name, value in scores.summary().items()}
            errors = zip(model.columns.states, scores.state_rmse, strict=True)
            by_state[label][path.stem] = {name: _rounded(error) for name, error in errors if np.isfinite(error)}
            if label in methods:
                first_estimates[label] = scores.first_estimates
        shown = (record.columns.states, record.episodes[0].states)
        if not plots:
            points = trajectory_points(*shown, first_estimates[methods[0]], axis[0])
            _write_rows(folders.reports / "curves/trajectories.json", points)
        plots.append(folders.reports / "plots" / f"{path.stem}.png")
        std = replayed(models[methods[0]], record.episodes[0], guess=simulated).std
        with atomic_path(plots[-1]) as scratch:
            trajectories(*shown, first_estimates, *axis, std).savefig(scratch, dpi=100)

    _write_metrics(folders.reports, metrics, by_state, timings)
    points = _error_points(models[methods[0]], by_state[methods[0]], folders)
    _write_rows(folders.reports / "curves/errors.json", points)
    runs = {}
    for label, model in models.items():
        files = [*plots, *write_reports(params, folders, label, model)]
        runs[label] = _log(label, model, metrics[label], by_state[label], files, folders)
    stored = {label: run.id if run.is_stored else "" for label, run in runs.items()}
    write_text(folders.work / "evaluated.json", json.dumps(stored))
    write_receipt(folders, "evaluate", done=all(stored.values()))
    if link := comparison(params, folders):
        print(f"To compare the models: {link}")


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _write_metrics(
    folder: Path, metrics: Mapping[str, ByTrials], by_state: Mapping[str, ByTrials], timings: bool
) -> None:
    def only(*prefixes: str) -> dict[str, ByTrials]:
        return {
            label: {
                trials: {name: value for name, value in values.items() if name.startswith(prefixes)}
                for trials, values in by_trials.items()
            }
            for label, by_trials in metrics.items()
        }

    summary = {
        label: {trials: {"armse": values["armse"]} for trials, values in by_trials.items()}
        for label, by_trials in metrics.items()
        if " N=" not in label
    }
    reports = {"summary": summary, "metrics": metrics if timings else only("armse"), "timings": only("step_")}
    for name, content in (reports | {"state_errors": by_state}).items():
        write_text(folder / f"{name}.json", json.dumps(content, indent=1) + "\n")


def _error_points(model: Fitted, by_trials: ByTrials, folders: Folders) -> list[dict[str, Any]]:
    """Each state's error over all trials, in its standard deviations."""
    return [
        {"state": name, "error": _rounded(np.sqrt(np.mean(np.square(errors))) / std)}
        for name, std in zip(model.columns.states, error_scale(folders, model), strict=True)
        if (errors := [values[name] for values in by_trials.values() if name in values])
    ]


def _write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_text(path, "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")


def _log(label: str, model: Fitted, metrics: ByTrials, by_state: ByTrials, files: list[Path], folders: Folders) -> Run:
    details = model.details
    tags = {"method": details.method, "model_file": file_hash(folders.model(label.partition(" ")[0]))}
    params = {**details.provenance.training, "method": details.method, **tuning_to_json(details.tuning)}
    with tracked_run(f"evaluate {label}", params=params, tags=tags, outlives_outage=True) as run:
        for trials, values in metrics.items():
            run.log_metrics({f"{trials}/{name}": value for name, value in values.items()})
            run.log_metrics({f"{trials}/rmse/{name}": value for name, value in by_state[trials].items()})
        for path in files:
            run.log_artifact(path)
    return run
