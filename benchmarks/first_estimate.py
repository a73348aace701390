"""How long `kmhe estimate` takes just after an install, when it has to compile, and from then on.

It is timed with kmhe's overrides of numba and without them, and so is a step.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import FOLDERS, publish
from kmhe.mbr.simulation import simulate

ROUNDS = 3
ROWS = 100
BACKENDS = {"with the overrides": "1", "without": "0"}  # the values of KMHE_NUMBA_OVERRIDES

MEAN_STEP = f"""
import sys, time, numpy, kmhe
from kmhe.mbr.simulation import simulate
ROWS = {ROWS}
model = kmhe.load(sys.argv[1])
table = simulate(steps=7 * ROWS).table()
sensors = numpy.array(table[list(model.sensors)], order="C")
inputs = numpy.array(table[list(model.inputs)], order="C")
rows = list(zip(sensors[1:], inputs))
means = []
for _ in range(10):
    step = model.estimator().step
    for y, u_prev in rows[:ROWS]:  # The start is over.
        step(y, u_prev)
    began = time.perf_counter()
    for y, u_prev in rows[ROWS:]:
        step(y, u_prev)
    means.append((time.perf_counter() - began) / len(rows[ROWS:]))
print(numpy.median(means))
"""


def measure(table: Path, overrides: str) -> list[float]:
    """The seconds of a first run, a second run and a step. They share a compiler cache, which is empty at first."""
    model = FOLDERS.model("koopman")
    estimate = [sys.executable, "-m", "kmhe", "estimate", model, table, "--out", table.with_name("estimates.csv")]
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "KMHE_NUMBA_OVERRIDES": overrides}
        for _ in range(2):
            began = time.perf_counter()
            subprocess.run(estimate, env=environment, capture_output=True, check=True)
            seconds.append(time.perf_counter() - began)
        step = subprocess.check_output([sys.executable, "-c", MEAN_STEP, model], env=environment)
    return [*seconds, float(step)]


def main() -> None:
    seconds: dict[str, list[list[float]]] = {name: [] for name in BACKENDS}
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "plant.csv"
        simulate(steps=ROWS).table().to_csv(table, index=False)
        for _ in range(ROUNDS):
            for name, overrides in BACKENDS.items():
                seconds[name].append(measure(table, overrides))
    rows: list[dict[str, object]] = []
    for name, rounds in seconds.items():
        first, later, step = np.array(rounds).T
        rows.append(
            {
                f"`kmhe estimate`, {ROWS} rows": name,
                "the first time, s": np.median(first),
                "slowest": first.max(),
                "from then on, s": np.median(later),
                "a step, µs": 1e6 * np.median(step),
            }
        )
    publish("first_estimate", rows)


if __name__ == "__main__":
    main()
