"""How a step, a build and a fit grow with the record's length, the horizon and the lifted size."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import kmhe
from benchmarks.common import FOLDERS, episodes, machine, publish
from benchmarks.floor import floor
from kmhe.evaluation.trials import make_trials, score_model
from kmhe.fitting.building import Signals, build
from kmhe.fitting.rebuilding import rebuild
from kmhe.mbr.simulation import simulate
from kmhe.mhe.lift import Lift
from kmhe.mhe.network import LINEAR, Layer, network_of
from kmhe.mhe.tuning import NoiseVariances
from kmhe.model import parts_of
from kmhe.online.details import Details
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode
from kmhe.storage.model_file import read_model


def step_microseconds(model: Fitted) -> float:
    return 1e6 * float(np.median(score_model(model, make_trials("dry", 3, 672, 1000)).step_seconds))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def build_on(rows: int) -> dict[str, object]:
    model, record, validation = (
        read_model(FOLDERS.model("koopman")),
        simulate("wet", rows, 1).recorded,
        episodes("test"),
    )
    step_microseconds(model)
    began = time.perf_counter()
    rebuilt = rebuild(model, [record], validation)
    seconds = time.perf_counter() - began
    return {
        "Hankel rows": rows,
        "build, s": seconds,
        "peak memory, MB": peak_megabytes(),
        "median step, µs": step_microseconds(rebuilt),
    }


def fit_on(rows: int) -> dict[str, object]:
    roles = {
        "inputs": ["Q_r2", "Q_f"],
        "sensors": ["DO_3", "NH4_2", "NO3_2", "BOD_2", "COD_4"],
        "states": ["S_S_2", "X_S_3", "S_ND_2"],
    }
    table: pd.DataFrame = simulate("wet", rows, 1).table()[sum(roles.values(), [])]
    began = time.perf_counter()
    model = parts_of(kmhe.fit(table, **roles))
    seconds, (inputs, sensors) = (
        time.perf_counter() - began,
        (table[roles[role]].to_numpy() for role in ("inputs", "sensors")),
    )
    trial = Episode(inputs, sensors, table[roles["states"]].to_numpy()).cut(0, 5000)
    step = 1e6 * float(np.median(score_model(model, [trial]).step_seconds))
    return {
        "rows of 10 columns": rows,
        "fit, s": seconds,
        "peak memory, MB": peak_megabytes(),
        "kept": model.details.method,
        "median step, µs": step,
        "over its floor": step / (1e6 * float(np.median(floor(model)))),
    }


def by_size() -> list[dict[str, object]]:
    """With random extra coordinates and no scheduler, so that only N and n_z change."""
    like, rows = read_model(FOLDERS.model("koopman")), []
    signals, record = (
        Signals.of(like),
        like.scaling.apply(episodes("validation")[0]),
    )
    for size in (80, 160, 320):
        lifter = network_of([Layer(np.random.default_rng(0).normal(size=(61, size - 60)) / 8, LINEAR)])
        lift = Lift(lifter, network_of(), np.eye(60, size), holds_state=True, kronecker=False)
        models = {
            n: build(signals, lift, [lift(record)], Details("linear", NoiseVariances(n, prior=0.1, sensor=1e-4)))
            for n in (1, 2, 5, 10)
        }
        rows.append(
            {"median step, µs": f"n_z {size}"} | {f"N {n}": step_microseconds(model) for n, model in models.items()}
        )
    return rows


def alone(function: object, rows: int) -> dict[str, object]:
    """In a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), threadpool_limits, (1,)) as pool:
        return pool.submit(function, rows).result()


if __name__ == "__main__":
    print(machine())
    publish("scaling_record", [alone(build_on, rows) for rows in (1344, 43_008, 430_080)])
    publish("scaling_fit", [alone(fit_on, rows) for rows in (10_000, 100_000)])
    with threadpool_limits(1):
        publish("scaling_size", by_size())
