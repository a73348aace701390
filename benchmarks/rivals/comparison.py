"""Every method on the same trials of 14 days, with no guess, with exact and with field instruments. Logged to MLflow.

Each is trained and tuned on four records: of the pipeline's influent and of the simpler `wet`, each as exact and as
field instruments record it. Results are kept in data/benchmarks/ until the pipeline's model changes.
"""

import json
from itertools import product
from typing import Any, NamedTuple

from benchmarks.common import FOLDERS, FORTNIGHT, publish, records_of, scale, side_by_side, weather_trials
from benchmarks.estimators import Starter, score, starter
from benchmarks.rivals.kalman import fitted_kalman
from benchmarks.rivals.recurrent import small_gru
from benchmarks.rivals.ridge import windowed_ridge
from benchmarks.training import Models, training_seconds
from kmhe.files import write_text
from kmhe.mbr.instruments import PRESETS
from kmhe.pipeline.params import load_params
from kmhe.records.record import Scaling
from kmhe.storage.details import tuning_to_json
from kmhe.storage.model_file import fingerprint, read_model
from kmhe.tracking.runs import tracked_run

METHODS = ("koopman", "GRU", "linear", "ridge regression", "fitted Kalman filter")
INSTRUMENTS = ("exact", "field")


class Job(NamedTuple):
    method: str
    influent: str
    instruments: str


def tuned(job: Job) -> tuple[Starter, dict[str, Any]]:
    params = load_params()
    offline, validation = records_of(job.influent, PRESETS[job.instruments])
    records = (offline, validation, Scaling.of([offline]))
    if job.method == "GRU":
        return small_gru(*records, training_seconds())
    if job.method == "ridge regression":
        return windowed_ridge(*records)
    if job.method == "fitted Kalman filter":
        return fitted_kalman(*records)
    if (job.influent, job.instruments) == (params.data.influent, "exact"):
        model = read_model(FOLDERS.model(job.method))
    elif job.method == "linear":
        model = Models(offline, validation).linear()
    else:
        model = Models(offline, validation).koopman(params.train.koopman)
    return starter(model), tuning_to_json(model.details.tuning)


def measure(job: Job) -> dict[str, Any]:
    key = fingerprint(read_model(FOLDERS.model("koopman")))[:16]
    path = FOLDERS.work / "benchmarks" / f"{'-'.join(job)}-{key}.json"
    if not path.exists():
        start, settings = tuned(job)
        errors = {
            f"{instruments}/{weather}": float(score(start, trials, scale(), guess=False).armse.mean())
            for instruments in INSTRUMENTS
            for weather, trials in weather_trials(PRESETS[instruments], FORTNIGHT).items()
        }
        print(job, settings, errors, flush=True)
        write_text(path, json.dumps({"settings": settings, "errors": errors}))
    return json.loads(path.read_text())


def main() -> None:
    influents = dict.fromkeys([load_params().data.influent, "wet"])
    jobs = [Job(*choice) for choice in product(METHODS, influents, INSTRUMENTS)]
    rows = []
    for job, found in zip(jobs, side_by_side(measure, jobs), strict=True):
        params = found["settings"] | job._asdict()
        with tracked_run(", ".join(job), params=params, tags={"method": job.method}, experiment="rivals") as run:
            run.log_metrics({f"{trials}/armse": error for trials, error in found["errors"].items()})
        row = {"method": job.method, "trained on": f"{job.influent}, {job.instruments}"}
        rows.append(row | {trials: f"{error:.4f}" for trials, error in found["errors"].items()})
    publish("rivals", rows)
