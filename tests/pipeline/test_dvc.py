"""The real pipeline at a tiny size, in a copy of the checkout. The tests share it, and run in order."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qs
from uuid import uuid4

import httpx
import pytest
from mlflow import MlflowClient
from tiny import shrink

from kmhe.pipeline.scaffold import FILES
from kmhe.storage.model_file import read_model
from manual.tutorials import Reader, read_page

ROOT = Path(__file__).parents[2]
STAGES = ["check", "data", "train", "build-koopman", "build-linear", "build-wolff", "choose", "evaluate", "register"]


class Checkout:
    def __init__(self, folder):
        self.folder, self.stages = folder, []
        foreign = ("MLFLOW_", "GIT_")
        self.environment = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
        self.environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment["DVC_SITE_CACHE_DIR"] = str(folder.parent / "site")

    @contextmanager
    def tutorial(self, start, end):
        """Follows those steps of it, and gives their output."""
        with Reader(self.folder, self.environment) as reader:
            reader.follow(read_page("tutorials/pipeline.md", start, end))
            yield reader.output

    def run(self, *command):
        done = subprocess.run(command, cwd=self.folder, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        self.stages = re.findall(r"Running stage '([\w-]+)'", done.stdout)
        return done.stdout

    def read(self, name):
        return json.loads((self.folder / name).read_text())

    @property
    def mlflow(self):
        """On a snapshot, since MLflow would keep its connection to a database that a test has deleted."""
        snapshot = shutil.copy(self.folder / "mlflow.db", self.folder.parent / f"{uuid4().hex}.db")
        return MlflowClient(f"sqlite:///{snapshot}", f"sqlite:///{snapshot}")

    def runs(self, query=""):
        return self.mlflow.search_runs([self.mlflow.get_experiment_by_name("kmhe").experiment_id], query)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dvc") / "kmhe"
    shutil.copytree(ROOT / "src", folder / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in (*FILES, "dvc.lock", "data/tables/.gitkeep"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    shrink(folder / "params.yaml")
    checkout = Checkout(folder)
    checkout.run("git", "init")
    for key, value in {"user.name": "a", "user.email": "a@example.com", "commit.gpgsign": "false"}.items():
        checkout.run("git", "config", key, value)
    with checkout.tutorial("1.", "3.") as output:
        assert sorted(re.findall(r"Running stage '([\w-]+)'", output)) == sorted(STAGES)
    checkout.run("git", "add", ".")
    checkout.run("git", "commit", "-m", "Start")
    return checkout


def test_from_nothing_to_a_champion(checkout):
    metrics = checkout.read("reports/metrics.json")
    assert 0 < metrics["linear"]["dry"]["armse"] < 0.5 and 0 < metrics["wolff"]["dry"]["armse"] < 1
    assert (checkout.folder / "reports/plots/dry.png").stat().st_size > 10_000
    results = checkout.run("python", "-m", "kmhe.pipeline", "results")
    assert f"{metrics['koopman']['dry']['armse']:.4f}" in results and "µs" in results
    assert all(run in results for run in checkout.read("data/evaluated.json").values())

    assert checkout.mlflow.get_model_version_by_alias("kmhe", "champion")
    training = checkout.mlflow.get_run(checkout.mlflow.get_model_version("kmhe", "1").tags["training_run"])
    assert len(checkout.mlflow.get_metric_history(training.info.run_id, "validation_loss")) == 2
    assert training.data.metrics["test_loss"] > 0 and training.data.params["epochs"] == "2"
    assert training.data.tags["data_offline"] in (checkout.folder / "dvc.lock").read_text()


def test_the_tutorial_opens_mlflow_on_the_comparison(checkout):
    with checkout.tutorial("3.", "4.") as output:
        address, query = re.search(r"(http://\S+)/#/compare-runs\?(\S+)", output).groups()
        ids = json.loads(parse_qs(query)["runs"][0])
        with httpx.Client(base_url=address, trust_env=False, timeout=60) as web:
            runs = [web.get("/api/2.0/mlflow/runs/get", params={"run_id": each}).json()["run"] for each in ids]
    shown = {run["info"]["run_name"]: {each["key"]: each["value"] for each in run["data"]["metrics"]} for run in runs}
    for method in ("koopman", "linear", "wolff"):
        assert shown[f"evaluate {method}"]["dry/armse"] == checkout.read("reports/metrics.json")[method]["dry"]["armse"]


def test_dvc_is_at_rest_and_shows_a_handful_of_metrics(checkout):
    assert json.loads(checkout.run("dvc", "status", "--json")) == {}
    (checkout.folder / "data/models/linear.kmhe").unlink()
    checkout.run("dvc", "checkout")
    assert read_model(checkout.folder / "data/models/linear.kmhe").details.method == "linear"
    shown = checkout.run("dvc", "metrics", "show")
    assert "koopman.dry.armse" in shown and max(map(len, shown.splitlines())) < 120


def test_an_emptied_store_is_filled_and_equal_runs_change_nothing_in_git(checkout):
    shutil.rmtree(checkout.folder / "mlruns")
    (checkout.folder / "mlflow.db").unlink()
    checkout.run("dvc", "repro", "--force", "--single-item", "train")
    checkout.run("dvc", "repro")
    assert checkout.stages == ["evaluate", "register"] and checkout.run("git", "status", "--porcelain") == ""
    checkout.run("python", "-m", "kmhe", "inspect", "models:/kmhe@champion")


def test_an_experiment_logs_to_the_project_registers_nothing_and_can_be_compared_and_applied(checkout):
    def versions():
        return len(checkout.mlflow.search_model_versions())

    before, old = versions(), checkout.read("reports/metrics.json")
    # A harmless setting. With a bad one, koopman gives way to the linear model on one CPU and not on another.
    with checkout.tutorial("4.", "Next") as output:
        assert "[longer]" in output
    logged = checkout.runs("tags.dvc_experiment = 'longer' and params.horizon = '3' and tags.method = 'koopman'")
    assert len(logged) == 1 and versions() == before
    files = [file.path for file in checkout.mlflow.list_artifacts(logged[0].info.run_id)]
    assert files == ["dry.png", "report-dry.html"]

    plots = json.loads(checkout.run("dvc", "plots", "diff", "HEAD", "longer", "--json"))
    assert not plots.get("errors")
    for name, field in (("errors", "error"), ("trajectories", "estimate")):
        points = plots["data"][f"reports/curves/{name}.json"][0]["content"]["data"]["values"]
        first, second = ([point[field] for point in points if point["rev"] == rev] for rev in ("HEAD", "longer"))
        assert len(first) == len(second) >= 60 and first != second

    checkout.run("dvc", "exp", "apply", "longer")
    new = checkout.read("reports/metrics.json")["koopman"]["dry"]["armse"]
    assert old["koopman"]["dry"]["armse"] != new == logged[0].data.metrics["dry/armse"]
    checkout.run("python", "-m", "kmhe.pipeline", "check")  # as `make run` does
    assert not list((checkout.folder / "mlruns/receipts").iterdir())


def test_an_experiment_runs_the_code_of_its_copy(checkout):
    with (checkout.folder / "src/kmhe/pipeline/check_stage.py").open("a") as source:
        source.write("print('running', __file__)\n")
    assert re.search(r"running \S+/\.dvc/tmp/exps/", checkout.run("dvc", "exp", "run", "--temp", "check"))
