"""Every method on the same trials, scored by the same code, printed and logged to MLflow.

Name an influent, such as `wet`, to train the rivals on a record of that in place of the pipeline's.
"""

import sys

from threadpoolctl import threadpool_limits

from benchmarks.common import FOLDERS, episodes, publish, records_of, scale, weather_trials
from benchmarks.estimators import score, starter
from benchmarks.rivals.extended_kalman import extended_kalman
from benchmarks.rivals.kalman import fitted_kalman
from benchmarks.rivals.recurrent import small_gru
from benchmarks.rivals.ridge import windowed_ridge
from kmhe.online.fitted import Fitted
from kmhe.pipeline.params import load_params
from kmhe.records.record import Scaling
from kmhe.storage.details import tuning_to_json
from kmhe.storage.model_file import read_model
from kmhe.tracking.runs import finished_run, tracked_run


def training_seconds(model: Fitted) -> float:
    run = finished_run("kmhe", "lift_sha256", str(model.details.provenance.lift_sha256))
    if run is None:
        raise SystemExit("MLflow does not hold the run that trained koopman. Make it with: dvc repro --force train")
    return run.data.metrics["seconds"]


def main(influent: str | None = None) -> None:
    koopman, linear = (read_model(FOLDERS.model(method)) for method in ("koopman", "linear"))
    offline, validation = records_of(influent) if influent else (episodes("offline")[0], episodes("validation")[0])
    records, trials = (offline, validation, Scaling.of([offline])), weather_trials()
    ours = {
        "linear": lambda: (starter(linear), tuning_to_json(linear.details.tuning)),
        "koopman": lambda: (starter(koopman), tuning_to_json(koopman.details.tuning)),
    }
    methods = ({} if influent else ours) | {
        "windowed ridge regression": lambda: windowed_ridge(*records),
        "Kalman filter, fitted linear model": lambda: fitted_kalman(*records),
        "GRU": lambda: small_gru(*records, training_seconds(koopman)),
        "extended Kalman filter, true equations": lambda: extended_kalman(*records, load_params().data.noise),
    }
    rows = []
    for name, tune in methods.items():
        start, settings = tune()
        errors = {weather: float(score(start, runs, scale()).armse.mean()) for weather, runs in trials.items()}
        with tracked_run(name, params=settings, tags={"method": name}, experiment="rivals") as run:
            run.log_metrics({f"{weather}/armse": error for weather, error in errors.items()})
        print(name, settings, errors, flush=True)
        rows.append({"method": name} | {weather: f"{error:.4f}" for weather, error in errors.items()})
    publish("rivals", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:2])
