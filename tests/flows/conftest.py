"""A tiny project after `make run`, and a way to run `python -m flows` in it."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from kmhe.pipeline.build_stage import build_model
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import load_params
from kmhe.pipeline.register_stage import register
from kmhe.tracking.store import connect

ROOT = Path(__file__).parents[2]
SIZES = {"offline": 1500, "validation": 200, "test": 150, "hankel_training": 300, "hankel_estimation": 400}
TINY = {
    "data": {name: {"steps": steps, "seed": seed} for seed, (name, steps) in enumerate(SIZES.items())}
    | {"influent": "wet", "evaluation": {"influents": ["dry"], "trials": 2, "steps": 40}},
    "train": {
        "koopman": {"epochs": 1, "updates_per_epoch": 10, "latent_size": 4, "hidden_size": 16, "scheduling_size": 4},
        "paper": {"epochs": 1, "horizon": 2, "lifted_size": 64, "lifter_layers": [16], "scheduler_layers": [8]},
    },
    "build": {"linear": {"horizons": [1]}, "paper": {"horizon": 2}},
    "campaigns": {"workers": 1, "estimation": {"horizons": [1, 2, 3]}, "sensitivity": {"levels": [1e-4, 1e-2]}},
}


class Project:
    """The current folder. Every process started in it is marked, so that one left behind can be found."""

    def __init__(self, folder):
        self.folder = folder
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
        self.env = {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1", "KMHE_TEST_PROJECT": str(folder)}
        self.env["PREFECT_PROFILES_PATH"] = str(folder / "profiles.toml")
        self.env["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] = "0"

    def configure(self, **sections):
        merged = {name: TINY.get(name, {}) | sections.get(name, {}) for name in TINY | sections}
        Path("params.yaml").write_text(json.dumps(merged))
        return load_params()

    def start(self, *arguments, program=("-m", "flows"), **env):
        command = [sys.executable, *program, *arguments]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
        # Nothing reads the pipe until the end, and on a slow machine `serve` would fill one of the usual size.
        return subprocess.Popen(command, env=os.environ | self.env | env, pipesize=2**20, **options)

    def run(self, *arguments, status=0, **env):
        return self.finish(self.start(*arguments, **env), status)

    def finish(self, process, status=0):
        output = process.communicate(timeout=600)[0]
        assert process.returncode == status and "Traceback" not in output, output
        return output

    def until(self, condition, process=None):
        deadline = time.monotonic() + 600
        while not condition():
            assert process is None or process.poll() is None, process.communicate()[0]
            assert time.monotonic() < deadline
            time.sleep(0.05)

    def processes(self):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if Path(process.cwd()) == self.folder and process.environ().get("KMHE_TEST_PROJECT") == str(
                    self.folder
                ):
                    found.append(process)
        return found

    def kill_all(self):
        """All are stopped first, so that none can tidy up after another."""
        while found := self.processes():
            for act in (psutil.Process.suspend, psutil.Process.kill):
                for process in found:
                    with suppress(psutil.Error):
                        act(process)

    def runs(self, experiment):
        client = connect()
        found = client.get_experiment_by_name(experiment)
        return client.search_runs([found.experiment_id]) if found else []

    def cells(self, campaign):
        return json.loads(Path(f"reports/campaigns/{campaign}.json").read_text())["cells"]


def _enter(patch, folder):
    patch.chdir(folder)
    for name in [name for name in os.environ if name.startswith(("PREFECT_", "DASK_", "MLFLOW_TRACKING_"))]:
        patch.delenv(name)
    return Project(folder.resolve())


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    from kmhe.pipeline.train_stage import train

    with pytest.MonkeyPatch.context() as patch:
        project = _enter(patch, tmp_path_factory.mktemp("template"))
        params, folders = project.configure(), Folders()
        make_data(params, folders)
        train(params, folders, "koopman")
        for method in ("koopman", "linear"):
            build_model(params, folders, method)
        register(folders, "linear")
    return project.folder


@pytest.fixture
def empty_project(tmp_path, monkeypatch):
    project = _enter(monkeypatch, tmp_path)
    yield project
    project.kill_all()


@pytest.fixture
def project(template, tmp_path, monkeypatch):
    project = _enter(monkeypatch, shutil.copytree(template, tmp_path / "my plant"))
    yield project
    project.kill_all()
