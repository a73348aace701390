"""Monte Carlo trials: make them, step an estimator through them with a stopwatch, and score it.

A trial is an `Episode` whose `states` are the truth. kmhe's models and the benchmarks' rivals are timed by the same
loop and scored by the same code. The error measures are defined in `kmhe.scoring`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.bootstrap import block_bootstrap_interval
from kmhe.evaluation.settings import SETTINGS
from kmhe.mbr.influent import NAMED, read_influent
from kmhe.mbr.instruments import EXACT, Instruments
from kmhe.mbr.simulation import simulate
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.errors import InstrumentError
from kmhe.records.labs import composite_rows
from kmhe.records.record import Episode, join_episodes
from kmhe.scoring import armse, span_means, state_errors, step_errors
from kmhe.threads import in_threads

SolverName = Literal["condensed", "reference"]
_Output = TypeVar("_Output")

GUESS_FACTOR = 1.05  # the paper's


class TrialRun(NamedTuple):
    """What a model gave in one trial of T rows. For composite samples, `x` and `std` are means over their period."""

    x: Array  # (T, n_x) in plant units
    std: Array  # (T, n_x)
    status: np.ndarray  # (T,)
    step_seconds: Array  # (T,)
    instruments: Sequence[InstrumentError] = ()  # after the last row


@dataclass(frozen=True)
class Scores:
    """One estimator on one set of trials."""

    armse: Array  # (trials,)
    state_rmse: Array  # (n_x,) in plant units
    step_seconds: Array  # of every step with a full window
    first_estimates: Array  # (T, n_x) of the first trial
    # The error of each row with a lab value, where there are no independent trials to compare. Otherwise empty.
    row_errors: Array = field(default_factory=lambda: np.empty(0))

    def summary(self) -> dict[str, float]:
        """The ARMSE with its 95% interval, cut off at zero, and the step times in µs."""
        if len(self.row_errors):
            mean = float(self.row_errors.mean())
            low, high = block_bootstrap_interval(self.row_errors)
        else:
            mean = float(self.armse.mean())
            low, high = _student_interval(self.armse)
        microseconds = 1e6 * self.step_seconds
        return {
            "armse": mean,
            "armse_low": max(low, 0.0),
            "armse_high": high,
            "step_mean_us": float(microseconds.mean()),
            "step_median_us": float(np.median(microseconds)),
            "step_p99_us": float(np.percentile(microseconds, 99)),
        }


def _student_interval(values: Array) -> tuple[float, float]:
    from scipy import stats

    count = len(values)
    mean = float(values.mean())
    half_width = float(stats.t.ppf(0.975, count - 1) * values.std(ddof=1) / count**0.5) if count > 1 else 0.0
    return mean - half_width, mean + half_width


def make_trials(
    influent: str,
    count: int,
    steps: int,
    seed: int,
    noise: float = 0.01,
    disturbance: float = 0.0,
    instruments: Instruments = EXACT,
) -> list[Episode]:
    """Simulate the plant from random initial states. The trials' `states` are the noise-free truth.

    Of an influent file they take the last rows, which is where IWA's files have their weather.
    """
    first_row = 0 if influent in NAMED else max(len(read_influent(influent)) - steps, 0)

    def make_trial(trial: int) -> Episode:
        run = simulate(
            influent,
            steps,
            seed + trial,
            noise,
            disturbance=disturbance,
            start_at_random=True,
            first_row=first_row,
            instruments=instruments,
        )
        return run.recorded._replace(states=run.truth)

    return list(in_threads(make_trial, range(count)))


def initial_guess(trial: Episode) -> Array:
    """The paper's guess of a trial's first state."""
    return GUESS_FACTOR * trial.states[0]


def composite_spans(model: Fitted) -> tuple[int, ...]:
    """For each state, the number of rows that a lab value is the mean of. Empty if all are grab samples."""
    return composite_rows(model.details.reading, model.columns.states, model.period)


def run_trial(model: Fitted, trial: Episode, solver: SolverName = "condensed", *, guess: bool = True) -> TrialRun:
    """Step a new estimator through the trial. With `guess`, it starts from `initial_guess`."""
    engine = Engine(model, initial_guess(trial) if guess else None)
    if solver == "reference":
        from kmhe.mhe.reference import ReferenceSolver

        tolerance = SETTINGS.reference_tolerance
        engine.use_solver(ReferenceSolver(model.problem, eps_abs=tolerance, eps_rel=tolerance))

    x = np.empty(trial.states.shape)
    std = np.empty(trial.states.shape)
    status = np.empty(trial.rows, object)
    seconds = np.empty(trial.rows)
    for k, result in enumerate(timed_steps(engine.step, trial, seconds)):
        x[k], std[k], status[k] = result
    spans = composite_spans(model)
    return TrialRun(span_means(x, spans), span_means(std, spans), status, seconds, engine.instrument_errors())


def score_runs(
    model: Fitted, runs: Sequence[TrialRun], trials: Sequence[Episode], std: Array, *, is_simulated: bool = True
) -> Scores:
    """Score what `run_trial` gave. For the ARMSE, each state's error is divided by its entry of `std`, (n_x,).

    The episodes of a real record are no independent trials, and differ in length. So there every lab row counts alike.
    """
    growing_window = model.problem.horizon + 1
    estimates = [run.x for run in runs]
    scores = make_scores(estimates, [run.step_seconds for run in runs], trials, std, growing_window)
    if is_simulated and len(trials) > 1:
        return scores
    whole = join_episodes(trials)
    row_errors = step_errors(np.concatenate(estimates), whole.states, std)
    return replace(scores, row_errors=row_errors[whole.labelled])


def score_model(
    model: Fitted,
    trials: Sequence[Episode],
    std: Array | None = None,
    solver: SolverName = "condensed",
    *,
    guess: bool = True,
) -> Scores:
    """Run and score the trials. To compare models that were scaled on different records, pass one `std` for all.

    Only simulated trials have a true first state to `guess` from.
    """
    runs = [run_trial(model, trial, solver, guess=guess) for trial in trials]
    return score_runs(model, runs, trials, model.scaling.states.std if std is None else std, is_simulated=guess)


def timed_steps(step: Callable[[Array, Array | None], _Output], trial: Episode, seconds: Array) -> Iterator[_Output]:
    """Yield what `step` returns for each row, and write the time that it took into `seconds`, (T,)."""
    inputs = np.array(trial.inputs, order="C")
    sensors = np.array(trial.sensors, order="C")
    u_prev = None
    for k, (u, y) in enumerate(zip(inputs, sensors, strict=True)):
        began = perf_counter()
        output = step(y, u_prev)
        seconds[k] = perf_counter() - began
        yield output
        u_prev = u


def make_scores(
    estimates: Sequence[Array], step_seconds: Sequence[Array], trials: Sequence[Episode], std: Array, warm_up: int
) -> Scores:
    errors = np.array([armse(x, trial.states, std) for x, trial in zip(estimates, trials, strict=True)])
    truth = np.concatenate([trial.states for trial in trials])
    after_warm_up = [seconds[min(warm_up, len(seconds) - 1) :] for seconds in step_seconds]
    return Scores(
        armse=errors[~np.isnan(errors)],  # NaN is a trial without lab values
        state_rmse=state_errors(np.concatenate(estimates), truth),
        step_seconds=np.concatenate(after_warm_up),
        first_estimates=estimates[0],
    )
