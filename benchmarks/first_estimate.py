"""How long `kmhe estimate` takes just after an install, when it has to compile, and from then on."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import FOLDERS, publish
from kmhe.mbr.simulation import simulate

ROUNDS, ROWS = 3, 100


def first_and_second(table: Path) -> list[float]:
    """The seconds of two runs that share a compiler cache, which is empty at first."""
    command = [sys.executable, "-m", "kmhe", "estimate", FOLDERS.model("koopman"), table]
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            began = time.perf_counter()
            subprocess.run(
                [*command, "--out", table.with_name("estimates.csv")],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                capture_output=True,
                check=True,
            )
            seconds.append(time.perf_counter() - began)
    return seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        simulate(steps=ROWS).table().to_csv(table := Path(folder) / "plant.csv", index=False)
        seconds = np.array([first_and_second(table) for _ in range(ROUNDS)]).T
    rows = [
        {f"`kmhe estimate`, {ROWS} rows": name, "median, s": np.median(times), "slowest": times.max()}
        for name, times in zip(("the first time", "from then on"), seconds, strict=True)
    ]
    publish("first_estimate", rows)


if __name__ == "__main__":
    main()
