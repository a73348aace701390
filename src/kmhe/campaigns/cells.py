"""A cell is one method at one setting. It carries its model and data, so a worker needs no folder of the project."""

import gc
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

from kmhe.arrays import Array
from kmhe.campaigns import hashing
from kmhe.errors import KmheError
from kmhe.evaluation.trials import Scores, SolverName, score_model
from kmhe.fitting.methods import get_method
from kmhe.fitting.rebuilding import rebuild
from kmhe.online.fitted import Fitted
from kmhe.pipeline.holdout import Records, build_on, train_on
from kmhe.pipeline.params import Params
from kmhe.records.record import Episode, Record
from kmhe.storage.model_file import fingerprint
from kmhe.training.settings import Supervision


@dataclass(frozen=True, eq=False, repr=False)
class Cell:
    method: str
    axis: str  # "N", "mu" or "errors"
    value: float
    model: Fitted
    horizon: int
    records: Records  # to make the model again from; with none it is scored as it is
    trials: Sequence[Episode]
    std: Array
    guess: bool = True
    solver: SolverName = "condensed"
    retraining: Params | None = None
    lift_source: Fitted | None = None  # as for `rebuild`
    code: str = hashing.CODE

    @property
    def name(self) -> str:
        return f"{self.method} {self.axis}={self.value:g}"

    @cached_property
    def key(self) -> str:
        """Changes with anything that the scores depend on."""
        episodes = chain(self.trials, *self.records.values())
        return hashing.digest(
            (self.code, hashing.LIBRARIES, self.name, self.value, self.horizon, self.guess, self.solver),
            (fingerprint(self.model), self.model.details.tuning, fingerprint(self.lift_source or self.model)),
            self.retraining and (self.retraining.train, self.retraining.build),
            (len(self.trials), {name: len(record) for name, record in self.records.items()}),
            self.std,
            *chain.from_iterable(episodes),
        )


def run_cell(cell: Cell) -> Scores:
    if cell.code != hashing.CODE:
        raise KmheError("Its worker has a different kmhe from the flow. Install the same one there, and restart it.")
    if cell.retraining:
        model = _retrain(cell, cell.retraining)
    elif not cell.records:
        model = cell.model
    else:
        hankel = cell.records[get_method(cell.method).hankel_record]
        model = rebuild(cell.model, hankel, cell.records["validation"], cell.horizon, cell.lift_source)
    gc.collect()  # The folds and their data refer to each other, and hold memory that the next cell needs.
    return score_model(model, cell.trials, cell.std, cell.solver, guess=cell.guess)


def _retrain(cell: Cell, params: Params) -> Fitted:
    """As the stages `train` and `build` do, but without MLflow, which only the flow talks to."""
    method = get_method(cell.method)
    plant = Record(cell.model.columns, tuple(cell.records["offline"]), cell.model.period)
    learned = train_on(params, method, plant, cell.records, Supervision())
    gc.collect()  # The training's copies of the record.
    return build_on(params, method, plant, cell.records, learned)
