"""The time of `estimator.step` from Python, beside other solvers and the floor, all in one run on one thread."""

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import FOLDERS, episodes, machine, publish
from benchmarks.floor import floor, seconds_of
from benchmarks.general_solvers import Daqp, Osqp
from benchmarks.nonlinear_mhe import nonlinear_mhe
from kmhe.arrays import Array
from kmhe.evaluation.trials import make_trials, score, score_model
from kmhe.fitting.building import Signals, build
from kmhe.mhe.active_set import CondensedSolver
from kmhe.mhe.hankel import hankel_blocks
from kmhe.mhe.problem import Solver, Window
from kmhe.mhe.reference import ReferenceSolver
from kmhe.mhe.tuning import PaperWeights
from kmhe.online.details import Details
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import Folders
from kmhe.records.record import Episode
from kmhe.storage.model_file import read_model
from kmhe.training.methods import train_paper
from kmhe.training.settings import PaperSettings

SCS_STEPS, QP_STEPS, NONLINEAR_STEPS = 12, 300, 96


def paper_size() -> tuple[Fitted, Array]:
    """The model of `make paper` and its Hankel matrix; without it, the same size after a short training."""
    if FOLDERS.model("paper").exists():
        model = read_model(FOLDERS.model("paper"))
        record = episodes("hankel_estimation", Folders(work=FOLDERS.work / "paper"))[0]
    else:
        like, record = read_model(FOLDERS.model("koopman")), episodes("hankel_estimation")[0]
        scaled = like.scaling.apply(record)
        lift = train_paper(
            PaperSettings(epochs=4, learning_rate=1e-3), scaled, [like.scaling.apply(episodes("offline")[0])]
        ).lift
        model = build(Signals.of(like), lift, [lift(scaled)], Details("paper", PaperWeights()))
    return model, np.hstack(list(hankel_blocks(model.lift(model.scaling.apply(record)), model.problem.horizon)))


class Recorder(CondensedSolver):
    """Keeps the full windows of a run with their solutions, so that other solvers get the very same problems."""

    def __init__(self, model: Fitted, trial: Episode) -> None:
        super().__init__(model.problem)
        self.solved: list[tuple[Window, Array, int]] = []
        estimator = Engine(model).use(self)
        for k in range(trial.rows):
            estimator.step(trial.sensors[k], trial.inputs[k - 1] if k else None)
        del self.solved[: model.problem.horizon]

    def solve(self, window: Window) -> Array:
        z = super().solve(window)
        self.solved.append((window, z, self.active_bounds))
        return z


def solver_times(solver: Solver, solved: Sequence[tuple[Window, Array, int]]) -> tuple[Array, str]:
    answers = []
    seconds = seconds_of(lambda window: answers.append(solver.solve(window)), [window for window, _, _ in solved])
    return seconds, f"differs by {np.abs(np.array(answers) - [z for _, z, _ in solved]).max():.0e}"


def main() -> None:
    (paper, hankel), default = paper_size(), read_model(FOLDERS.model("koopman"))
    trials, timed = make_trials("dry", 10, 672, 1000), {}
    for name, model in {"paper size": paper, "default": default}.items():
        solved = Recorder(model, trials[0]).solved
        binding = f"a bound is active in {np.mean([count > 0 for _, _, count in solved]):.0%} of steps"
        score_model(model, trials[:1])
        timed[f"{name}: `estimator.step`"] = score_model(model, trials).step_seconds, binding
        timed[f"{name}: floor"] = floor(model), ""
        timed[f"{name}: DAQP, solve only"] = solver_times(Daqp(model), solved[:QP_STEPS])
        timed[f"{name}: OSQP, solve only"] = solver_times(Osqp(model), solved[:QP_STEPS])
        bound = [case for case in solved if case[2]][:3]
        exact = solver_times(ReferenceSolver(model.problem, hankel if model is paper else None), bound)[1]
        timed[f"{name}: `estimator.step`"] = timed[f"{name}: `estimator.step`"][0], f"{binding}; SCS at 1e-10 {exact}"
        if model is paper:
            # cvxpy's own default tolerance, which is quicker than the reference's.
            scs = timed["paper size: warm cvxpy with SCS"] = solver_times(
                ReferenceSolver(model.problem, hankel, eps=1e-5), solved[:SCS_STEPS]
            )

    std, short, validation = (
        default.scaling.states.std,
        [trials[0].cut(0, NONLINEAR_STEPS)],
        [episodes("validation")[0].cut(0, 24)],
    )
    starters = [nonlinear_mhe(default.scaling, 5, 0.01, spread) for spread in (0.03, 0.1, 0.3)]
    nonlinear = score(min(starters, key=lambda start: score(start, validation, std).armse[0]), short, std, warm_up=6)
    ours = score_model(default, short).armse[0]
    timed["do-mpc, true equations, N 5"] = (
        nonlinear.step_seconds,
        f"ARMSE {nonlinear.armse[0]:.3f}; `koopman` {ours:.3f} on the same {NONLINEAR_STEPS} steps",
    )

    print(machine())
    rows = [
        {
            "": name,
            "mean, µs": 1e6 * seconds.mean(),
            "median": 1e6 * np.median(seconds),
            "99th percentile": 1e6 * np.percentile(seconds, 99),
            "times faster than SCS": scs[0].mean() / seconds.mean(),
            "note": note,
        }
        for name, (seconds, note) in timed.items()
    ]
    publish("speed", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
