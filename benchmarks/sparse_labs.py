"""`kmhe.fit` on the plant's offline record with lab values in only every 97th row."""

import time

import numpy as np

import kmhe
from benchmarks.common import episodes, publish, weather_trials
from benchmarks.rivals.ridge import windowed_ridge
from kmhe.evaluation.trials import score, starter
from kmhe.mbr.columns import COLUMNS
from kmhe.mbr.simulation import Run
from kmhe.model import parts_of
from kmhe.records.record import Episode, Scaling


def sparse(episode: Episode) -> Episode:
    return episode._replace(states=np.where(np.arange(episode.rows)[:, None] % 97, np.nan, episode.states))


def main() -> None:
    offline, trials, rows = episodes("offline")[0], weather_trials(), []
    table, std = Run(sparse(offline), offline.states).table(), Scaling.of([offline]).states.std
    roles = {"inputs": COLUMNS.inputs, "sensors": COLUMNS.sensors, "states": COLUMNS.states, "bounds": {"*": (0, None)}}
    methods = {
        "windowed ridge regression": lambda: windowed_ridge(
            sparse(offline), sparse(episodes("validation")[0]), Scaling.of([sparse(offline)])
        )[0],
        "`kmhe fit --method linear`": lambda: starter(parts_of(kmhe.fit(table, **roles, method="linear"))),
        "`kmhe fit`": lambda: starter(parts_of(kmhe.fit(table, **roles, progress=True))),
    }
    for name, make in methods.items():
        began, start = time.perf_counter(), make()
        seconds = time.perf_counter() - began
        rows.append(
            {"method": name}
            | {w: score(start, runs, std).armse.mean() for w, runs in trials.items()}
            | {"fit, s": seconds}
        )
        print(rows[-1], flush=True)
    publish("sparse_labs", rows)


if __name__ == "__main__":
    main()
