"""`make paper` at a size that runs in seconds, and the variations of `make paper-choices`."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import null_space

import kmhe
from benchmarks.paper import __main__ as study
from benchmarks.paper import choices, models
from benchmarks.paper.cells import records_of, trials_of
from kmhe.mbr.columns import REFERENCE_TANKS, states_of
from kmhe.mhe.condensing import final_gain
from kmhe.mhe.hankel import hankel_blocks
from kmhe.pipeline.params import Params, load_params
from kmhe.scoring import armse
from kmhe.storage.model_file import read_model
from kmhe.tracking.store import connect

ROOT = Path(__file__).parents[1]
SIZES = {"offline": 1500, "validation": 200, "test": 100, "hankel_training": 300, "hankel_estimation": 700}
TINY = {
    "data": {name: {"steps": steps} for name, steps in SIZES.items()}
    | {"influent": "wet", "evaluation": {"influents": ["wet"], "trials": 2, "steps": 60}},
    "train": {
        "koopman": {"epochs": 1, "updates_per_epoch": 10, "latent_size": 4, "hidden_size": 16, "scheduling_size": 4},
        "paper": {"epochs": 2, "horizon": 2, "lifted_size": 64, "lifter_layers": [16], "scheduler_layers": [8]},
    },
    "build": {"paper": {"horizon": 3}},
    "campaigns": {"estimation": {"horizons": [3]}, "sensitivity": {"levels": [1e-3]}},
}
PARAMS = Params.model_validate(TINY)


def test_the_study_makes_both_tables_and_a_second_run_repeats_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(models, "SEEDS", (0, 1))
    for module in (study, models):  # Workers would spend their time on imports.
        monkeypatch.setattr(module, "side_by_side", lambda work, jobs, processes=None: list(map(work, jobs)))
    models.FULL.parent.mkdir(parents=True)
    models.FULL.write_text(json.dumps(TINY))

    def run():
        study.run_study("paper", models.FULL)
        client = connect()
        runs = client.search_runs([client.get_experiment_by_name("kmhe paper").experiment_id])
        stamps = {path: path.stat().st_mtime_ns for path in Path("data/paper").glob("c*s/*")}
        return {run.info.run_name: run for run in runs}, len(runs), stamps

    runs, count, stamps = run()
    assert count == 1 + 4 + 10 and len(stamps) == 4 + 10
    assert len(connect().get_metric_history(runs["train paper seed 1"].info.run_id, "validation_loss")) == 2
    files = connect().list_artifacts(runs["tables"].info.run_id)
    assert sorted(file.path for file in files) == ["tables.md", "wet.png"]

    by_seed = [runs[f"paper seed {seed} N=3"].data.metrics["armse"] for seed in (0, 1)]
    tables = Path("reports/paper/tables.md").read_text(encoding="utf-8")
    assert by_seed[0] != by_seed[1]
    assert f"| 3 | 0.2925 | 0.3702 | {np.mean(by_seed):.4f} ({min(by_seed):.4f} to {max(by_seed):.4f}) |" in tables
    assert "| 3 | 3.0 s | 0.9 s |" in tables and "| 0.001 | 0.2726 |" in tables

    # The same figure by another route: the saved model, through the public estimator.
    model = kmhe.load("data/models/paper.kmhe")
    scale = records_of(PARAMS.data)["offline"][0].states.std(axis=0)
    errors = []
    for trial in trials_of(PARAMS.data):
        estimator = model.estimator(1.05 * trial.states[0])
        rows = [estimator.step(y, trial.inputs[k - 1] if k else None).x for k, y in enumerate(trial.sensors)]
        errors.append(armse(np.array(rows), trial.states, scale))
    metrics = json.loads(Path("reports/paper/metrics.json").read_text())
    assert np.mean(errors) == pytest.approx(by_seed[0], rel=1e-3) == metrics["paper"]["wet"]["armse"]
    assert read_model("data/models/wolff.kmhe").details.method == "wolff"

    capsys.readouterr()
    assert run()[1:] == (count, stamps) and "0 of 10 cells" in capsys.readouterr().out


def test_the_short_preset_changes_only_the_training():
    full, short = load_params(ROOT / models.FULL), load_params(ROOT / models.SHORT)
    assert replace(short.train.paper, epochs=400, learning_rate=1e-4) == full.train.paper
    assert (short.build.paper, short.campaigns) == (full.build.paper, full.campaigns)
    assert (short.data.evaluation, short.data.hankel_estimation) == (full.data.evaluation, full.data.hankel_estimation)


def test_each_choice_changes_only_its_own_part_of_a_trial():
    data = PARAMS.data
    usual = trials_of(data)[1]
    assert all(map(np.array_equal, choices.make_trials(data, None, hides_noise=False)[1], usual))

    hidden = choices.make_trials(data, None, hides_noise=True)[1]
    assert np.array_equal(hidden.states, usual.states) and np.array_equal(hidden.inputs[:, 4:], usual.inputs[:, 4:])
    assert len(np.unique(hidden.inputs[:, 0])) == 2 and np.std((usual.inputs - hidden.inputs)[:, 0]) == pytest.approx(
        45, rel=0.3
    )
    offline = choices.records_without_control_noise(data)["offline"][0]
    noise = (records_of(data)["offline"][0].inputs - offline.inputs)[:, 0]
    assert noise.std() == pytest.approx(45, rel=0.1)  # 1% of the highest airflow

    far = choices.make_trials(data, 0.5, hides_noise=False)[1]
    offsets = np.abs(far.states[0] / states_of(REFERENCE_TANKS) - 1)
    assert 0.45 < offsets.max() <= 0.5 and np.array_equal(far.inputs, usual.inputs)


def test_a_seed_that_diverges_does_not_hide_the_others():
    paper = np.array([[0.1, 0.2], [0.1, np.inf], [1e9, 0.1], [np.nan, 0.1], [0.3, 0.3]])
    assert choices.ratios_by_seed(paper, np.array([0.1, 0.3])) == "0.75, diverges, diverges, diverges, 1.50"


def test_hard_input_rows_give_the_solution_of_the_problem_with_equality_constraints(tmp_path):
    records = records_of(PARAMS.data)
    soft = models.make_model(models.Job("wolff", None, PARAMS, records, tmp_path)).model
    problem = choices.with_hard_inputs(soft).problem
    layout, weights, horizon = problem.gram.layout, problem.weights, problem.horizon
    lifted = soft.lift(soft.scaling.apply(records["hankel_estimation"][0]))
    hankel = np.hstack(list(hankel_blocks(lifted, horizon)))
    h_y, h_z, h_u = (hankel[layout.rows(signal, horizon).ravel()] for signal in "yzu")
    trial = soft.scaling.apply(trials_of(PARAMS.data)[0])
    y, u, prior = trial.sensors[: horizon + 1].ravel(), trial.inputs[:horizon].ravel(), trial.states[0]

    # α = α₀ + free·β meets H_u·α = u. With ẑ_0 eliminated, P and Q act in series on the first state.
    particular, free = np.linalg.pinv(h_u) @ u, null_space(h_u)
    first = 1 / (1 / weights.prior[0, 0] + 1 / weights.state[0, 0])
    terms = [(weights.sensor[0, 0], h_y, y), (first, h_z[: layout.z], prior)]
    terms.append((weights.alpha, np.eye(hankel.shape[1]), np.zeros(hankel.shape[1])))
    matrix = np.vstack([weight**0.5 * rows @ free for weight, rows, _ in terms])
    target = np.concatenate([weight**0.5 * (values - rows @ particular) for weight, rows, values in terms])
    exact = h_z[-layout.z :] @ (particular + free @ np.linalg.lstsq(matrix, target)[0])

    def distance(problem):
        return np.abs(final_gain(problem, horizon) @ np.concatenate([y, u, prior]) - exact).max()

    assert distance(problem) < 0.005 and distance(soft.problem) > 0.05
