"""The make targets, `python -m flows` and `python -m kmhe.pipeline` as of 0.1.0."""

import json
import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from released.program import HERE, ROLES, ROOT, cli, error, module, record
from ruamel.yaml import YAML

import kmhe

TARGETS = {
    "run": "dvc repro",
    "test": "pytest",
    "lint": "ruff check",
    "paper": "python -m",
    "compare": "python -m",
    "benchmark": "python -m",
    "campaigns": "-m flows campaigns",
    "serve": "-m flows serve",
    "rollback": "-m flows rollback",
}


def planned(*words):
    # Under `make test` the outer make's flags and variables would be inherited.
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("MAKE", "MFLAGS"))}
    command = ["make", "-n", "-o", ".venv/.installed", *words]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True).stdout


def stage(line):
    return module("kmhe.pipeline", *line.split()).ok()


@pytest.mark.parametrize("target", TARGETS)
def test_a_make_target_calls_what_exists(target):
    plan = planned(target)
    assert TARGETS[target] in plan
    for tool in re.findall(r"\.venv/bin/([\w-]+)", plan):
        assert (Path(sys.executable).parent / tool).exists(), tool
    for name in re.findall(r"python -m ([\w.]+)", plan):
        spec = find_spec(name)
        assert spec and (spec.submodule_search_locations is None or find_spec(f"{name}.__main__")), name
    for path in re.findall(r"[\w/]+\.(?:yaml|lock)\b", plan):
        assert (ROOT / path).exists(), path


def test_make_alone_runs_and_rollback_takes_a_version():
    assert planned() == planned("run")
    assert re.search(r"flows rollback \S*(3|VERSION)", planned("rollback", "VERSION=3"))


def test_the_dvc_stages_and_their_files():
    stages = YAML(typ="safe").load(ROOT / "dvc.yaml")["stages"]
    assert {"data", "train", "build-koopman", "build-linear", "evaluate", "register"} <= set(stages)
    assert all(f"data/models/{method}.kmhe" in stages[f"build-{method}"]["outs"] for method in ("koopman", "linear"))


@pytest.mark.parametrize("command", ["campaigns", "estimation", "sensitivity", "retrain", "live", "serve"])
def test_a_flow_reads_its_params_before_it_starts_a_server(command):
    for words, file in [((), "params.yaml"), (("--params", "other.yaml"), "other.yaml")]:
        done = module("flows", command, *words)
        assert done.status == 1 and done.err.startswith("kmhe: error:") and file in done.err


@pytest.mark.parametrize("command", ["promote", "rollback"])
def test_a_flow_takes_one_optional_argument(command):
    usage = module("flows", command, "--help").ok().split("\n\n")[0]
    assert command in module("flows", "--help").ok() and re.search(r"\[\w+\]", usage)


def test_exit_statuses():
    assert module("flows", "frobnicate").status == module("kmhe.pipeline", "frobnicate").status == 2
    assert module("flows", "rollback").status == module("kmhe.pipeline", "check").status == 1


def test_the_stages_lead_to_a_champion():
    shutil.copy(HERE / "params.yaml", "params.yaml")
    for line in ("check", "data", "train koopman", "build", "build linear", "evaluate koopman linear", "register"):
        stage(line)
    metrics, errors = (json.loads(Path(f"reports/{name}.json").read_text()) for name in ("metrics", "state_errors"))
    for method in ("koopman", "linear"):
        scores, model = metrics[method]["dry"], kmhe.load(f"data/models/{method}.kmhe")
        assert {"armse", "armse_low", "armse_high", "step_mean_us"} <= set(scores)
        assert 0 < scores["armse"] < 1 and set(errors[method]["dry"]) == set(model.states)
        assert method in stage("results")
    for name in ("offline", "validation", "test", "hankel_training", "hankel_estimation"):
        assert Path(f"data/records/{name}.parquet").exists()
    assert Path("reports/plots/dry.png").exists() and Path("mlflow.db").exists()
    champion, file = (
        cli("estimate", source, "data/records/test.parquet", "--out", "-").ok()
        for source in ("models:/kmhe@champion", "data/models/koopman.kmhe")
    )
    assert champion == file

    # With models in data/models/ whatever --work says.
    Path("params.yaml").rename("paper.yaml")
    for line in ("data", "train paper", "build paper", "build wolff", "evaluate paper wolff", "results paper"):
        stage(f"{line} --params paper.yaml --work data/paper --reports reports/paper")
    metrics = json.loads(Path("reports/paper/metrics.json").read_text())
    assert Path("data/paper/records/offline.parquet").exists()
    for method in ("paper", "wolff"):
        assert metrics[method]["dry"]["armse"] > 0 and kmhe.load(f"data/models/{method}.kmhe").states == model.states


def test_the_stages_on_a_users_tables(today):
    params = YAML(typ="safe").load(HERE / "params.yaml")
    params["data"]["source"] = "tables"
    params["data"]["tables"] |= ROLES | {"time": ["time"], "missing": ["-200"]}
    YAML().dump(params, Path("params.yaml"))
    Path("data/tables").mkdir(parents=True)
    record(600, 0).to_csv("data/tables/plant.csv", index=False)
    stage("data")
    stage("build linear")
    assert error(kmhe.load("data/models/linear.kmhe").estimate(today), today) < 0.2
