"""Monte Carlo trials on the simulated plant, and the one scorer that every method goes through."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kmhe.arrays import Array
from kmhe.mbr.influent import NAMED, read_influent
from kmhe.mbr.simulation import simulate
from kmhe.online.engine import Batch, Engine
from kmhe.online.fitted import Fitted
from kmhe.records.labs import composite_rows
from kmhe.records.record import Episode
from kmhe.scoring import armse, span_means, state_errors

SolverName = Literal["condensed", "reference"]
# From a guess of the first state to a function that takes (y, u_prev) and returns the estimate.
Starter = Callable[[Array | None], Callable[[Array, Array | None], Array]]

GUESS_FACTOR = 1.05


def make_trials(
    influent: str, count: int, steps: int, seed: int, noise: float = 0.01, disturbance: float = 0.0
) -> list[Episode]:
    """Runs from random initial states, whose `states` are the noise-free truth.

    Of an influent file they take the last rows, which is where IWA's files have their weather.
    """
    first_row = 0 if influent in NAMED else max(len(read_influent(influent)) - steps, 0)
    runs = (
        simulate(
            influent, steps, seed + trial, noise, disturbance=disturbance, start_at_random=True, first_row=first_row
        )
        for trial in range(count)
    )
    return [run.recorded._replace(states=run.truth) for run in runs]


@dataclass(frozen=True)
class Scores:
    armse: Array  # (trials,)
    state_rmse: Array  # (n_x,) in plant units
    step_seconds: Array  # of every step with a full window
    first_estimates: Array  # (T, n_x) of the first trial

    def summary(self) -> dict[str, float]:
        """Means over the trials; the interval is Student's, at 95%, cut off at zero."""
        from scipy.stats import t

        count, mean, microseconds = len(self.armse), float(self.armse.mean()), 1e6 * self.step_seconds
        half = float(t.ppf(0.975, count - 1) * self.armse.std(ddof=1) / count**0.5) if count > 1 else 0.0
        return {
            "armse": mean,
            "armse_low": max(mean - half, 0.0),
            "armse_high": mean + half,
            "step_mean_us": float(microseconds.mean()),
            "step_median_us": float(np.median(microseconds)),
            "step_p99_us": float(np.percentile(microseconds, 99)),
        }


def starter(model: Fitted, solver: SolverName = "condensed") -> Starter:
    def start(guess: Array | None) -> Callable[[Array, Array | None], Array]:
        estimator = Engine(model, guess)
        if solver == "reference":
            from kmhe.mhe.reference import ReferenceSolver

            estimator.use(ReferenceSolver(model.problem, eps_abs=1e-6, eps_rel=1e-6))
        return lambda y, u_prev: estimator.step(y, u_prev).x

    return start


def score(
    start: Starter,
    trials: Sequence[Episode],
    std: Array,
    warm_up: int = 0,
    *,
    guess: bool = True,
    spans: Sequence[int] = (),
) -> Scores:
    """With `guess`, each trial starts from the paper's guess, 1.05 times its first state.

    The first `warm_up` steps are scored but not timed, since they include set-up. `spans` are the rows that each
    state's composite samples are the mean of.
    """
    estimates, seconds = [], []
    for trial in trials:
        step, u_prev = start(GUESS_FACTOR * trial.states[0] if guess else None), None
        inputs, sensors = np.array(trial.inputs, order="C"), np.array(trial.sensors, order="C")
        x, times = np.empty(trial.states.shape), np.empty(trial.rows)
        for k, (u, y) in enumerate(zip(inputs, sensors, strict=True)):
            began = time.perf_counter()
            estimate = step(y, u_prev)
            times[k] = time.perf_counter() - began
            x[k], u_prev = estimate, u
        estimates.append(span_means(x, spans))
        seconds.append(times[min(warm_up, trial.rows - 1) :])
    errors = np.array([armse(x, trial.states, std) for x, trial in zip(estimates, trials, strict=True)])
    truth = np.concatenate([trial.states for trial in trials])
    return Scores(
        errors[~np.isnan(errors)], state_errors(np.concatenate(estimates), truth), np.concatenate(seconds), estimates[0]
    )


def score_model(
    model: Fitted,
    trials: Sequence[Episode],
    std: Array | None = None,
    solver: SolverName = "condensed",
    *,
    guess: bool = True,
) -> Scores:
    """To compare models that were scaled on different records, pass one `std` for all."""
    scale = model.scaling.states.std if std is None else std
    spans = composite_rows(model.details.reading, model.columns.states, model.period)
    return score(starter(model, solver), trials, scale, model.problem.horizon + 1, guess=guess, spans=spans)


def replayed(model: Fitted, trial: Episode, *, guess: bool = True) -> Batch:
    """One trial as `score` starts it, with standard deviations and status."""
    return Engine(model, GUESS_FACTOR * trial.states[0] if guess else None).run(trial.inputs, trial.sensors)
