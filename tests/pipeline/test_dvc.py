"""The real pipeline at a tiny size, in a copy without git, as in a source archive."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from mlflow import MlflowClient
from ruamel.yaml import YAML
from systems import linear_run, table

from kmhe.storage.model_file import read_model

ROOT = Path(__file__).parents[2]
TINY = {
    "data.offline.steps": 1500,
    "data.validation.steps": 300,
    "data.test.steps": 100,
    "data.hankel_training.steps": 100,
    "data.hankel_estimation.steps": 100,
    "data.evaluation": {"influents": ["dry"], "trials": 2, "steps": 40, "seed": 1000},
    "train.koopman.epochs": 2,
    "train.koopman.updates_per_epoch": 10,
    "build.linear.horizons": [2],
}


def run(project, *command):
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("MLFLOW_", "GIT_"))}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    environment["DVC_SITE_CACHE_DIR"] = str(project / "site")
    done = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def set_params(project, changes):
    params = YAML().load(project / "params.yaml")
    for key, value in changes.items():
        *sections, name = key.split(".")
        section = params
        for part in sections:
            section = section[part]
        section[name] = value
    YAML().dump(params, project / "params.yaml")


def repro(project, changes, *options):
    set_params(project, changes)
    return re.findall(r"Running stage '([\w-]+)'", run(project, "dvc", "repro", *options))


@pytest.fixture
def project(tmp_path):
    for name in ("dvc.yaml", "dvc.lock", "params.yaml", ".dvcignore", ".dvc/config", "data/tables/.gitkeep"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    shutil.copytree(ROOT / "src", tmp_path / "src", ignore=shutil.ignore_patterns("__pycache__"))
    run(tmp_path, "dvc", "config", "--local", "core.no_scm", "true")
    return tmp_path


def test_from_nothing_to_a_registered_model(project):
    assert repro(project, TINY) == ["data", "train", "build-koopman", "build-linear", "evaluate", "register"]
    metrics = json.loads((project / "reports/metrics.json").read_text())
    assert 0 < metrics["linear"]["dry"]["armse"] < 0.5 and (project / "reports/plots/dry.png").stat().st_size > 10_000
    assert f"{metrics['koopman']['dry']['armse']:.4f}" in run(project, "python", "-m", "kmhe.pipeline", "results")

    client = MlflowClient(f"sqlite:///{project}/mlflow.db", f"sqlite:///{project}/mlflow.db")
    assert int(client.get_model_version_by_alias("kmhe", "champion").version) == 1
    training = client.get_run(read_model(project / "data/models/koopman.kmhe").details.provenance.mlflow_run)
    assert len(client.get_metric_history(training.info.run_id, "validation_loss")) == 2
    assert training.data.metrics["test_loss"] > 0 and training.data.params["epochs"] == "2"
    assert training.data.tags["data_offline"] in (project / "dvc.lock").read_text()

    assert repro(project, {}) == []
    assert repro(project, {"data.evaluation.seed": 50, "build.linear.horizons": [1]})[:3] == [
        "data",
        "build-linear",
        "evaluate",
    ]


def test_the_users_tables_replace_the_simulated_ones(project):
    frame = table(linear_run(900, 0, 0.05)[0]).rename(columns={"x1": "CO(GT) [%]"})
    frame.loc[frame.index % 3 > 0, "x2"] = None
    frame.to_csv(project / "data/tables/plant.csv", index=False, sep=";", decimal=",")
    roles = {"inputs": ["u*"], "sensors": ["y1", "y2"], "states": ["CO(GT) [%]", "x2"]}
    repro(project, TINY | {"data.source": "tables"} | {f"data.tables.{role}": names for role, names in roles.items()})
    errors = json.loads((project / "reports/state_errors.json").read_text())
    assert errors["linear"]["test"]["CO(GT) [%]"] < 0.15 and errors["koopman"]["test"]["x2"] < 1
