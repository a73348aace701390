"""Does the paper's ranking appear if one of its open choices is made otherwise? At the size of `make paper-short`.

Each row of the table scores `paper` and `wolff` at one horizon, on the same trials. kmhe's restarts are switched off,
since the paper's estimator has none.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import publish, side_by_side
from benchmarks.paper.cells import at_level, records_of, trials_of
from benchmarks.paper.models import SHORT, Job, jobs_for, make_models
from kmhe.arrays import Array
from kmhe.errors import exit_status
from kmhe.evaluation.trials import score_model
from kmhe.fitting.cross_validation import Learned
from kmhe.fitting.methods import get_method
from kmhe.mbr.columns import CONTROLS, REFERENCE_TANKS
from kmhe.mbr.equations import S_I
from kmhe.mbr.influent import profile
from kmhe.mbr.simulation import drive, random_start, set_and_applied_controls, simulate
from kmhe.mhe.condensing import CondensedWindows
from kmhe.online.fitted import Fitted
from kmhe.pipeline.holdout import Records, build_on
from kmhe.pipeline.params import Data, Params, load_params
from kmhe.records.record import Episode
from kmhe.stopping import run_until_stopped
from kmhe.training.paper import PaperModule
from kmhe.training.runner import run
from kmhe.training.settings import Supervision

WORK = Path("data/paper-short")  # so that the checkpoints of `make paper-short` serve here too
START_SPREADS = (0.1, 0.5, 0.9)  # A far start is the steady state, with each entry off by up to this share.
HARD_INPUT_SLACK = 1e-15  # a variance, far below the 5e-13 of the inputs' least excited direction
DISTURBANCE = 1e-2  # the paper's largest μ
DIVERGED = 100.0  # an ARMSE; always answering the mean gives about 1


class Models(NamedTuple):
    wolff: Fitted
    paper: Sequence[Fitted]  # one for each training seed

    def map(self, change: Callable[[Fitted], Fitted]) -> "Models":
        return Models(change(self.wolff), [change(model) for model in self.paper])


class FirstLossOnly(PaperModule):
    """Trains ψ and D as an autoencoder. The scheduler λ keeps its random first weights."""

    def losses(self, u: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        errors = self.reconstruction(self.lifter(x)) - x
        return errors.norm(dim=-1).sum(dim=1).mean(), torch.zeros(())


def without_restarts(model: Fitted) -> Fitted:
    unlimited = np.array([[-np.inf], [np.inf]]).repeat(model.layout.z, axis=1)
    return replace(model, calibration=model.calibration._replace(lifted_range=unlimited, upset_threshold=np.inf))


def with_hard_inputs(model: Fitted) -> Fitted:
    """The rows of u and v as constraints, as the paper writes them."""
    problem = model.problem
    weight = problem.weights.alpha / problem.gram.columns / HARD_INPUT_SLACK
    hard = replace(problem, weights=problem.weights._replace(input=weight))
    return replace(model, windows=CondensedWindows(hard))


def make_run(data: Data, steps: int, seed: int, start: Callable[[np.random.Generator], Array]) -> tuple[Episode, Array]:
    """A trial with the random streams of `simulate`, and its controls without their noise."""
    control_rng, weather_rng, start_rng, noise_rng = np.random.default_rng(seed).spawn(4)
    levels, applied = set_and_applied_controls(steps, control_rng)
    influent = profile(data.influent, steps, weather_rng)
    driven = drive(start(start_rng), applied, influent, noise_rng, data.noise, data.disturbance)
    return driven.recorded._replace(states=driven.truth), levels


def with_controls(episode: Episode, controls: Array) -> Episode:
    inputs = episode.inputs.copy()
    inputs[:, : len(CONTROLS)] = controls
    return episode._replace(inputs=inputs)


def make_trials(data: Data, spread: float | None, hides_noise: bool) -> list[Episode]:
    """With no `spread` they start as in `make paper`, from states that the plant reaches by itself."""

    def far_start(rng: np.random.Generator) -> Array:
        factors = rng.uniform(1 - spread, 1 + spread, REFERENCE_TANKS.shape)
        factors[:, S_I] = 1  # It is not a state.
        return factors * REFERENCE_TANKS

    plan = data.evaluation
    start = random_start if spread is None else far_start
    runs = [make_run(data, plan.steps, plan.seed + trial, start) for trial in range(plan.trials)]
    return [with_controls(trial, levels) if hides_noise else trial for trial, levels in runs]


def records_without_control_noise(data: Data) -> Records:
    """The plant gets the noisy controls, and the record holds the levels that were set."""
    records = {}
    for name, size in data.runs.items():
        recorded = simulate(data.influent, size.steps, size.seed, data.noise).recorded
        _, levels = make_run(data, size.steps, size.seed, lambda _: REFERENCE_TANKS)
        records[name] = [with_controls(recorded, levels)]
    return records


def train_models(params: Params, records: Records) -> Models:
    *paper, wolff = (trained.model for trained in make_models(jobs_for(["paper", "wolff"], params, records, WORK)))
    return Models(wolff, paper)


def train_on_first_loss(job_and_wolff: tuple[Job, Fitted]) -> Fitted:
    job, wolff = job_and_wolff
    scaling = wolff.scaling  # that of the offline record
    torch.manual_seed(job.seed)
    settings = replace(job.params.train.paper, seed=job.seed)
    module = FirstLossOnly(settings, scaling.apply(job.records["hankel_training"][0]))
    run(module, [scaling.apply(episode) for episode in job.records["offline"]], [], [], Supervision())
    learned = Learned(module.export(), scaling)
    return build_on(job.params, get_method("paper"), job.plant, job.records, learned, fallbacks=())


def compare(models: Models, trials: Sequence[Episode]) -> dict[str, object]:
    models = models.map(without_restarts)
    wolff = score_model(models.wolff, trials).armse
    paper = np.array([score_model(model, trials).armse for model in models.paper])  # (seeds, trials)
    return {
        "`wolff`": f"{wolff.mean():.4f}",
        "`paper` over `wolff`, by seed": ratios_by_seed(paper, wolff),
        "trials that `paper` wins": f"{np.sum(paper < wolff)} of {paper.size}",
    }


def ratios_by_seed(paper: Array, wolff: Array) -> str:
    """A mean over the seeds would show only the one whose estimates run away."""
    errors = paper.mean(axis=1)
    return ", ".join(f"{error / wolff.mean():.2f}" if error < DIVERGED else "diverges" for error in errors)


def run_choices(params: Params) -> None:
    data = params.data
    records = records_of(data)
    by_hiding = {False: train_models(params, records), True: train_models(params, records_without_control_noise(data))}
    rows = []
    for spread, hides_noise in product((None, *START_SPREADS), by_hiding):
        trials = make_trials(data, spread, hides_noise)
        soft = by_hiding[hides_noise]
        for input_rows, models in (("soft", soft), ("hard", soft.map(with_hard_inputs))):
            choices = {
                "start": "reachable" if spread is None else f"±{spread:.0%}",
                "control noise": "unseen" if hides_noise else "recorded",
                "input rows": input_rows,
            }
            rows.append(choices | compare(models, trials))
    publish("paper_choices", rows)

    wolff = by_hiding[False].wolff
    jobs = [(job, wolff) for job in jobs_for(["paper"], params, records, WORK)]
    autoencoders = Models(wolff, side_by_side(train_on_first_loss, jobs))
    disturbed = at_level(data, DISTURBANCE)
    trainings = {
        "both losses": compare(by_hiding[False], trials_of(data)),
        "the first loss alone": compare(autoencoders, trials_of(data)),
        f"both losses, all at μ = {DISTURBANCE}": compare(
            train_models(params, records_of(disturbed)), trials_of(disturbed)
        ),
    }
    publish("paper_training", [{"training": name} | scores for name, scores in trainings.items()])


if __name__ == "__main__":
    sys.exit(run_until_stopped(lambda: exit_status(lambda: run_choices(load_params(SHORT)), "The study")))
