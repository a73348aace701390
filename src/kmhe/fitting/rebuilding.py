"""The same lift on another Hankel record or horizon, as the campaigns need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kmhe.estimation.model import Model
from kmhe.fitting.building import PaperWeights, Plant, Slacks, Tuning, build
from kmhe.fitting.calibration import calibrate, replay
from kmhe.fitting.completion import completed
from kmhe.fitting.linear_tuning import tune_linear
from kmhe.records.record import Array, Episode


def _tuning_of(model: Model) -> Tuning:
    values = dict(model._details["tuning"])
    return {"PaperWeights": PaperWeights, "Slacks": Slacks}[values.pop("form")](**values)


def _lifted_estimates(model: Model, episode: Episode) -> Array:
    """(T, n_z): the model's own lifted estimates over a standardised episode."""
    estimator, size, u_prev = model.estimator(), model._problem.gram.layout.z, None
    inputs, sensors = model.scaling.inputs.undo(episode.inputs), model.scaling.sensors.undo(episode.sensors)
    z = np.empty((episode.rows, size))
    for k, (u, y) in enumerate(zip(inputs, sensors, strict=True)):
        estimator.step(y, u_prev)
        z[k], u_prev = estimator._memory.z[-size:], u
    return z


def rebuild(
    model: Model, hankel: Sequence[Episode], validation: Sequence[Episode], horizon: int | None = None
) -> Model:
    """Episodes are in plant units. `linear` has its weights tuned again; the others keep theirs.

    The Hankel states of `koopman` are its own estimates, so only retraining lets it see the record's state columns.
    """
    method, lift, scaling = model._details["method"], model._lift, model.scaling
    tuning = replace(_tuning_of(model), horizon=horizon or model._problem.horizon)
    scaled = completed(hankel, scaling, states=method != "koopman")
    if method == "linear":
        tuning = tune_linear([(scaled, completed(validation, scaling, states=False))], [tuning.horizon])
    lifted = [lift(episode, _lifted_estimates(model, episode) if method == "koopman" else None) for episode in scaled]
    rebuilt = build(Plant.of(model), lift, lifted, tuning, model._details)
    return calibrate(rebuilt, replay(rebuilt, validation), hankel)
