"""Small systems whose answers are known, and models built straight from them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from kmhe.fitting.building import Signals, build
from kmhe.fitting.methods import linear
from kmhe.fitting.methods.base import TrainingJob
from kmhe.mhe.lift import Lift
from kmhe.online.details import Details
from kmhe.records.record import Columns, Episode, Scale, Scaling

A = np.array([[0.9, 0.2, 0.0], [-0.2, 0.8, 0.1], [0.0, -0.1, 0.7]])
B = np.array([[1.0, 0.0], [0.0, 0.5], [0.3, 1.0]])
C = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 1.0]])
ROLES = {"inputs": ["u*"], "sensors": ["y*"], "states": ["x*"]}


def shared_file(name):
    path = Path(os.environ.get("KMHE_SHARED_DATA", "../shared/data")) / name
    if not path.exists():
        pytest.skip(f"{path} is absent; set KMHE_SHARED_DATA")
    return path


def linear_run(rows, seed, noise=0.0, a=A, b=B, c=C, disturbance=0.0):
    """The recorded episode and the true states."""
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=(rows, b.shape[1])), rng.normal(size=(rows, len(a)))
    for k in range(1, rows):
        x[k] = a @ x[k - 1] + b @ u[k - 1] + disturbance * x[k]
    y = x @ c.T
    return Episode(u, y + noise * rng.normal(size=y.shape), x + noise * rng.normal(size=x.shape)), x


def nonlinear_run(rows, seed):
    """The second state follows the square of the first, which no linear estimator can see."""
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=(rows, 1)), np.zeros((rows, 2))
    for k in range(1, rows):
        x[k] = 0.8 * x[k - 1, 0] + 0.6 * u[k - 1, 0], 0.7 * x[k - 1, 1] + 0.3 * x[k - 1, 0] ** 2
    return Episode(u, x[:, :1] + 0.02 * rng.normal(size=(rows, 1)), x + 0.02 * rng.normal(size=x.shape)), x


def columns_of(episode):
    return Columns(
        *(tuple(f"{kind}{i + 1}" for i in range(b.shape[1])) for kind, b in zip("uyx", episode, strict=True))
    )


def table(episode):
    columns = columns_of(episode)
    return pd.DataFrame(np.hstack(episode), columns=[*columns.inputs, *columns.sensors, *columns.states])


def unscaled_model(episodes, tuning, lift=None, bounds=None):
    states = episodes[0].states.shape[1]
    scaling = Scaling(*(Scale(np.zeros(b.shape[1]), np.ones(b.shape[1])) for b in episodes[0]))
    bounds = np.array([[-np.inf] * states, [np.inf] * states] if bounds is None else bounds, float)
    lift = lift or Lift.identity(states)
    signals = Signals(columns_of(episodes[0]), None, scaling, bounds)
    return build(signals, lift, [lift(episode) for episode in episodes], Details("linear", tuning))


def linear_model(fold, variances):
    return linear.METHOD.build(fold, variances, linear.METHOD.train(fold, TrainingJob()))
