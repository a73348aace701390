"""Upsets, missing readings, sensor faults and interval coverage of the default model."""

import time
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from benchmarks.common import FOLDERS, covered, publish, scale, weather_trials
from kmhe.evaluation.trials import GUESS_FACTOR
from kmhe.mbr import columns
from kmhe.mbr.influent import packaged_file, profile
from kmhe.mbr.simulation import drive, random_controls, random_start, simulate
from kmhe.online.engine import Batch, Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode
from kmhe.scoring import armse, step_errors
from kmhe.storage.model_file import read_model

DAY = 96
FAULTS = ("spike", "stuck", "drift")
UPSET = slice(2 * DAY, 3 * DAY)


def estimate(model: Fitted, trial: Episode, factor: float = GUESS_FACTOR) -> Batch:
    return Engine(model, factor * trial.states[0]).run(trial.inputs, trial.sensors)


def errors(model: Fitted, trials: Sequence[Episode], factor: float = GUESS_FACTOR) -> np.ndarray:
    """(trials, T), after checking that every estimate is finite and within the bounds."""
    estimates = [estimate(model, trial, factor).x for trial in trials]
    if not all(np.isfinite(x).all() and (x >= 0).all() for x in estimates):
        raise SystemExit("An estimate is not finite, or is out of bounds.")
    return np.array([step_errors(x, t.states, scale()) for x, t in zip(estimates, trials, strict=True)])


def spoiled(trials: Sequence[Episode], spoil: Callable[[Episode, np.random.Generator], object]) -> list[Episode]:
    copies = [Episode(*(block.copy() for block in trial)) for trial in trials]
    for seed, trial in enumerate(copies):
        spoil(trial, np.random.default_rng(seed))
    return copies


def driven(seed: int, controls_factor: float, influent_factor: float) -> Episode:
    """The plant itself gets the larger inputs for a day."""
    rng = np.random.default_rng(seed)
    start, controls, influent = random_start(rng), random_controls(7 * DAY, rng), profile("dry", 7 * DAY, rng)
    controls[UPSET] *= controls_factor
    influent[UPSET, columns.RECORDED_INFLUENT] *= influent_factor
    run = drive(start, controls, influent, rng, 0.01)
    return run.recorded._replace(states=run.truth)


def upsets(model: Fitted, linear: Fitted, trials: Sequence[Episode]) -> None:
    def triple(trial: Episode, _rng: np.random.Generator) -> None:
        trial.inputs[UPSET] *= 3

    calm, rows = [driven(2000 + seed, 1, 1) for seed in range(10)], []
    cases = {
        "guess 3 times too high": (trials, trials, 3.0, slice(0, 1)),
        "guess 3 times too low": (trials, trials, 1 / 3, slice(0, 1)),
        "all inputs read 3 times too high": (trials, spoiled(trials, triple), GUESS_FACTOR, UPSET),
        "plant run with 3 times the controls": (calm, [driven(2000 + s, 3, 1) for s in range(10)], GUESS_FACTOR, UPSET),
        "plant run with 3 times all inputs": (calm, [driven(2000 + s, 3, 3) for s in range(10)], GUESS_FACTOR, UPSET),
    }
    for name, (normal, upset, factor, span) in cases.items():
        after, found = slice(span.stop + DAY, span.stop + DAY + DAY // 2), errors(model, upset, factor)
        rows.append(
            {
                "upset": name,
                "during": found[:, span].mean(),
                "a day after": found[:, after].mean(),
                "with no upset": errors(model, normal)[:, after].mean(),
                "linear, a day after": errors(linear, upset, factor)[:, after].mean(),
            }
        )
    publish("upsets", rows)

    rows = []
    for name, influent in {"wet": "wet", "BSM2, 609 days": str(packaged_file("dyninfluent_bsm2.csv"))}.items():
        run = simulate(influent, 100_000, 3000)
        long = [run.recorded._replace(states=run.truth)]
        ours = errors(model, long)[0]
        halves = {"first half": ours[:50_000].mean(), "second half": ours[50_000:].mean()}
        halves["rows flagged"] = np.mean([text != "ok" for text in estimate(model, long[0]).status])
        rows.append({"100,000 steps": name, **halves, "worst step": ours.max(), "linear": errors(linear, long).mean()})
    publish("long_runs", rows)


def missing_and_coverage(model: Fitted, trials: dict[str, list[Episode]]) -> None:
    def drop(trial: Episode, rng: np.random.Generator) -> None:
        trial.sensors[rng.random(trial.sensors.shape) < 0.1] = np.nan
        trial.sensors[2 * DAY : 4 * DAY, rng.integers(len(model.columns.sensors))] = np.nan

    rows = []
    for name, runs in (trials | {"dry, with missing readings": spoiled(trials["dry"], drop)}).items():
        batches, truth = [estimate(model, trial) for trial in runs], np.concatenate([trial.states for trial in runs])
        x, std = (np.concatenate([batch[part] for batch in batches]) for part in (0, 1))
        status = [text for batch in batches for text in batch.status]
        estimator = Engine(model)
        estimator.step(runs[0].sensors[0])  # The first call loads the compiled step.
        began = time.perf_counter()
        for trial in runs:
            for u, y in zip(trial.inputs, trial.sensors, strict=True):
                estimator.step(y, u)
        rows.append(
            {
                "trials": name,
                "ARMSE": armse(x, truth, scale()),
                "95% interval covers": f"{covered(x, std, truth).mean():.1%}",
                "rows with a false fault": f"{np.mean([any(word in text for word in FAULTS) for text in status]):.2%}",
                "step, µs": 1e6 * (time.perf_counter() - began) / len(truth),
            }
        )
    publish("missing_and_coverage", rows)


def _named(status: Sequence[str]) -> list[set[str]]:
    """For each row, the channels that are given a fault."""
    return [{item.partition(":")[2] for item in text.split(";") if item.startswith(FAULTS)} for text in status]


def fault_rows(model: Fitted, trials: Sequence[Episode]) -> list[dict[str, object]]:
    """Each sensor in turn, from the fourth day on. Sizes are in its standard deviations over the training record."""
    first, ramp = 3 * DAY, np.arange(DAY) / DAY
    kinds = {
        "spike of 3": lambda y, std: y[:1] + 3 * std,
        "spike of 100": lambda y, std: y[:1] + 100 * std,
        "stuck for a day": lambda y, std: np.full(DAY, y[0]),
        "drift of 2 in a day": lambda y, std: y[:DAY] + 2 * std * ramp,
        "drift of 1 in three days": lambda y, std: y[: 3 * DAY] + std * np.arange(3 * DAY) / (3 * DAY),
        "step of 2 for a day": lambda y, std: y[:DAY] + 2 * std,
        "step of −0.5 for a day": lambda y, std: y[:DAY] - 0.5 * std,
    }
    rows, clean = [], errors(model, trials)
    for name, fault in kinds.items():
        found = []
        for i, sensor in enumerate(model.columns.sensors):
            trial, usual = trials[i % len(trials)], clean[i % len(trials)]
            sensors, values = trial.sensors.copy(), fault(trial.sensors[first:, i], model.scaling.sensors.std[i])
            sensors[first : first + len(values), i] = values
            span = slice(first, first + max(len(values), DAY))
            after, batch = slice(span.stop, span.stop + DAY), estimate(model, trial._replace(sensors=sensors))
            named, error = _named(batch.status), step_errors(batch.x, trial.states, scale())
            found.append(
                {
                    "delay": next((k for k, names in enumerate(named[span]) if sensor in names), np.nan),
                    "wrong": np.mean([bool(names) and sensor not in names for names in named[span]]),
                    "during": error[span].mean() / usual[span].mean(),
                    "covered": covered(batch.x, batch.std, trial.states)[span].mean(),
                    "after": error[after].mean() / usual[after].mean(),
                    "lingers": sum(sensor in names for names in named[after]),
                }
            )
        each = pd.DataFrame(found)
        rows.append(
            {
                "fault": name,
                "sensors named": f"{each['delay'].count()} of {len(each)}",
                "median delay, rows": each["delay"].median(),
                "rows that name only others": f"{each['wrong'].mean():.1%}",
                "ARMSE over the clean one, mean": each["during"].mean(),
                "worst": each["during"].max(),
                "95% interval covers": f"{each['covered'].mean():.1%}",
                "the same ratio, the day after mending": each["after"].mean(),
                "rows still named that day, median": each["lingers"].median(),
            }
        )
    return rows


def main() -> None:
    (model, linear), trials = (read_model(FOLDERS.model(method)) for method in ("koopman", "linear")), weather_trials()
    upsets(model, linear, trials["dry"])
    missing_and_coverage(model, trials)
    publish("faults", fault_rows(model, trials["dry"]))


if __name__ == "__main__":
    main()
