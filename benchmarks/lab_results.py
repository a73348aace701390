"""What a daily lab result for a few states does for the others after a storm, and what it costs a step."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import FOLDERS, SHARED, publish, records_of, scale
from benchmarks.training import Models
from kmhe.arrays import Array
from kmhe.mbr.columns import REFERENCE_TANKS, states_of
from kmhe.mbr.influent import read_influent
from kmhe.mbr.simulation import simulate
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.pipeline.params import load_params
from kmhe.records.record import Episode
from kmhe.scoring import armse
from kmhe.storage.model_file import read_model

DAY, NINE, DELAY = 96, 36, 24
SAMPLED = ("X_I_5", "X_BH_5", "X_BA_5", "X_P_5")  # the sludge in the membrane tank
AFTER = slice(5 * DAY, None)  # The storm file's second week has its storms on the second and the fifth day.


def estimates(model: Fitted, recorded: Episode, sampled: Array) -> Array:
    """With the noisy states that are marked, sampled at nine and known six hours later."""
    engine, blocks, start = Engine(model), [], 0
    for sample in range(NINE, recorded.rows - DELAY, DAY):
        blocks.append(engine.run(*recorded.cut(start, start := sample + DELAY)[:2]).x)
        engine.add_lab(np.where(sampled, recorded.states[sample], np.nan), age=DELAY - 1)
    return np.vstack([*blocks, engine.run(*recorded.cut(start)[:2]).x])


def after_storm(model: Fitted, influent_learned: str) -> None:
    influent, data = str(SHARED / "influent" / "Inf_strm_2006.txt"), load_params().data
    first_row, seeds = len(read_influent(influent)) - 7 * DAY, data.evaluation.seed + np.arange(data.evaluation.trials)
    runs = [
        simulate(influent, 14 * DAY, int(seed), data.noise, start_at_random=True, first_row=first_row) for seed in seeds
    ]
    names = np.array(model.columns.states)
    sampled, kin = np.isin(names, SAMPLED), np.isin([name[:-2] for name in names], [name[:-2] for name in SAMPLED])
    groups = {"the 4 sampled states": sampled, "the same in the other tanks": kin & ~sampled, "the other 40": ~kin}
    plain, corrected = (
        [estimates(model, run.recorded, given)[AFTER] for run in runs] for given in (sampled & False, sampled)
    )

    def error(found: list[Array], group: Array) -> float:
        truth = np.vstack([run.truth[AFTER] for run in runs])
        return armse(np.vstack(found)[:, group], truth[:, group], scale()[group])

    rows = [
        {"states": name, "without": error(plain, at), "with results": error(corrected, at)}
        for name, at in groups.items()
    ]
    publish(f"labs_after_storm_{influent_learned}", rows)


def step_cost(model: Fitted) -> None:
    """Two estimators take turns, so that both meet the same machine."""
    recorded, engines, seconds = simulate(steps=60 * DAY).recorded, (Engine(model), Engine(model)), np.zeros((3, 60))
    few = {name: states_of(REFERENCE_TANKS)[model.columns.states.index(name)] for name in SAMPLED}
    for day in range(60):
        rows = [(y.copy(), u.copy()) for u, y, _ in zip(*recorded.cut(day * DAY, (day + 1) * DAY), strict=True)]
        for which in (day % 2, 1 - day % 2):
            began = time.perf_counter()
            for y, u in rows:
                engines[which].step(y, u)
            seconds[which, day] = (time.perf_counter() - began) / DAY
        began = time.perf_counter()
        engines[1].add_lab(few, age=DELAY)
        seconds[2, day] = time.perf_counter() - began
    without, using, result = (1e6 * np.median(seconds, axis=1)).tolist()
    publish(
        "labs_cost", [{"step, µs": without, "with results": using, "ratio": using / without, "one result, µs": result}]
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        step_cost(koopman := read_model(FOLDERS.model("koopman")))
        after_storm(koopman, load_params().data.influent)
        after_storm(Models(*records_of("wet")).koopman(load_params().train.koopman), "wet")
