"""The same lift on another Hankel record or horizon, as the campaigns need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kmhe.estimation.model import Model
from kmhe.fitting.building import PaperWeights, Plant, Slacks, Tuning, build
from kmhe.fitting.calibration import calibrate, replay
from kmhe.fitting.linear_tuning import tune_linear
from kmhe.records.record import Array, Episode


def tuning_of(model: Model) -> Tuning:
    values = dict(model._details["tuning"])
    return {"PaperWeights": PaperWeights, "Slacks": Slacks}[values.pop("form")](**values)


def lifted_estimates(model: Model, episode: Episode) -> Array:
    """(T, n_z): the model's own lifted estimates over an episode in plant units."""
    estimator, size, u_prev = model.estimator(), model._problem.gram.layout.z, None
    z = np.empty((episode.rows, size))
    for k, (u, y) in enumerate(zip(episode.inputs, episode.sensors, strict=True)):
        estimator.step(y, u_prev)
        z[k], u_prev = estimator._memory.z[-size:], u
    return z


def rebuild(
    model: Model, hankel: Sequence[Episode], validation: Sequence[Episode], horizon: int | None = None
) -> Model:
    """Episodes are complete and in plant units. `linear` has its weights tuned again; the others keep theirs.

    The Hankel states of `koopman` are its own estimates, so only retraining lets it see the record's state columns.
    """
    method, lift, scaled = model._details["method"], model._lift, [model.scaling.apply(episode) for episode in hankel]
    tuning = replace(tuning_of(model), horizon=horizon or model._problem.horizon)
    if method == "linear":
        tuning = tune_linear([(scaled, [model.scaling.apply(episode) for episode in validation])], [tuning.horizon])
    lifted = [
        lift(episode, lifted_estimates(model, recorded) if method == "koopman" else None)
        for episode, recorded in zip(scaled, hankel, strict=True)
    ]
    rebuilt = build(
        Plant(model.columns, model.period, model.scaling, model._bounds), lift, lifted, tuning, model._details
    )
    return calibrate(rebuilt, replay(rebuilt, validation), hankel)
