"""`koopman` trained on other influents, and with one ingredient changed at a time.

Name `influents` or `ablation` to run only that. Trained lifts are kept in data/benchmarks/, so a stopped run
carries on. Every row is logged to MLflow.
"""

import sys
from dataclasses import asdict, replace

from threadpoolctl import threadpool_limits

from benchmarks.common import FOLDERS, episodes, publish, records_of, scale, weather_trials
from kmhe.evaluation.trials import score_model
from kmhe.fitting.cross_validation import CrossValidation, Learned, Pretrained
from kmhe.fitting.data import Fold, training_data
from kmhe.fitting.folds import holdout_fold
from kmhe.fitting.methods import get_method
from kmhe.fitting.methods.base import TrainingJob, train_lift
from kmhe.fitting.route import fit_model
from kmhe.mbr.columns import COLUMNS, PERIOD
from kmhe.online.fitted import Fitted
from kmhe.pipeline.holdout import build_on, state_bounds
from kmhe.pipeline.lift_file import read_lift, write_lift
from kmhe.pipeline.params import load_params
from kmhe.records.record import Episode, Record
from kmhe.storage.model_file import read_model
from kmhe.tracking.runs import finished_run, tracked_run
from kmhe.training.runner import run_key
from kmhe.training.settings import TROUBLE, KoopmanSettings, Supervision

ABLATION_EPOCHS = 15


class Models:
    """Of one offline record."""

    def __init__(self, offline: Episode, validation: Episode) -> None:
        self.params = load_params()
        self.plant = Record(COLUMNS, (offline,), PERIOD)
        self.records = {"offline": [offline], "validation": [validation]}

    def linear(self) -> Fitted:
        return build_on(self.params, get_method("linear"), self.plant, self.records, None)

    def koopman(
        self, settings: KoopmanSettings, *, rows: int | None = None, noisy: bool = False, horizon: int = 1
    ) -> Fitted:
        """With `rows`, the Hankel record is only so long. With `noisy`, it holds the lift of the recorded states."""
        data = training_data(self.plant, state_bounds(self.params))
        learned = self._trained(settings, holdout_fold(data, self.records["validation"]))
        learned = learned._replace(trajectories=[] if noisy else [learned.trajectories[0][:rows]])
        fold = holdout_fold(replace(data, episodes=[data.episodes[0].cut(0, rows)]), self.records["validation"])
        pretrained = {"koopman": Pretrained(lambda _: learned, fold)}
        cv = CrossValidation([fold], fold, horizon, dict(self.params.build), pretrained)
        return fit_model(cv, "koopman", self.plant, fallbacks=()).model

    def _trained(self, settings: KoopmanSettings, fold: Fold) -> Learned:
        """For all of its epochs, with no early stopping."""
        path = FOLDERS.work / "benchmarks" / f"{run_key(settings, self.plant.episodes)}.lift"
        if not path.exists():
            job = TrainingJob(settings, {"validation": []}, Supervision(progress=True))
            write_lift(path, train_lift(get_method("koopman"), fold, job))
        return read_lift(path, COLUMNS)


def row(name: str, model: Fitted, settings: KoopmanSettings | None) -> dict[str, object]:
    trials, validation = weather_trials(), model.details.validation.armse
    found = {name: score_model(model, runs, scale()).armse.mean() for name, runs in trials.items()}
    with tracked_run(name, params=asdict(settings) if settings else {}, tags={}, experiment="training data") as run:
        run.log_metrics({"validation_armse": validation} | {f"{weather}/armse": e for weather, e in found.items()})
    print(name, validation, found, flush=True)
    return {"model": name} | {weather: f"{error:.4f}" for weather, error in found.items()}


def training_seconds() -> float:
    """What the pipeline's `koopman` took."""
    digest = read_model(FOLDERS.model("koopman")).details.provenance.lift_sha256
    run = finished_run("kmhe", "lift_sha256", str(digest))
    if run is None:
        raise SystemExit("MLflow does not hold the run that trained koopman. Make it with: dvc repro --force train")
    return run.data.metrics["seconds"]


def pipelines_records() -> Models:
    return Models(episodes("offline")[0], episodes("validation")[0])


def influents(default: KoopmanSettings) -> list[dict[str, object]]:
    rows = []
    for influent in ("wet", "dry"):
        models = Models(*records_of(influent))
        rows.append(row(f"linear, {influent}", models.linear(), None))
        rows.append(row(f"koopman, {influent}", models.koopman(default), default))
    return rows


def ablation(default: KoopmanSettings) -> list[dict[str, object]]:
    short, models = replace(default, epochs=ABLATION_EPOCHS), pipelines_records()
    trouble = {name: getattr(KoopmanSettings, name) for name in TROUBLE}
    variants = {
        "everything": (short, {}),
        "noisy states in the Hankel matrices": (short, {"noisy": True}),
        "Hankel record of 1,344 rows": (short, {"rows": 1344}),
        "horizon 5": (short, {"horizon": 5}),
        "no scheduler": (replace(short, scheduling_size=0), {}),
        "no latent states": (replace(short, latent_size=0), {}),
        "rollouts of one row": (replace(short, rollout=1, batch_size=short.batch_size * short.rollout), {}),
        "Adam": (replace(short, optimiser="adam", learning_rate=3e-3), {}),
        "rehearsed trouble": (replace(short, **trouble), {}),
    }
    rows = [row(name, models.koopman(settings, **options), settings) for name, (settings, options) in variants.items()]
    offline, validation = episodes("offline")[0], episodes("validation")[0]
    return [*rows, row("half the record", Models(offline.cut(0, offline.rows // 2), validation).koopman(short), short)]


if __name__ == "__main__":
    studies = {study.__name__: study for study in (influents, ablation)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or studies:
            publish(name, studies[name](load_params().train.koopman))
