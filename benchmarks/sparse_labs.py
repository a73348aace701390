"""`kmhe.fit` on 448 days of the `wet` plant with about one lab sample a day: at a moving hour, or always at nine."""

import time

import numpy as np

import kmhe
from benchmarks.common import coverage, publish, records_of, scale, side_by_side, weather_trials
from benchmarks.estimators import score, starter
from benchmarks.rivals.ridge import windowed_ridge
from kmhe.mbr.columns import COLUMNS
from kmhe.mbr.simulation import Run
from kmhe.model import parts_of
from kmhe.records.record import Episode, Scaling

SCHEDULES = {"every 97th row": (97, 0), "daily at 09:00": (96, 36)}


def sparse(episode: Episode, schedule: str) -> Episode:
    every, first = SCHEDULES[schedule]
    return episode._replace(states=np.where(np.arange(episode.rows)[:, None] % every == first, episode.states, np.nan))


def measure(schedule: str) -> list[dict[str, object]]:
    (offline, validation), trials = records_of("wet"), weather_trials()
    training, std = sparse(offline, schedule), scale()
    roles = {"inputs": COLUMNS.inputs, "sensors": COLUMNS.sensors, "states": COLUMNS.states, "bounds": {"*": (0, None)}}
    ridge = windowed_ridge(training, sparse(validation, schedule), Scaling.of([training]))[0]
    began, model = time.perf_counter(), parts_of(kmhe.fit(Run(training, offline.states).table(), **roles))
    print(schedule, f"{time.perf_counter() - began:.0f} s", model.details.tried, *model.details.notes, sep="\n")
    rows: list[dict[str, object]] = [
        {"lab values": schedule, "method": name}
        | {w: score(start, runs, std).armse.mean() for w, runs in trials.items()}
        for name, start in {
            "windowed ridge regression": ridge,
            f"`kmhe fit`, {model.details.method}": starter(model),
        }.items()
    ]
    rows[-1]["covered, dry"] = f"{coverage(model, trials['dry']):.0%}"
    return rows


if __name__ == "__main__":
    publish("sparse_labs", [row for rows in side_by_side(measure, SCHEDULES) for row in rows])
