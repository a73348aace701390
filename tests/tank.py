"""A small linear plant with named columns, for the tests of tables, live use and the command line."""

from functools import cache

import numpy as np
import pandas as pd

import kmhe
from kmhe.model import parts_of

ROLES = {"inputs": ["air"], "sensors": ["DO", "pH"], "states": ["NH4", "NO3"]}


def record(rows: int, seed: int = 1, start: str = "2024-05-14") -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    air, x = rng.normal(size=rows), np.zeros((rows, 2))
    for k in range(1, rows):
        x[k] = np.array([[0.8, 0.2], [-0.1, 0.7]]) @ x[k - 1] + np.array([0.5, 0.3]) * air[k - 1]
    x += 0.01 * rng.normal(size=x.shape)
    y = x @ np.array([[1.0, 0.3], [0.2, -1.0]]) + 0.02 * rng.normal(size=x.shape)
    time = pd.date_range(start, periods=rows, freq="15min")
    columns = {"air": 50 + air, "DO": 5 + y[:, 0], "pH": 7 + y[:, 1], "NH4": 10 + x[:, 0], "NO3": 20 + x[:, 1]}
    return pd.DataFrame({"time": time, **columns})


@cache
def model(seed: int = 0) -> "kmhe.Model":
    return kmhe.fit(record(600, seed), **ROLES, method="linear", horizon=3)


def fitted(seed: int = 0):
    return parts_of(model(seed))
