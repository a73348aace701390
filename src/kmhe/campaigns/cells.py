"""A cell is one method at one setting. It carries its model and data, so a worker needs no folder of the project."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from kmhe.campaigns import hashing
from kmhe.errors import KmheError
from kmhe.estimation.model import Model
from kmhe.estimation.model_file import read_model
from kmhe.evaluation.trials import Scores, SolverName, score_model
from kmhe.fitting.rebuilding import rebuild
from kmhe.pipeline.build_stage import build_model, hankel_record_name
from kmhe.pipeline.params import Params
from kmhe.pipeline.store import Folders, StoredLift, write_lift, write_record
from kmhe.records.record import Array, Episode, Record


@dataclass(frozen=True, eq=False, repr=False)
class Cell:
    method: str
    axis: str  # "N" or "mu"
    value: float
    model: Model
    horizon: int
    records: Mapping[str, Sequence[Episode]]  # by the pipeline's names
    trials: Sequence[Episode]
    std: Array
    guess: bool = True
    solver: SolverName = "condensed"
    retraining: Params | None = None
    code: str = hashing.CODE

    @property
    def name(self) -> str:
        return f"{self.method} {self.axis}={self.value:g}"

    @cached_property
    def key(self) -> str:
        """Changes with anything that the scores depend on."""
        episodes = [*self.trials, *(episode for record in self.records.values() for episode in record)]
        return hashing.digest(
            (self.code, hashing.LIBRARIES, self.name, self.value, self.horizon, self.guess, self.solver),
            (self.model._fingerprint, self.model._details["tuning"]),
            self.retraining and (self.retraining.train, self.retraining.build),
            (len(self.trials), {name: len(record) for name, record in self.records.items()}),
            self.std,
            *(block for episode in episodes for block in episode),
        )


def run_cell(cell: Cell) -> Scores:
    if cell.code != hashing.CODE:
        raise KmheError("Its worker runs other kmhe code than the flow. Install the same there, and restart it.")
    if cell.retraining:
        model = _retrained(cell, cell.retraining)
    else:
        hankel = cell.records[hankel_record_name(cell.method)]
        model = rebuild(cell.model, hankel, cell.records["validation"], cell.horizon)
    return score_model(model, cell.trials, cell.std, cell.solver, guess=cell.guess)


def _retrained(cell: Cell, params: Params) -> Model:
    """The stages `train` and `build` on the cell's records, without MLflow, which only the flow talks to."""
    from kmhe.pipeline.lifts import train_lift

    trained = train_lift(params, cell.method, cell.records)
    with TemporaryDirectory() as scratch:
        folders = Folders(work=Path(scratch), models=Path(scratch))
        for name, episodes in cell.records.items():
            write_record(folders.record(name), Record(cell.model.columns, tuple(episodes), cell.model.period))
        write_lift(folders.lift(cell.method), StoredLift(trained.lift, trained.trajectories, {}))
        build_model(params, folders, cell.method)
        return read_model(folders.model(cell.method))
