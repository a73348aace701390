"""`koopman` for three seeds, trained on dry weather alone, and with one ingredient removed at a time.

Trained lifts are kept in data/benchmarks/, so a stopped run carries on. Every row is logged to MLflow.
"""

from dataclasses import asdict, replace
from functools import cache

from threadpoolctl import threadpool_limits

import kmhe
from benchmarks.common import FOLDERS, episodes, publish, weather_trials
from kmhe.estimation.lift import Lift
from kmhe.evaluation.trials import score_model
from kmhe.fitting.building import Plant, Slacks, build
from kmhe.fitting.calibration import calibrate, replay
from kmhe.fitting.linear_tuning import tune_linear
from kmhe.mbr.runs import simulate
from kmhe.pipeline.params import load_params
from kmhe.pipeline.store import StoredLift, read_lift, write_lift
from kmhe.records.record import Episode, Scaling
from kmhe.tracking.runs import tracked_run
from kmhe.training.methods import train_koopman
from kmhe.training.runner import Supervision, run_key
from kmhe.training.settings import KoopmanSettings

ABLATION_EPOCHS = 15


class Study:
    """Models of one offline record."""

    def __init__(self, offline: Episode, validation: Episode) -> None:
        like = kmhe.load(FOLDERS.model("koopman"))
        self.plant = Plant(like.columns, like.period, Scaling.of([offline]), like._bounds)
        self.offline, self.validation, self.scaled = offline, validation, self.plant.scaling.apply(offline)

    def _finished(self, lift: Lift, lifted: object, slacks: Slacks, method: str) -> kmhe.Model:
        model = build(self.plant, lift, [lifted], slacks, {"method": method})
        return calibrate(model, replay(model, [self.validation]), [self.offline])

    def linear(self) -> kmhe.Model:
        fold, lift = ([self.scaled], [self.plant.scaling.apply(self.validation)]), Lift.identity(60)
        return self._finished(
            lift, lift(self.scaled), tune_linear([fold], load_params().build.linear.horizons), "linear"
        )

    def koopman(
        self, settings: KoopmanSettings, *, rows: int | None = None, noisy: bool = False, horizon: int = 1
    ) -> kmhe.Model:
        path = FOLDERS.work / "benchmarks" / f"{run_key(settings, [self.scaled])}.lift"
        if not path.exists():
            trained = train_koopman(settings, [self.scaled], supervision=Supervision(progress=True))
            write_lift(path, StoredLift(trained.lift, trained.trajectories, {}))
        lift, (states,), _ = read_lift(path, self.plant.columns)
        lifted = lift(self.scaled.cut(0, rows), None if noisy else states[:rows])
        return self._finished(lift, lifted, replace(load_params().build.koopman, horizon=horizon), "koopman")


trials = cache(weather_trials)


def errors(model: kmhe.Model) -> dict[str, float]:
    return {weather: float(score_model(model, runs).armse.mean()) for weather, runs in trials().items()}


def row(name: str, model: kmhe.Model, linear: dict[str, float], settings: KoopmanSettings | None) -> dict[str, object]:
    found, validation = errors(model), model._details["validation"]["armse"]
    with tracked_run(name, params=asdict(settings) if settings else {}, tags={}, experiment="training study") as run:
        run.log_metrics({"validation_armse": validation} | {f"{weather}/armse": e for weather, e in found.items()})
    print(name, validation, found, flush=True)
    return {"model": name} | {weather: f"{e:.4f} ({e / linear[weather]:.2f})" for weather, e in found.items()}


def main() -> None:
    params, wet = load_params(), Study(episodes("offline")[0], episodes("validation")[0])
    default, linear = params.train.koopman, errors(kmhe.load(FOLDERS.model("linear")))
    rows = [row(f"seed {default.seed}", kmhe.load(FOLDERS.model("koopman")), linear, default)]
    for settings in (replace(default, seed=default.seed + more) for more in (1, 2)):
        rows.append(row(f"seed {settings.seed}", wet.koopman(settings), linear, settings))
    publish("seeds", rows)

    dry = Study(
        *(simulate("dry", run.steps, run.seed).recorded for run in (params.data.offline, params.data.validation))
    )
    dry_errors = errors(dry_linear := dry.linear())
    rows = [
        row("linear, dry", dry_linear, dry_errors, None),
        row("koopman, dry", dry.koopman(default), dry_errors, default),
    ]
    publish("dry_training", rows)

    short = replace(default, epochs=ABLATION_EPOCHS)
    calm = dict.fromkeys(("cold_starts", "wrong_starts", "wrong_inputs", "extrapolations"), 0.0)
    variants = {
        "everything": (short, {}),
        "noisy states in the Hankel matrices": (short, {"noisy": True}),
        "Hankel record of 1,344 rows": (short, {"rows": 1344}),
        "horizon 5": (short, {"horizon": 5}),
        "no scheduler": (replace(short, scheduling_size=0), {}),
        "no latent states": (replace(short, latent_size=0), {}),
        "rollouts of one row": (replace(short, rollout=1, batch_size=short.batch_size * short.rollout), {}),
        "Adam": (replace(short, optimiser="adam", learning_rate=3e-3), {}),
        "no rehearsed trouble": (replace(short, **calm), {}),
    }
    publish("ablation", [row(name, wet.koopman(s, **options), linear, s) for name, (s, options) in variants.items()])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
