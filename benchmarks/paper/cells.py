"""The cells of the paper's two tables: one trained model, rebuilt for one horizon N or one level μ, and scored."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.paper.models import Job
from kmhe.campaigns import hashing
from kmhe.evaluation.trials import make_trials
from kmhe.fitting.methods import get_method
from kmhe.fitting.rebuilding import rebuild
from kmhe.online.fitted import Fitted
from kmhe.pipeline.holdout import Records
from kmhe.pipeline.params import Data, Params
from kmhe.pipeline.plant_data import simulate_record
from kmhe.records.record import Episode
from kmhe.storage.model_file import fingerprint, write_model


class Cell(NamedTuple):
    job: Job
    axis: str  # "N" or "mu"
    value: float
    model: Fitted  # as it was trained
    horizon: int
    hankel: Sequence[Episode]
    validation: Sequence[Episode]
    trials: Sequence[Episode]

    @property
    def name(self) -> str:
        return f"{self.job.name} {self.axis}={self.value:g}"

    @property
    def key(self) -> str:
        """Changes with anything that the rebuilt model or its scores depend on."""
        blocks = [block for episode in (*self.hankel, *self.validation, *self.trials) for block in episode]
        model = (fingerprint(self.model), self.model.details.tuning, self.horizon)
        return hashing.digest(hashing.CODE, hashing.LIBRARIES, self.name, model, *blocks)

    @property
    def path(self) -> Path:
        """Of the rebuilt model."""
        return self.job.work / "cells" / f"{self.key}.kmhe"


def records_of(data: Data) -> Records:
    return {name: simulate_record(data, size).episodes for name, size in data.runs.items()}


def trials_of(data: Data) -> list[Episode]:
    plan = data.evaluation
    return make_trials(data.influent, plan.trials, plan.steps, plan.seed, data.noise, data.disturbance)


def at_level(data: Data, mu: float) -> Data:
    """μ is the standard deviation of both the noise and the disturbances, as a share of the reference state."""
    return data.model_copy(update={"noise": mu, "disturbance": mu})


def plan_cells(params: Params, models: Sequence[tuple[Job, Fitted]]) -> list[Cell]:
    """At each μ the Hankel record and the trials are simulated again. No network is trained again."""
    cells = []
    trials = trials_of(params.data)
    for horizon in params.campaigns.estimation.horizons:
        cells += [_cell(job, model, "N", horizon, horizon, job.records, trials) for job, model in models]
    for mu in params.campaigns.sensitivity.levels:
        data = at_level(params.data, mu)
        records = records_of(data)
        trials = trials_of(data)
        cells += [_cell(job, model, "mu", mu, model.problem.horizon, records, trials) for job, model in models]
    return cells


def _cell(
    job: Job,
    model: Fitted,
    axis: str,
    value: float,
    horizon: int,
    records: Mapping[str, Sequence[Episode]],
    trials: Sequence[Episode],
) -> Cell:
    hankel = records[get_method(job.method).hankel_record]
    return Cell(job, axis, value, model, horizon, hankel, records["validation"], trials)


def write_cell_model(cell: Cell) -> None:
    write_model(rebuild(cell.model, cell.hankel, cell.validation, cell.horizon), cell.path)
