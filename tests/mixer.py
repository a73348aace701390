"""A blending plant whose instruments check each other, for the tests of self-calibration.

Three substances come and go at random. Nine probes read weighted sums of
them, `load` reads the flow times the first, and `trim` is a difference that can be negative. `pump` is a switch.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import kmhe

PROBES = [f"p{i}" for i in range(9)]
SENSORS = [*PROBES, "load", "trim"]
ROLES = {"inputs": ["flow", "pump"], "sensors": SENSORS, "states": ["a", "b", "c"]}
_RESPONSE = np.random.default_rng(0).dirichlet(np.full(3, 0.5), len(PROBES))


def record(rows, seed):
    """The states are the truth."""
    rng = np.random.default_rng(seed)
    slow = lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], rng.normal(size=(rows + 300, 4)), axis=0)[300:]
    x = 10 + slow[:, :3]
    flow = 5 + 0.7 * slow[:, 3]
    acted = np.append(flow[0], flow[:-1])
    exact = np.column_stack([x @ _RESPONSE.T, acted * x[:, 0] / 5, x[:, 1] - x[:, 2]])
    readings = dict(zip(SENSORS, (exact + 0.03 * rng.normal(size=exact.shape)).T, strict=True))
    time = pd.date_range("2025-01-06", periods=rows, freq="15min")
    states = dict(zip(ROLES["states"], x.T, strict=True))
    return pd.DataFrame({"time": time, "flow": flow, "pump": rng.integers(2, size=rows), **readings, **states})


def with_gains(table, gains):
    return table.assign(**{name: table[name] * (1 + gain) for name, gain in gains.items()})


def field_gains(seed, size=0.03):
    return dict(zip(PROBES, size * np.random.default_rng(seed).normal(size=len(PROBES)), strict=True))


@cache
def model():
    return kmhe.fit(record(12_000, 0), **ROLES, method="linear", horizon=2)
