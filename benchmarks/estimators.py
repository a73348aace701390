"""Any estimator on the trials, timed and scored by the code that scores kmhe's models."""

from collections.abc import Callable, Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.trials import Scores, initial_guess, make_scores, timed_steps
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode

Step = Callable[[Array, Array | None], Array]  # from (y, u_prev) to the estimate
Starter = Callable[[Array | None], Step]  # makes a new estimator from a guess of the first state


def starter(model: Fitted) -> Starter:
    """A model in the form that `score` takes, to be compared with other estimators."""

    def start(guess: Array | None) -> Step:
        engine = Engine(model, guess)
        return lambda y, u_prev: engine.step(y, u_prev).x

    return start


def score(start: Starter, trials: Sequence[Episode], std: Array, warm_up: int = 0, *, guess: bool = True) -> Scores:
    """As `score_model`, for any estimator. The first `warm_up` steps are scored, but their times are left out."""
    estimates = [np.empty(trial.states.shape) for trial in trials]
    step_seconds = [np.empty(trial.rows) for trial in trials]
    for trial, x, seconds in zip(trials, estimates, step_seconds, strict=True):
        step = start(initial_guess(trial) if guess else None)
        for k, estimate in enumerate(timed_steps(step, trial, seconds)):
            x[k] = estimate
    return make_scores(estimates, step_seconds, trials, std, warm_up)
