"""The time of `estimator.step` from Python, beside its floor and other solvers, on one thread.

A machine's speed changes from second to second. So all take turns, in rounds, and are compared within each round.
"""

import time
from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import first_estimate
from benchmarks.common import FOLDERS, episodes, machine, publish, scale
from benchmarks.condensed_solver import CondensedSolver
from benchmarks.estimators import score
from benchmarks.floor import floor
from benchmarks.general_solvers import Daqp, Osqp
from benchmarks.nonlinear_mhe import nonlinear_mhe
from kmhe.arrays import Array
from kmhe.evaluation.trials import initial_guess, make_trials, score_model
from kmhe.fitting.building import Signals, build
from kmhe.mbr.instruments import PRESETS
from kmhe.mhe.hankel import hankel_blocks
from kmhe.mhe.problem import Solver, Window
from kmhe.mhe.reference import ReferenceSolver
from kmhe.mhe.tuning import PaperWeights
from kmhe.model import Model
from kmhe.online.details import Details
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import Folders
from kmhe.records.record import Episode
from kmhe.storage.model_file import read_model
from kmhe.training.methods import train_paper
from kmhe.training.settings import PaperSettings

ROUNDS = 7
TRIALS = 10
TRIAL_STEPS = 672
NONLINEAR_STEPS = 96

STEP = "`estimator.step`"
FLOOR = "floor"
DAQP = "DAQP"
OSQP = "OSQP"
SCS = "cvxpy with SCS"
STEPS_OF_SLOW_SOLVERS = {OSQP: 40, SCS: 2}  # in each round; the others take every step of every trial

Round = dict[str, Array]  # the seconds of each step, by solver


class Solved(NamedTuple):
    window: Window
    z: Array
    active_bounds: int


def paper_size() -> tuple[Fitted, Array]:
    """The model of `make paper` and its Hankel matrix; without it, the same size after a short training."""
    if FOLDERS.model("paper").exists():
        model = read_model(FOLDERS.model("paper"))
        record = episodes("hankel_estimation", Folders(work=FOLDERS.work / "paper"))[0]
    else:
        default = read_model(FOLDERS.model("koopman"))
        record = episodes("hankel_estimation")[0]
        scaled = default.scaling.apply(record)
        offline = default.scaling.apply(episodes("offline")[0])
        lift = train_paper(PaperSettings(epochs=2, learning_rate=1e-3), scaled, [offline]).lift
        model = build(Signals.of(default), lift, [lift(scaled)], Details("paper", PaperWeights()))
    lifted = model.lift(model.scaling.apply(record))
    return model, np.hstack(list(hankel_blocks(lifted, model.problem.horizon)))


class Recorder(CondensedSolver):
    """Keeps the full windows of a run with their solutions, so that other solvers get the very same problems."""

    def __init__(self, model: Fitted, trial: Episode) -> None:
        super().__init__(model.problem)
        self.solved: list[Solved] = []
        estimator = Engine(model, initial_guess(trial)).use_solver(self)
        for k in range(trial.rows):
            estimator.step(trial.sensors[k], trial.inputs[k - 1] if k else None)
        del self.solved[: model.problem.horizon]

    def solve(self, window: Window) -> Array:
        z = super().solve(window)
        self.solved.append(Solved(window, z, self.active_bounds))
        return z


class Rival:
    """Another solver, which goes through the recorded problems in order, so that its warm start helps it."""

    def __init__(self, solver: Solver, solved: Sequence[Solved]) -> None:
        self._solver = solver
        self._problems = cycle(solved)
        self.difference = 0.0  # the largest so far, in standardised units
        self.seconds(1)  # The first call sets up.

    def seconds(self, steps: int) -> Array:
        seconds = []
        for window, z, _ in islice(self._problems, steps):
            began = time.perf_counter()
            found = self._solver.solve(window)
            seconds.append(time.perf_counter() - began)
            self.difference = max(self.difference, np.abs(found - z).max())
        return np.array(seconds)


def step_seconds(model: Fitted, trial: Episode) -> Array:
    """The time of each step that has a full window."""
    step = Model(model).estimator(initial_guess(trial)).step
    seconds = []
    for y, u_prev in zip(trial.sensors.copy(), [None, *trial.inputs[:-1].copy()], strict=True):
        began = time.perf_counter()
        step(y, u_prev)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds[model.problem.horizon + 1 :])


def race(name: str, model: Fitted, trials: Sequence[Episode], hankel: Array | None = None) -> list[dict[str, object]]:
    """The table's rows for one model. SCS takes part if it is given the Hankel matrix."""
    solved = []
    for trial in trials:
        solved += Recorder(model, trial).solved
    rivals = {DAQP: Rival(Daqp(model), solved), OSQP: Rival(Osqp(model), solved)}
    if hankel is not None:  # with cvxpy's own default tolerance, which is quicker than the reference's
        rivals[SCS] = Rival(ReferenceSolver(model.problem, hankel, eps=1e-5), solved)

    step_seconds(model, trials[0])  # It may have to compile.
    rounds = [time_round(model, trials, rivals, len(solved) // len(trials)) for _ in range(ROUNDS)]
    bound = [case for case in solved if case.active_bounds]
    exact = Rival(ReferenceSolver(model.problem, hankel), bound)
    exact.seconds(2)
    notes = {rival: f"differs by {rivals[rival].difference:.0e}" for rival in rivals}
    notes[STEP] = (
        f"a bound is active in {len(bound) / len(solved):.0%} of steps; SCS at 1e-10 differs by {exact.difference:.0e}"
    )
    return [
        table_row(
            f"{name}: {solver}", [times[solver] for times in rounds], comparison(solver, rounds), notes.get(solver, "")
        )
        for solver in rounds[0]
    ]


def time_round(model: Fitted, trials: Sequence[Episode], rivals: dict[str, Rival], windows_per_trial: int) -> Round:
    """The quick solvers take turns after each trial, and the slow ones follow."""
    turns: dict[str, list[Array]] = {STEP: [], FLOOR: [], DAQP: []}
    for trial in trials:
        turns[STEP].append(step_seconds(model, trial))
        turns[FLOOR].append(floor(model, trial.rows))
        turns[DAQP].append(rivals[DAQP].seconds(windows_per_trial))
    seconds = {solver: np.concatenate(parts) for solver, parts in turns.items()}
    for solver, steps in STEPS_OF_SLOW_SOLVERS.items():
        if solver in rivals:
            seconds[solver] = rivals[solver].seconds(steps)
    return seconds


def comparison(solver: str, rounds: Sequence[Round]) -> str:
    """The step against this solver, by the ratio of their mean times in each round."""
    if solver == STEP:
        return ""
    ratios = np.array([times[solver].mean() / times[STEP].mean() for times in rounds])
    if solver == FLOOR:
        return f"{median_and_range(1 / ratios)} times the floor"
    return f"{median_and_range(ratios)} times faster"


def significant(number: float, digits: int) -> str:
    rounded = float(f"{number:.{digits}g}")
    return f"{rounded:,g}"


def median_and_range(ratios: Array) -> str:
    middle, low, high = (significant(ratio, 3) for ratio in np.percentile(ratios, [50, 0, 100]))
    return f"{middle} ({low} to {high})"


def table_row(name: str, seconds: Sequence[Array], compared: str, note: str) -> dict[str, object]:
    return {
        "": name,
        "the step is": compared,
        "mean, µs": 1e6 * np.median([times.mean() for times in seconds]),
        "99th percentile": 1e6 * np.percentile(np.concatenate(seconds), 99),
        "note": note,
    }


def against_true_equations(model: Fitted, trial: Episode) -> dict[str, object]:
    """The table's row for do-mpc, with the arrival cost that does best on validation rows."""
    std = scale()
    short = trial.cut(0, NONLINEAR_STEPS)
    validation = episodes("validation")[0].cut(0, 24)
    starters = [nonlinear_mhe(model.scaling, 5, 0.01, prior_spread) for prior_spread in (0.03, 0.1, 0.3)]
    best = min(starters, key=lambda start: score(start, [validation], std).armse[0])
    theirs = score(best, [short], std, warm_up=6)
    ours = score_model(model, [short], std)
    ratio = theirs.step_seconds.mean() / step_seconds(model, trial).mean()
    return table_row(
        "default: do-mpc, true equations, N 5",
        [theirs.step_seconds],
        f"{significant(ratio, 2)} times faster, in one round",
        f"ARMSE {theirs.armse[0]:.3f}; `koopman` {ours.armse[0]:.3f} on the same {NONLINEAR_STEPS} steps",
    )


def main() -> None:
    paper, hankel = paper_size()
    default = read_model(FOLDERS.model("koopman"))
    trials = make_trials("dry", TRIALS, TRIAL_STEPS, 1000)
    rows = [*race("default", default, trials), against_true_equations(default, trials[0])]
    in_the_field = make_trials("dry", TRIALS, TRIAL_STEPS, 1000, instruments=PRESETS["field"])
    rows += race("default, field instruments", default, in_the_field)
    rows += race("paper size", paper, trials, hankel)
    print(machine())
    publish("speed", rows)
    first_estimate.main()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
