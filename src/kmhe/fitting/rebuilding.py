"""The same lift on another Hankel record or horizon, as the campaigns need."""

from collections.abc import Sequence
from dataclasses import replace

from kmhe.arrays import Array
from kmhe.fitting.building import Signals, build
from kmhe.fitting.calibration import calibrate, replay
from kmhe.fitting.completion import completed
from kmhe.fitting.linear_tuning import tune_linear
from kmhe.fitting.methods import METHODS
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode


def _lifted_estimates(model: Fitted, episode: Episode) -> Array:
    """(T, n_z): the model's own lifted estimates over a standardised episode."""
    inputs, sensors = model.scaling.inputs.undo(episode.inputs), model.scaling.sensors.undo(episode.sensors)
    return Engine(model).run(inputs, sensors, traced=True).lifted


def rebuild(
    model: Fitted, hankel: Sequence[Episode], validation: Sequence[Episode], horizon: int | None = None
) -> Fitted:
    """Episodes are in plant units. `linear` has its weights tuned again; the others keep theirs.

    The Hankel states of `koopman` are its own estimates, so only retraining lets it see the record's state columns.
    """
    method, lift, scaling = METHODS[model.details.method], model.lift, model.scaling
    tuning = replace(model.details.tuning, horizon=horizon or model.problem.horizon)
    scaled = completed(hankel, scaling, states=not method.closed_loop)
    if method.searches_weights:
        tuning = tune_linear([(scaled, completed(validation, scaling, states=False))], [tuning.horizon])
    lifted = [lift(episode, _lifted_estimates(model, episode) if method.closed_loop else None) for episode in scaled]
    rebuilt = build(Signals.of(model), lift, lifted, replace(model.details, tuning=tuning))
    return calibrate(rebuilt, replay(rebuilt, validation), hankel)
