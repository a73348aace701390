"""The default model with instruments that are off: three training seeds, on trials of 14 days with no guess.

Beside it stand the same models with self-calibration taken out, and the extended Kalman filter that knows the plant's
equations and has the gains as states.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.common import FOLDERS, FORTNIGHT, covered, publish, records_of, scale, side_by_side, weather_trials
from benchmarks.estimators import score
from benchmarks.rivals.extended_kalman import GainPrior, extended_kalman
from benchmarks.training import pipelines_records
from kmhe.mbr.columns import SAMPLES_PER_DAY
from kmhe.mbr.instruments import FIELD_ERRORS, Errors, ErrorSizes, Instruments
from kmhe.mbr.simulation import simulate
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.pipeline.params import load_params
from kmhe.records.record import Episode, Scaling
from kmhe.scoring import armse
from kmhe.storage.model_file import read_model
from kmhe.tracking.runs import tracked_run

SEEDS = 3
SAMPLED = ("X_I_3", "X_BH_3", "X_BA_3", "X_P_3")  # by the lab, each day at 09:00, and known six hours later
SAMPLING_ROW = 36
LAB_DELAY = 24


class Case(NamedTuple):
    name: str
    errors: Errors
    weather: str = "dry"
    has_labs: bool = False

    def trials(self) -> list[Episode]:
        return weather_trials(Instruments(self.errors), FORTNIGHT).get(self.weather, [])


def gains(sensors: float, analysers: float) -> Errors:
    return Errors(ErrorSizes(gain=sensors), ErrorSizes(gain=analysers))


CASES = (
    *(Case(f"none, {weather}", Errors(), weather) for weather in ("dry", "rain", "storm")),
    Case("1%, none", gains(0.01, 0)),
    Case("3%, none", gains(0.03, 0)),
    Case("none, 10%", gains(0, 0.1)),
    Case("3%, 10%", gains(0.03, 0.1)),
    Case("field", FIELD_ERRORS),
    Case("field, with a daily lab sample", FIELD_ERRORS, has_labs=True),
)


def run(model: Fitted, trial: Episode, has_labs: bool) -> dict[str, float]:
    engine = Engine(model)
    sampled = [model.columns.states.index(name) for name in SAMPLED]
    noise = 0.01 * model.scaling.states.mean[sampled]
    rng = np.random.default_rng(0)
    batches = []
    for stop in [*range(SAMPLING_ROW + LAB_DELAY + 1, trial.rows, SAMPLES_PER_DAY), trial.rows]:
        rows = slice(engine.steps, stop)
        batches.append(engine.run(trial.inputs[rows], trial.sensors[rows]))
        if has_labs:
            values = rng.normal(trial.states[stop - 1 - LAB_DELAY, sampled], noise)
            engine.add_lab(dict(zip(SAMPLED, values, strict=True)), LAB_DELAY)
    x = np.vstack([batch.x for batch in batches])
    std = np.vstack([batch.std for batch in batches])
    return {
        "armse": armse(x, trial.states, scale()),
        "covered": covered(x, std, trial.states).mean(),
        "flagged": np.mean([status != "ok" for batch in batches for status in batch.status]),
    }


def of_seed(seed: int) -> dict[str, dict[str, float]]:
    """The means over the trials, by the name of the case."""
    settings = load_params().train.koopman
    if seed:
        model = pipelines_records().koopman(replace(settings, seed=settings.seed + seed))
    else:
        model = read_model(FOLDERS.model("koopman"))
    uncalibrated = replace(model, calibration=model.calibration._replace(instruments=None))
    figures = {}
    for case in CASES:
        if runs := [run(model, trial, case.has_labs) for trial in case.trials()]:
            without = np.mean([run(uncalibrated, trial, case.has_labs)["armse"] for trial in case.trials()])
            figures[case.name] = {key: np.mean([each[key] for each in runs]) for key in runs[0]} | {"without": without}
    return figures


def of_kalman_filter(case: Case) -> float:
    """It is tuned on a validation run with the same errors. It takes no lab results."""
    if case.has_labs or not case.trials():
        return np.nan
    data = load_params().data
    offline, _ = records_of(data.influent)
    validation = simulate(data.influent, FORTNIGHT, data.validation.seed, instruments=Instruments(case.errors))
    sensors, analysers = case.errors.sensors, case.errors.analysers
    wander = 2 / (sensors.recalibration * SAMPLES_PER_DAY) if sensors.recalibration else 0.0
    prior = GainPrior(sensors.gain, analysers.gain, wander)
    start, _ = extended_kalman(offline, validation.recorded, Scaling.of([offline]), data.noise, prior)
    return float(score(start, case.trials(), scale(), guess=False).armse.mean())


def main() -> None:
    by_seed = side_by_side(of_seed, range(SEEDS))
    rows = []
    for case, limit in zip(CASES, side_by_side(of_kalman_filter, CASES), strict=True):
        if case.name not in by_seed[0]:
            continue
        figures = {key: [each[case.name][key] for each in by_seed] for key in by_seed[0][case.name]}
        means = {key: float(np.mean(values)) for key, values in figures.items()}
        with tracked_run(case.name, params={"seeds": SEEDS}, tags={}, experiment="instruments") as tracked:
            tracked.log_metrics(means)
        rows.append(
            {
                "errors of sensors, analysers": case.name,
                "ARMSE": means["armse"],
                "by seed": ", ".join(f"{error:.4f}" for error in figures["armse"]),
                "covered": f"{means['covered']:.1%}",
                "rows flagged": f"{means['flagged']:.1%}",
                "without self-calibration": means["without"],
                "extended Kalman filter": limit,
            }
        )
    publish("instruments", rows)


if __name__ == "__main__":
    main()
