"""Stage `evaluate`: score the models on the trials, for DVC and for MLflow."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kmhe.evaluation.plots import trajectories
from kmhe.evaluation.trials import score_model
from kmhe.files import atomic_path, write_text
from kmhe.fitting.rebuilding import rebuild
from kmhe.mbr.columns import SAMPLE_DAYS
from kmhe.mhe.tuning import tuning_fields
from kmhe.online.fitted import Fitted
from kmhe.pipeline.methods import pipeline_method
from kmhe.pipeline.outputs import Folders, file_hash, read_record
from kmhe.pipeline.params import Params
from kmhe.storage.model_file import read_model
from kmhe.tracking.runs import tracked_run


def evaluate(params: Params, folders: Folders, methods: Sequence[str]) -> None:
    simulated, models = params.data.source == "simulated", _models(params, folders, methods)
    metrics: dict[str, Any] = {label: {} for label in models}
    by_state: dict[str, Any] = {label: {} for label in models}
    plots = []
    for path in sorted(folders.trials.glob("*.parquet")):
        record, first_estimates = read_record(path), {}
        for label, model in models.items():
            scores = score_model(model, record.episodes, guess=simulated)
            metrics[label][path.stem] = {name: float(f"{value:.4g}") for name, value in scores.summary().items()}
            errors = zip(model.columns.states, scores.state_rmse, strict=True)
            by_state[label][path.stem] = {name: float(f"{error:.4g}") for name, error in errors if np.isfinite(error)}
            if label in methods:
                first_estimates[label] = scores.first_estimates
        axis = (SAMPLE_DAYS, "days") if simulated else (1.0, "row")
        plots.append(folders.reports / "plots" / f"{path.stem}.png")
        with atomic_path(plots[-1]) as scratch:
            trajectories(record.columns.states, record.episodes[0].states, first_estimates, *axis).savefig(
                scratch, dpi=100
            )

    runs = {
        label: _log(label, model, metrics[label], by_state[label], plots, folders) for label, model in models.items()
    }
    write_text(folders.reports / "metrics.json", json.dumps(metrics, indent=1) + "\n")
    write_text(folders.reports / "state_errors.json", json.dumps(by_state, indent=1) + "\n")
    write_text(folders.work / "evaluated.json", json.dumps(runs))


def _models(params: Params, folders: Folders, methods: Sequence[str]) -> dict[str, Fitted]:
    models = {method: read_model(folders.model(method)) for method in methods}
    for method in methods if params.evaluate.horizons else ():
        hankel, validation = (
            read_record(folders.record(name)).episodes for name in (pipeline_method(method).hankel_record, "validation")
        )
        for horizon in params.evaluate.horizons:
            models[f"{method} N={horizon}"] = rebuild(models[method], hankel, validation, horizon)
    return models


def _log(label: str, model: Fitted, metrics: Any, by_state: Any, plots: list[Path], folders: Folders) -> str:
    method = model.details.method
    tags = {"method": method, "model_file": file_hash(folders.model(method))}
    with tracked_run(
        f"evaluate {label}", params={"method": method, **tuning_fields(model.details.tuning)}, tags=tags
    ) as run:
        for trials, values in metrics.items():
            run.log_metrics({f"{trials}/{name}": value for name, value in values.items()})
            run.log_metrics({f"{trials}/rmse/{name}": value for name, value in by_state[trials].items()})
        for plot in plots:
            run.log_artifact(plot)
        return run.id


def results_table(folders: Folders) -> str:
    metrics = json.loads((folders.reports / "metrics.json").read_text())
    lines = [f"{'model':<14}{'trials':<16}{'ARMSE':>8}   {'95% interval':<20}{'mean step':>10}"]
    for label, by_trials in metrics.items():
        for trials, m in by_trials.items():
            interval = f"{m['armse_low']:.4f} to {m['armse_high']:.4f}"
            lines.append(f"{label:<14}{trials:<16}{m['armse']:>8.4f}   {interval:<20}{m['step_mean_us']:>7.1f} µs")
    return "\n".join(lines)
