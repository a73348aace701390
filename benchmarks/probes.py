"""The plant with the probes that plants have: `kmhe.fit` and the rivals on the preset `probes`, and each state's error.

All learn from the same record, and are scored on trials of 14 days with no guess. With lab results, each is known six
hours after its sample, and a rival gets the usual bias update with a gain that is tuned on the validation record.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

import kmhe
from benchmarks.common import FORTNIGHT, covered, publish, records_of, scale, side_by_side, weather_trials
from benchmarks.estimators import Starter
from benchmarks.rivals.by_hand import bias_updated
from benchmarks.rivals.recurrent import small_gru
from benchmarks.rivals.ridge import windowed_ridge
from benchmarks.training import training_seconds
from kmhe.arrays import Array
from kmhe.mbr import columns
from kmhe.mbr.instruments import PRESETS
from kmhe.mbr.simulation import Run
from kmhe.pipeline.params import load_params
from kmhe.records.record import Episode, Scaling
from kmhe.scoring import armse

PROBES = PRESETS["probes"]
LAB_DELAY = 24
BIAS_GAINS = (0.0, 0.1, 0.2, 0.4, 0.7, 1.0)
OURS = "`kmhe fit`"
MEAN = "the training mean"

# From a trial with its lab values, and whether to use them, to the estimates and their standard deviations.
Estimate = Callable[[Episode, bool], tuple[Array, Array]]


def ours(offline: Episode) -> Estimate:
    names = PROBES.columns
    roles = {"inputs": names.inputs, "sensors": names.sensors, "states": names.states}
    model = kmhe.fit(Run(offline, offline.states, names).table(), **roles, bounds={"*": (0, None)})
    print(model, *model.notes, sep="\n", flush=True)

    def estimate(trial: Episode, has_labs: bool) -> tuple[Array, Array]:
        table = Run(trial, trial.states, names).table()
        labs = {"labs": table, "lab_delay": LAB_DELAY * columns.SAMPLE_DAYS} if has_labs else {}
        found = model.estimate(table.drop(columns=list(names.states)), **labs)
        return found[list(names.states)].to_numpy(), found[[f"{name}_std" for name in names.states]].to_numpy()

    return estimate


def with_bias_update(start: Starter, validation: Episode) -> Estimate:
    def stepped(trial: Episode) -> Array:
        step = start(None)
        return np.array([step(y, trial.inputs[k - 1] if k else None) for k, y in enumerate(trial.sensors)])

    def updated(x: Array, labs: Array, gains: Array) -> Array:
        return np.column_stack([bias_updated(*column, LAB_DELAY) for column in zip(x.T, labs.T, gains, strict=True)])

    held_out = stepped(validation)
    tried = [updated(held_out, validation.states, np.full(held_out.shape[1], gain)) for gain in BIAS_GAINS]
    best_gains = np.take(BIAS_GAINS, np.nanmean((np.array(tried) - validation.states) ** 2, axis=1).argmin(axis=0))

    def estimate(trial: Episode, has_labs: bool) -> tuple[Array, Array]:
        x = updated(stepped(trial), trial.states, best_gains * has_labs)
        return x, np.full_like(x, np.nan)

    return estimate


def tuned(method: str) -> Estimate:
    offline, validation = records_of(load_params().data.influent, PROBES)
    scaling = Scaling.of([offline])
    rivals = {
        "GRU": lambda: small_gru(offline, validation, scaling, training_seconds())[0],
        "ridge regression": lambda: windowed_ridge(offline, validation, scaling, (0, 2, 5, 12, 20, 48, 96))[0],
        MEAN: lambda: lambda _guess: lambda _y, _u: scaling.states.mean,
    }
    return ours(offline) if method == OURS else with_bias_update(rivals[method](), validation)


def with_lab_values(trial: Episode, seed: int) -> Episode:
    """The preset's samples of the truth, with the lab's noise."""
    noise = load_params().data.noise * columns.states_of(columns.REFERENCE_TANKS)
    measured = np.random.default_rng(seed).normal(trial.states, noise)
    return trial._replace(states=PROBES.sampled(measured))


def measure(method: str) -> dict[tuple[str, bool], tuple[Array, Array, Array]]:
    """The estimates, their standard deviations and the truth, by weather and by whether lab results are used."""
    estimate = tuned(method)
    found = {}
    for (weather, trials), has_labs in product(weather_trials(PROBES, FORTNIGHT).items(), (False, True)):
        runs = [(*estimate(with_lab_values(trial, k), has_labs), trial.states) for k, trial in enumerate(trials)]
        found[weather, has_labs] = tuple(map(np.vstack, zip(*runs, strict=True)))
    return found


def main() -> None:
    methods = (OURS, "GRU", "ridge regression", MEAN)
    results = dict(zip(methods, side_by_side(measure, methods), strict=True))
    rows = []
    for method, has_labs in product(methods, (False, True)):
        runs = {weather: run for (weather, used), run in results[method].items() if used == has_labs}
        row = {"method": method, "lab results": "used" if has_labs else "not used"}
        row |= {weather: armse(x, truth, scale()) for weather, (x, _, truth) in runs.items()}
        rows.append(row | {"covered, dry": f"{covered(*runs['dry']).mean():.0%}" if method == OURS else ""})
    publish("probes", rows)

    def errors(method: str, has_labs: bool) -> Array:
        """(tanks, components) RMSE over all weathers."""
        misses = np.vstack([x - truth for (_, used), (x, _, truth) in results[method].items() if used == has_labs])
        return np.sqrt(np.mean(misses**2, axis=0)).reshape(columns.TANKS, -1)

    without, with_labs = (errors(OURS, has_labs) / errors(MEAN, False) for has_labs in (False, True))
    cells = [
        [f"{a:.2f}, {b:.2f}" for a, b in zip(*pair, strict=True)] for pair in zip(without.T, with_labs.T, strict=True)
    ]
    tanks = [f"tank {tank + 1}" for tank in range(columns.TANKS)]
    by_component = zip(columns.COMPONENTS[1:], cells, strict=True)
    publish("probes_by_state", [{"state": name, **dict(zip(tanks, row, strict=True))} for name, row in by_component])


if __name__ == "__main__":
    main()
