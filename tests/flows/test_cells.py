"""What the campaigns compute, store and report, without Prefect."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kmhe
from kmhe.campaigns import hashing, results
from kmhe.campaigns.cells import run_cell
from kmhe.campaigns.plans import estimation_campaign, sensitivity_campaign
from kmhe.campaigns.report import write_report
from kmhe.mbr.columns import REFERENCE_TANKS, states_of
from kmhe.mbr.simulation import simulate
from kmhe.pipeline.build_stage import build_model
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import load_params
from kmhe.pipeline.record_file import read_record, write_record


def keys(params):
    return {cell.name: cell.key for cell in estimation_campaign(params).cells}


def changed(before, after):
    return {name.split()[0] for name in before if before[name] != after[name]}


def test_a_changed_model_record_or_trial_changes_the_key(project):
    params = load_params()
    first = keys(params)
    assert keys(params) == first and len(set(first.values())) == 6

    build_model(project.configure(build={"koopman": {"state": 1e-3}}), Folders(), "koopman")
    second = keys(params)
    assert changed(first, second) == {"koopman"}

    record = read_record(Folders().record("offline"))
    record.episodes[0].sensors[700, 3] += 1e-9
    write_record(Folders().record("offline"), record)
    third = keys(params)
    assert changed(second, third) == {"koopman", "linear"}
    assert changed(third, keys(project.configure(data={"noise": 0.02}))) == {"koopman", "linear"}


def test_changed_code_changes_the_key_and_is_refused_on_a_worker(project):
    copy = shutil.copytree(Path(kmhe.__file__).parent, "copy/kmhe", ignore=shutil.ignore_patterns("__pycache__"))

    def code_of_copy():
        command = [sys.executable, "-c", "from kmhe.campaigns.hashing import CODE; print(CODE, end='')"]
        return subprocess.check_output(command, env=os.environ | {"PYTHONPATH": "copy"}, text=True)

    assert code_of_copy() == hashing.CODE
    with Path(copy, "scoring.py").open("a") as source:
        source.write("armse = max\n")
    cell = estimation_campaign(load_params()).cells[0]
    other = replace(cell, code=code_of_copy())
    assert other.key != cell.key
    with pytest.raises(kmhe.KmheError, match="a different kmhe from the flow"):
        run_cell(other)


def test_a_damaged_result_counts_as_none(project):
    cell = estimation_campaign(load_params()).cells[0]
    scores = run_cell(cell)
    results.save_scores(cell, scores)
    assert results.load_scores(cell).summary() == scores.summary()
    (path,) = results.FOLDER.glob("*.cell")
    path.write_bytes(path.read_bytes()[:-100])
    assert results.load_scores(cell) is None


def test_each_level_has_its_own_hankel_record_and_trials(project):
    params = load_params()
    size, cells = params.data.offline, sensitivity_campaign(params).cells
    for cell in cells[:2]:
        truth = simulate(params.data.influent, size.steps, size.seed, noise=0, disturbance=cell.value).truth
        noise = (cell.records["offline"][0].states - truth) / states_of(REFERENCE_TANKS)
        assert noise.std() == pytest.approx(cell.value, rel=0.02)
    assert not np.array_equal(cells[0].trials[0].states, cells[1].trials[0].states)
    assert cells[0].trials is cells[2].trials


def test_the_sweep_of_the_instruments_errors_scores_the_models_as_they_are(project):
    sweep = {"methods": ["linear"], "sensitivity": {"vary": "instruments", "error_factors": [0, 1, 2]}}
    campaign = sensitivity_campaign(project.configure(campaigns=sweep))
    exact, field, doubled = (cell.trials[0].sensors for cell in campaign.cells)
    np.testing.assert_allclose(doubled - exact, 2 * (field - exact), atol=1e-9)
    scores = {cell: run_cell(cell) for cell in campaign.cells}
    errors = [each.armse.mean() for each in scores.values()]
    assert errors[0] < errors[1] < errors[2]
    assert "error factor" in write_report(campaign, scores, {}).markdown


def test_a_plant_with_few_probes_goes_through_the_stages_with_its_field_trials(project):
    from kmhe.pipeline.evaluate_stage import evaluate

    instruments = {"installed": ["Q_r2", "Q_f", "DO_3", "NH4_4"], "lab_interval": 4}
    trials = {"influents": ["dry"], "trials": 2, "steps": 40, "field": {"sensors": {"gain": 0.3}}}
    params = project.configure(data={"instruments": instruments, "evaluation": trials})
    make_data(params, Folders())
    record = read_record(Folders().record("offline"))
    assert (record.columns.sensors, record.episodes[0].labelled.mean()) == (("DO_3", "NH4_4"), 0.25)
    build_model(params, Folders(), "linear")
    evaluate(params, Folders(), ["linear"])
    summary = json.loads(Path("reports/summary.json").read_text())["linear"]
    assert list(summary) == ["dry", "dry-field"] and summary["dry"]["armse"] < summary["dry-field"]["armse"]


def test_paper_uses_its_own_records_and_can_be_retrained_and_wolff_uses_the_pipelines(project):
    from kmhe.pipeline.train_stage import train

    params, folders = project.configure(data={"influent": "dry"}), Folders(work=Path("data/paper"))
    Path("benchmarks/paper").mkdir(parents=True)
    shutil.copy("params.yaml", "benchmarks/paper")
    make_data(params, folders)
    train(params, folders, "paper")
    build_model(params, folders, "paper")
    build_model(params, Folders(), "wolff")

    def errors(retrain):
        campaign = sensitivity_campaign(
            project.configure(campaigns={"sensitivity": {"levels": [1e-3], "retrain": retrain}})
        )
        assert not campaign.notes
        return {cell.method: run_cell(cell).armse.mean() for cell in campaign.cells}

    kept, retrained = errors(False), errors(True)
    assert np.isfinite(list(retrained.values())).all()
    assert changed(kept, retrained) == {"koopman", "paper"}
    assert errors(["koopman"]) == kept | {cell: error for cell, error in retrained.items() if "koopman" in cell}
    cells = {cell.method: cell for cell in estimation_campaign(load_params()).cells}
    for method, source in (("paper", folders), ("wolff", Folders())):
        hankel = cells[method].records["hankel_estimation"][0]
        assert np.array_equal(hankel.inputs, read_record(source.record("hankel_estimation")).episodes[0].inputs)


def test_the_reference_solver_is_timed_on_a_few_steps(project):
    plan = {"horizons": [1], "solver": "reference", "reference_steps": 2}
    campaign = estimation_campaign(project.configure(campaigns={"methods": ["linear"], "estimation": plan}))
    (cell,) = campaign.cells
    scores = run_cell(cell)
    assert campaign.name == "estimation-reference" and len(scores.step_seconds) == 2
    assert scores.armse == pytest.approx(run_cell(replace(cell, solver="condensed")).armse, rel=0.02)


def test_a_users_tables_with_holes_give_a_self_contained_report(project):
    table = simulate(steps=900).table().rename(columns={"S_S_3": "<b>$S$ [%]"})
    table.loc[::50, "DO_3"] = table.loc[::3, "X_S_2"] = np.nan
    table.to_parquet("plant.parquet")
    roles = {"inputs": ["Q_f"], "sensors": ["DO_3", "BOD_*"], "states": ["<b>$S$ [%]", "X_S_2"]}
    params = project.configure(data={"source": "tables", "tables": {"path": "plant.parquet", **roles}})
    make_data(params, Folders())
    build_model(params, Folders(), "linear")
    with pytest.raises(kmhe.KmheError, match="its columns are not those of the koopman model"):
        estimation_campaign(params)
    with pytest.raises(kmhe.KmheError, match="data.source: simulated"):
        sensitivity_campaign(params)

    Folders().model("koopman").unlink()
    campaign = estimation_campaign(params)
    *finished, failed = campaign.cells
    report = write_report(campaign, {cell: run_cell(cell) for cell in finished}, {failed: "no <b>luck"})
    page = report.paths[0].read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="([^;"]*)', page) == ["data:image/png"] * 3
    assert "no &lt;b&gt;luck" in page and "Skipped koopman" in page
    assert [cell["armse"] < 1 for cell in project.cells("estimation")] == [True, True]


def test_no_model_or_a_repeated_value_is_explained(project):
    with pytest.raises(kmhe.KmheError, match="`make paper` makes it"):
        estimation_campaign(project.configure(campaigns={"methods": ["paper"]}))
    with pytest.raises(kmhe.KmheError, match="campaigns.estimation.horizons: give one value or more, each once"):
        project.configure(campaigns={"estimation": {"horizons": [3, 3]}})


def test_a_campaign_says_when_a_model_stands_in_for_another(project):
    shutil.copy(Folders().model("linear"), Folders().model("koopman"))
    campaign = estimation_campaign(project.configure(campaigns={"methods": ["koopman", "linear"]}))
    assert campaign.notes == ["The koopman model failed its checks, so the figures for koopman are those of linear."]
