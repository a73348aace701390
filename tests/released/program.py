"""A plant, and ways to call kmhe that use nothing private."""

import os
import runpy
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

from kmhe.cli import main  # the console script's entry point

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
INPUTS, SENSORS, STATES = ["air"], ["DO", "pH"], ["NH4", "NO3"]
STDS = [f"{state}_std" for state in STATES]
ROLES = {"inputs": INPUTS, "sensors": SENSORS, "states": STATES}


def record(rows, seed, start="2024-05-14"):
    rng = np.random.default_rng(seed)
    air, x = rng.normal(size=rows), np.zeros((rows, 2))
    for k in range(1, rows):
        x[k] = np.array([[0.8, 0.2], [-0.1, 0.7]]) @ x[k - 1] + np.array([0.5, 0.3]) * air[k - 1]
    x += 0.01 * rng.normal(size=x.shape)
    y = x @ np.array([[1.0, 0.3], [0.2, -1.0]]) + 0.02 * rng.normal(size=x.shape)
    columns = {"air": 50 + air, "DO": 5 + y[:, 0], "pH": 7 + y[:, 1], "NH4": 10 + x[:, 0], "NO3": 20 + x[:, 1]}
    return pd.DataFrame({"time": pd.date_range(start, periods=rows, freq="15min"), **columns})


def error(estimates, truth):
    """Of the worst state. Always answering the mean scores 1."""
    squares = (estimates[STATES].to_numpy() - truth[STATES].to_numpy()) ** 2
    return (np.sqrt(squares.mean(axis=0)) / truth[STATES].to_numpy().std(axis=0)).max()


class Done(NamedTuple):
    status: int
    out: str
    err: str

    def ok(self):
        assert self.status == 0, self.out + self.err
        return self.out


def _captured(call):
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        try:
            status = call()
        except SystemExit as stop:
            status = stop.code
    return Done(status or 0, out.getvalue(), err.getvalue())


def cli(*words):
    return _captured(lambda: main([str(word) for word in words]))


def module(name, *words):
    """`python -m NAME` in this process, which saves importing torch and MLflow each time."""

    def run():
        runpy.run_module(name, run_name="__main__")

    with patch.object(sys, "argv", [name, *map(str, words)]):
        return _captured(run)


def python(*words):
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    environment = os.environ | {"PYTHONPATH": path}
    done = subprocess.run([sys.executable, *words], env=environment, capture_output=True, text=True, timeout=600)
    return Done(done.returncode, done.stdout, done.stderr)
