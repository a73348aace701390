"""`koopman` for three seeds, trained on dry weather alone, and with one ingredient removed at a time.

Trained lifts are kept in data/benchmarks/, so a stopped run carries on. Every row is logged to MLflow.
"""

from dataclasses import asdict, replace
from functools import cache

from threadpoolctl import threadpool_limits

from benchmarks.common import FOLDERS, episodes, publish, weather_trials
from kmhe.evaluation.trials import score_model
from kmhe.fitting.building import build
from kmhe.fitting.checking import Candidate, checked
from kmhe.fitting.methods import KOOPMAN, LINEAR, Method
from kmhe.fitting.route import study_of
from kmhe.fitting.study import with_later_rows
from kmhe.mbr.columns import COLUMNS, PERIOD
from kmhe.mbr.simulation import simulate
from kmhe.mhe.tuning import Slacks
from kmhe.online.details import Details
from kmhe.online.fitted import Fitted
from kmhe.online.provenance import Provenance
from kmhe.pipeline.outputs import StoredLift, read_lift, write_lift
from kmhe.pipeline.params import load_params
from kmhe.records.record import Episode, Record
from kmhe.storage.model_file import read_model
from kmhe.tracking.runs import tracked_run
from kmhe.training.methods import train_koopman
from kmhe.training.runner import Supervision, run_key
from kmhe.training.settings import KoopmanSettings

ABLATION_EPOCHS = 15


class Models:
    """Of one offline record."""

    def __init__(self, offline: Episode, validation: Episode) -> None:
        self.fold = with_later_rows(study_of(Record(COLUMNS, (offline,), PERIOD), {"*": (0, None)}), [validation])

    def _checked(self, model: Fitted, method: Method) -> Fitted:
        return checked(Candidate(model, [(self.fold, model)], method.closed_loop), self.fold).model

    def linear(self) -> Fitted:
        tuning = LINEAR.tuned([self.fold], [Slacks(horizon) for horizon in load_params().build.linear.horizons])
        return self._checked(LINEAR.model(self.fold.centred, tuning), LINEAR)

    def koopman(
        self, settings: KoopmanSettings, *, rows: int | None = None, noisy: bool = False, horizon: int = 1
    ) -> Fitted:
        signals, (scaled,) = self.fold.uncentred.signals, self.fold.uncentred.training()
        path = FOLDERS.work / "benchmarks" / f"{run_key(settings, [scaled])}.lift"
        if not path.exists():
            trained = train_koopman(settings, [scaled], supervision=Supervision(progress=True))
            write_lift(path, StoredLift(trained.lift, trained.trajectories, Provenance(), signals.scaling))
        lift, (states,), *_ = read_lift(path, COLUMNS)
        lifted = lift(scaled.cut(0, rows), None if noisy else states[:rows])
        details = Details(KOOPMAN.name, replace(load_params().build.koopman, horizon=horizon))
        return self._checked(build(signals, lift, [lifted], details), KOOPMAN)


trials = cache(weather_trials)


def errors(model: Fitted) -> dict[str, float]:
    return {weather: float(score_model(model, runs).armse.mean()) for weather, runs in trials().items()}


def row(name: str, model: Fitted, linear: dict[str, float], settings: KoopmanSettings | None) -> dict[str, object]:
    found, validation = errors(model), model.details.validation.armse
    with tracked_run(name, params=asdict(settings) if settings else {}, tags={}, experiment="training study") as run:
        run.log_metrics({"validation_armse": validation} | {f"{weather}/armse": e for weather, e in found.items()})
    print(name, validation, found, flush=True)
    return {"model": name} | {weather: f"{e:.4f} ({e / linear[weather]:.2f})" for weather, e in found.items()}


def main() -> None:
    params, wet = load_params(), Models(episodes("offline")[0], episodes("validation")[0])
    default, linear = params.train.koopman, errors(read_model(FOLDERS.model("linear")))
    rows = [row(f"seed {default.seed}", read_model(FOLDERS.model("koopman")), linear, default)]
    for settings in (replace(default, seed=default.seed + more) for more in (1, 2)):
        rows.append(row(f"seed {settings.seed}", wet.koopman(settings), linear, settings))
    publish("seeds", rows)

    dry = Models(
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
