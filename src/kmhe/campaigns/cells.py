"""A cell is one method at one setting. It carries its model and data, so a worker needs no folder of the project."""

import gc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from kmhe.arrays import Array
from kmhe.campaigns import hashing
from kmhe.errors import KmheError
from kmhe.evaluation.trials import Scores, SolverName, score_model
from kmhe.fitting.rebuilding import rebuild
from kmhe.online.fitted import Fitted
from kmhe.online.provenance import Provenance
from kmhe.pipeline.build_stage import build_model
from kmhe.pipeline.methods import pipeline_method
from kmhe.pipeline.outputs import Folders, StoredLift, write_lift, write_record
from kmhe.pipeline.params import Params
from kmhe.records.record import Episode, Record
from kmhe.storage.model_file import fingerprint, read_model


@dataclass(frozen=True, eq=False, repr=False)
class Cell:
    method: str
    axis: str  # "N" or "mu"
    value: float
    model: Fitted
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
            (fingerprint(self.model), self.model.details.tuning),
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
        hankel = cell.records[pipeline_method(cell.method).hankel_record]
        model = rebuild(cell.model, hankel, cell.records["validation"], cell.horizon)
    gc.collect()  # The folds and their data refer to each other, and hold gigabytes that the next cell needs.
    return score_model(model, cell.trials, cell.std, cell.solver, guess=cell.guess)


def _retrained(cell: Cell, params: Params) -> Fitted:
    """The stages `train` and `build` on the cell's records, without MLflow, which only the flow talks to."""
    from kmhe.pipeline.lifts import train_lift

    settings = pipeline_method(cell.method).settings
    assert settings, "only a method with a lift is retrained"
    offline = Record(cell.model.columns, tuple(cell.records["offline"]), cell.model.period)
    trained, signals = train_lift(settings(params), offline, cell.records)
    with TemporaryDirectory() as scratch:
        folders = Folders(work=Path(scratch), models=Path(scratch))
        for name, episodes in cell.records.items():
            write_record(folders.record(name), Record(cell.model.columns, tuple(episodes), cell.model.period))
        write_lift(
            folders.lift(cell.method), StoredLift(trained.lift, trained.trajectories, Provenance(), signals.scaling)
        )
        build_model(params, folders, cell.method)
        return read_model(folders.model(cell.method))
