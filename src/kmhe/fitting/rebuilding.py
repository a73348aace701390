"""The same lift on another Hankel record or horizon, as the campaigns need."""

from collections.abc import Sequence
from dataclasses import replace

from kmhe.errors import KmheError
from kmhe.fitting.building import Signals
from kmhe.fitting.checking import Candidate, checked
from kmhe.fitting.data import TrainingData, with_later_rows
from kmhe.fitting.methods import METHODS, Learned
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode


def rebuild(
    model: Fitted, hankel: Sequence[Episode], validation: Sequence[Episode], horizon: int | None = None
) -> Fitted:
    """Episodes are in plant units. `linear` has its weights tuned again; the others keep theirs.

    The Hankel states of `koopman` are its own estimates, so only retraining lets it see the record's state columns.
    """
    if model.details.method not in METHODS:
        raise KmheError(f"A {model.details.method} model cannot be rebuilt on another record. Fit it again.")
    method, scaling = METHODS[model.details.method], model.scaling
    fold = with_later_rows(TrainingData(Signals.of(model), hankel), validation)
    tuning = method.tuned([fold], [replace(model.details.tuning, horizon=horizon or model.problem.horizon)])
    view, trajectories = fold.centred if method.searches_weights else fold.as_scaled, []
    for inputs, sensors, _ in view.training(filled=False) if method.closed_loop else ():
        batch = Engine(model).run(scaling.inputs.undo(inputs), scaling.sensors.undo(sensors), traced=True)
        trajectories.append(batch.lifted)
    rebuilt = method.model(view, tuning, Learned(model.lift, trajectories, model.details.provenance))
    result = checked(Candidate(rebuilt, [(fold, rebuilt)], method.closed_loop), fold).model
    return result.with_details(detectability=model.details.detectability, reading=model.details.reading)
