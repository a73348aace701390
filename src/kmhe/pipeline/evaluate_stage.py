"""Stage `evaluate`: score the models on the trials, for DVC and for MLflow.

Each model runs each trial once. Its scores, the plots and its report all come from that run.
A model's label is its method, or "METHOD N=3" for one that was rebuilt with another horizon.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kmhe.evaluation.trials import TrialRun, score_runs
from kmhe.files import atomic_path, write_text
from kmhe.online.fitted import Fitted
from kmhe.pipeline.error_scale import error_scale
from kmhe.pipeline.outputs import CHOSEN, Folders, file_hash
from kmhe.pipeline.params import Params
from kmhe.pipeline.receipts import write_receipt
from kmhe.pipeline.reports import TrialSet, read_trial_sets, write_page
from kmhe.pipeline.results import comparison
from kmhe.pipeline.scored_models import scored_models
from kmhe.report.png import draw_png
from kmhe.report.trajectories import Trajectories
from kmhe.storage.details import tuning_to_json
from kmhe.tracking.runs import Run, tracked_run

_ARMSE_KEYS = ("armse", "armse_low", "armse_high")
_TIMING_KEYS = ("step_mean_us", "step_median_us", "step_p99_us")


@dataclass
class _Evaluation:
    """What is known of one model so far. The dictionaries have an entry for each set of trials."""

    label: str
    model: Fitted
    metrics: dict[str, dict[str, float]] = field(default_factory=dict)
    state_rmse: dict[str, dict[str, float]] = field(default_factory=dict)
    pages: list[Path] = field(default_factory=list)

    def add(self, trials: TrialSet, runs: Sequence[TrialRun], folders: Folders) -> None:
        """Score the model's runs of these trials, and write their report."""
        std = error_scale(folders, self.model)
        scores = score_runs(self.model, runs, trials.record.episodes, std, is_simulated=trials.is_simulated)
        self.metrics[trials.name] = {key: _round(value) for key, value in scores.summary().items()}
        by_state = zip(self.model.columns.states, scores.state_rmse, strict=True)
        self.state_rmse[trials.name] = {name: _round(rmse) for name, rmse in by_state if np.isfinite(rmse)}
        page = write_page(folders, self.label, self.model, trials, runs)
        if page:
            self.pages.append(page)

    def select_metrics(self, keys: Sequence[str]) -> dict[str, dict[str, float]]:
        return {trials: {key: values[key] for key in keys} for trials, values in self.metrics.items()}


def evaluate(params: Params, folders: Folders, methods: Sequence[str], *, timings: bool = True) -> None:
    """The first method is the one that DVC plots. Without `timings`, equal runs give equal files."""
    if params.data.source == "simulated":  # Here the chosen model is the koopman model.
        methods = [method for method in methods if method != CHOSEN] or ["koopman"]
    evaluations = [_Evaluation(label, model) for label, model in scored_models(params, folders, methods).items()]

    plots = []
    for number, trials in enumerate(read_trial_sets(params, folders)):
        first_runs = {}
        for evaluation in evaluations:
            runs = trials.run(evaluation.model)
            evaluation.add(trials, runs, folders)
            first_runs[evaluation.label] = runs[0]
        trajectories = _first_trial(trials, first_runs, methods)
        plots.append(_write_plot(folders.reports / "plots" / f"{trials.name}.png", trajectories))
        if number == 0:
            _write_rows(folders.reports / "curves/trajectories.json", trajectories.points())

    _write_metrics(folders.reports, evaluations, methods, timings)
    _write_rows(folders.reports / "curves/errors.json", _error_points(evaluations[0], folders))
    run_ids = {}
    for evaluation in evaluations:
        run = _log_to_mlflow(evaluation, plots, folders)
        run_ids[evaluation.label] = run.id if run.is_stored else ""
    write_text(folders.work / "evaluated.json", json.dumps(run_ids))
    write_receipt(folders, "evaluate", done=all(run_ids.values()))
    if link := comparison(params, folders):
        print(f"To compare the models: {link}")


def _round(value: float) -> float:
    return float(f"{value:.4g}")


def _first_trial(trials: TrialSet, runs: Mapping[str, TrialRun], methods: Sequence[str]) -> Trajectories:
    record = trials.record
    estimates = {method: runs[method].x for method in methods}
    std = runs[methods[0]].std
    return Trajectories(record.columns.states, record.episodes[0].states, estimates, trials.is_simulated, std)


def _write_plot(path: Path, trajectories: Trajectories) -> Path:
    with atomic_path(path) as scratch:
        scratch.write_bytes(draw_png(trajectories.chart()))
    return path


def _write_metrics(folder: Path, evaluations: Sequence[_Evaluation], methods: Sequence[str], timings: bool) -> None:
    """Each file is nested by model, then by set of trials, then by figure or state."""
    metric_keys = (*_ARMSE_KEYS, *_TIMING_KEYS) if timings else _ARMSE_KEYS
    files = {
        "summary.json": {each.label: each.select_metrics(["armse"]) for each in evaluations if each.label in methods},
        "metrics.json": {each.label: each.select_metrics(metric_keys) for each in evaluations},
        "timings.json": {each.label: each.select_metrics(_TIMING_KEYS) for each in evaluations},
        "state_errors.json": {each.label: each.state_rmse for each in evaluations},
    }
    for name, content in files.items():
        write_text(folder / name, json.dumps(content, indent=1) + "\n")


def _error_points(evaluation: _Evaluation, folders: Folders) -> list[dict[str, Any]]:
    """Each state's RMSE over all sets of trials, in its standard deviations."""
    points = []
    for name, std in zip(evaluation.model.columns.states, error_scale(folders, evaluation.model), strict=True):
        errors = [by_state[name] for by_state in evaluation.state_rmse.values() if name in by_state]
        if errors:
            points.append({"state": name, "error": _round(np.sqrt(np.mean(np.square(errors))) / std)})
    return points


def _write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """A JSON list with one row on each line, which keeps git's diffs readable."""
    write_text(path, "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")


def _log_to_mlflow(evaluation: _Evaluation, plots: Sequence[Path], folders: Folders) -> Run:
    details = evaluation.model.details
    model_file = folders.model(evaluation.label.partition(" ")[0])
    tags = {"method": details.method, "model_file": file_hash(model_file)}
    params = {**details.provenance.training, "method": details.method, **tuning_to_json(details.tuning)}
    with tracked_run(f"evaluate {evaluation.label}", params=params, tags=tags, outlives_outage=True) as run:
        for trials, metrics in evaluation.metrics.items():
            run.log_metrics({f"{trials}/{key}": value for key, value in metrics.items()})
            run.log_metrics({f"{trials}/rmse/{name}": rmse for name, rmse in evaluation.state_rmse[trials].items()})
        for path in (*plots, *evaluation.pages):
            run.log_artifact(path)
    return run
