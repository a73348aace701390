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
from benchmarks.floor import floor
from benchmarks.general_solvers import Daqp, Osqp
from benchmarks.nonlinear_mhe import nonlinear_mhe
from kmhe.arrays import Array
from kmhe.evaluation.trials import GUESS_FACTOR, make_trials, score, score_model
from kmhe.fitting.building import Signals, build
from kmhe.mhe.active_set import CondensedSolver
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

ROUNDS, TRIALS, TRIAL_STEPS = 7, 10, 672
OSQP_STEPS, SCS_STEPS = 40, 2  # in each round; the others take every step of every trial
NONLINEAR_STEPS = 96
STEP, FLOOR, DAQP, OSQP, SCS = "`estimator.step`", "floor", "DAQP", "OSQP", "cvxpy with SCS"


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
        like, record = read_model(FOLDERS.model("koopman")), episodes("hankel_estimation")[0]
        scaled = like.scaling.apply(record)
        lift = train_paper(
            PaperSettings(epochs=2, learning_rate=1e-3), scaled, [like.scaling.apply(episodes("offline")[0])]
        ).lift
        model = build(Signals.of(like), lift, [lift(scaled)], Details("paper", PaperWeights()))
    return model, np.hstack(list(hankel_blocks(model.lift(model.scaling.apply(record)), model.problem.horizon)))


class Recorder(CondensedSolver):
    """Keeps the full windows of a run with their solutions, so that other solvers get the very same problems."""

    def __init__(self, model: Fitted, trial: Episode) -> None:
        super().__init__(model.problem)
        self.solved: list[Solved] = []
        estimator = Engine(model, GUESS_FACTOR * trial.states[0]).use(self)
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
        self._solver, self._problems = solver, cycle(solved)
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
    """Of each step with a full window."""
    step, seconds = Model(model).estimator(GUESS_FACTOR * trial.states[0]).step, []
    for y, u_prev in zip(trial.sensors.copy(), [None, *trial.inputs[:-1].copy()], strict=True):
        began = time.perf_counter()
        step(y, u_prev)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds[model.problem.horizon + 1 :])


def race(name: str, model: Fitted, trials: Sequence[Episode], hankel: Array | None = None) -> list[dict[str, object]]:
    """The table's rows for one model. SCS takes part if it is given the Hankel matrix."""
    solved = [case for trial in trials for case in Recorder(model, trial).solved]
    rivals = {DAQP: Rival(Daqp(model), solved), OSQP: Rival(Osqp(model), solved)}
    if hankel is not None:  # with cvxpy's own default tolerance, which is quicker than the reference's
        rivals[SCS] = Rival(ReferenceSolver(model.problem, hankel, eps=1e-5), solved)

    def one_round() -> dict[str, Array]:
        turns = [
            (step_seconds(model, trial), floor(model, trial.rows), rivals[DAQP].seconds(len(solved) // len(trials)))
            for trial in trials
        ]
        quick = dict(zip((STEP, FLOOR, DAQP), map(np.concatenate, zip(*turns, strict=True)), strict=True))
        slow = {OSQP: OSQP_STEPS, SCS: SCS_STEPS}
        return quick | {rival: rivals[rival].seconds(steps) for rival, steps in slow.items() if rival in rivals}

    step_seconds(model, trials[0])  # It may have to compile.
    rounds = [one_round() for _ in range(ROUNDS)]
    bound = [case for case in solved if case.active_bounds]
    exact = Rival(ReferenceSolver(model.problem, hankel), bound)
    exact.seconds(2)
    notes = {rival: f"differs by {rivals[rival].difference:.0e}" for rival in rivals}
    notes[STEP] = (
        f"a bound is active in {len(bound) / len(solved):.0%} of steps; SCS at 1e-10 differs by {exact.difference:.0e}"
    )
    return [
        table_row(f"{name}: {who}", [times[who] for times in rounds], comparison(who, rounds), notes.get(who, ""))
        for who in rounds[0]
    ]


def comparison(who: str, rounds: Sequence[dict[str, Array]]) -> str:
    """The ratio of mean times: its median over the rounds, and its range."""
    ratios = np.array([times[who].mean() / times[STEP].mean() for times in rounds])
    if who == STEP:
        return ""
    return f"{spread(1 / ratios)} times the floor" if who == FLOOR else f"{spread(ratios)} times faster"


def spread(ratios: Array) -> str:
    middle, low, high = (f"{float(f'{ratio:.3g}'):,g}" for ratio in np.percentile(ratios, [50, 0, 100]))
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
    std, short, validation = (
        scale(),
        trial.cut(0, NONLINEAR_STEPS),
        episodes("validation")[0].cut(0, 24),
    )
    starters = [nonlinear_mhe(model.scaling, 5, 0.01, prior_spread) for prior_spread in (0.03, 0.1, 0.3)]
    best = min(starters, key=lambda start: score(start, [validation], std).armse[0])
    theirs, ours = score(best, [short], std, warm_up=6), score_model(model, [short], std)
    ratio = theirs.step_seconds.mean() / step_seconds(model, trial).mean()
    return table_row(
        "default: do-mpc, true equations, N 5",
        [theirs.step_seconds],
        f"{float(f'{ratio:.2g}'):,g} times faster, in one round",
        f"ARMSE {theirs.armse[0]:.3f}; `koopman` {ours.armse[0]:.3f} on the same {NONLINEAR_STEPS} steps",
    )


def main() -> None:
    (paper, hankel), default = paper_size(), read_model(FOLDERS.model("koopman"))
    trials = make_trials("dry", TRIALS, TRIAL_STEPS, 1000)
    rows = [*race("default", default, trials), against_true_equations(default, trials[0])]
    rows += race("paper size", paper, trials, hankel)
    print(machine())
    publish("speed", rows)
    first_estimate.main()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
