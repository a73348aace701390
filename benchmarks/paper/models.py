"""The models of the study. Training keeps its checkpoints, so a second run repeats none."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import side_by_side
from kmhe.fitting.methods import get_method
from kmhe.mbr.columns import COLUMNS, PERIOD
from kmhe.online.fitted import Fitted
from kmhe.pipeline.holdout import Records, build_on, train_on
from kmhe.pipeline.params import Params
from kmhe.records.record import Record
from kmhe.training.settings import Metrics, Supervision

FULL = Path("benchmarks/paper/params.yaml")
SHORT = Path("benchmarks/paper/short.yaml")
SEEDS = (0, 1, 2)  # of training
_PROGRESS_LINES = 20  # for each training


class Job(NamedTuple):
    """One model to make."""

    method: str
    seed: int | None  # None for a method that trains nothing
    params: Params
    records: Records
    work: Path  # the folder for its checkpoints and cells

    @property
    def name(self) -> str:
        return self.method if self.seed is None else f"{self.method} seed {self.seed}"

    @property
    def plant(self) -> Record:
        return Record(COLUMNS, tuple(self.records["offline"]), PERIOD)


class Trained(NamedTuple):
    model: Fitted
    epochs: Sequence[Metrics] = ()


def jobs_for(methods: Sequence[str], params: Params, records: Records, work: Path) -> list[Job]:
    """One for each method and training seed."""
    return [
        Job(method, seed, params, records, work)
        for method in methods
        for seed in (SEEDS if get_method(method).TrainingSettings else [None])
    ]


def make_models(jobs: Sequence[Job]) -> list[Trained]:
    """All seeds train at once, also on fewer cores, so that no core waits for the last of them."""
    return side_by_side(make_model, jobs, processes=max(len(SEEDS), os.cpu_count() or 1))


def make_model(job: Job) -> Trained:
    """As the pipeline's stages `train` and `build` do, but a poor model is kept, and not replaced by a linear one."""
    method = get_method(job.method)
    if job.seed is None:
        return Trained(build_on(job.params, method, job.plant, job.records, None, fallbacks=()))

    settings = replace(getattr(job.params.train, job.method), seed=job.seed)
    params = job.params.model_copy(update={"train": job.params.train.model_copy(update={job.method: settings})})
    epochs = []

    def on_epoch(epoch: int, metrics: Metrics) -> None:
        epochs.append(metrics)
        if (epoch + 1) % max(settings.epochs // _PROGRESS_LINES, 4) == 0:
            print(f"{job.name}: epoch {epoch + 1} of {settings.epochs}", flush=True)

    supervision = Supervision(False, on_epoch, job.work / "checkpoints")
    learned = train_on(params, method, job.plant, job.records, supervision)
    model = build_on(params, method, job.plant, job.records, learned, fallbacks=())
    return Trained(model, epochs)
