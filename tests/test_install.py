"""kmhe as its users install it: first with its base dependencies and nothing else, then with the pipeline's."""

import json
import os
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import project_flows
import pytest
import tank
from tiny import shrink

import kmhe
from kmhe.sources import package_digest

ROOT = Path(__file__).parents[1]


def test_the_public_names():
    assert sorted(kmhe.__all__) == ["Estimator", "KmheError", "Model", "Result", "fit", "load"]
    assert all(getattr(kmhe, name).__name__ == name for name in kmhe.__all__)


class Install:
    """A virtual environment, and a folder to work in."""

    def __init__(self, folder):
        self.folder = folder
        self.python = folder / "env/bin/python"
        self.cli = folder / "env/bin/kmhe"
        foreign = ("PYTHONPATH", "MLFLOW_TRACKING_", "PREFECT_", "DASK_", "GIT_")
        self.environment = {key: value for key, value in os.environ.items() if not key.startswith(foreign)}
        self.environment["PATH"] = f"{self.python.parent}{os.pathsep}{os.environ['PATH']}"
        self.environment["DVC_SITE_CACHE_DIR"] = str(folder / "site")
        self.environment["PREFECT_PROFILES_PATH"] = str(folder / "profiles.toml")
        self.run(sys.executable, "-m", "venv", "env")

    def run(self, *command, code=0, within="."):
        done = subprocess.run(command, cwd=self.folder / within, env=self.environment, capture_output=True, text=True)
        assert done.returncode == code and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done.stdout if code == 0 else done.stderr

    def lend_packages(self):
        """Those that the tests run with, since installing them again would take minutes."""
        self.run("pip", "uninstall", "--yes", "setuptools")  # the one that came with Python would hide a newer one
        folders = [path for path in sys.path if path.endswith("site-packages")]
        (next(self.folder.glob("env/lib/*/site-packages")) / "lent.pth").write_text("\n".join(folders))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    install = Install(tmp_path_factory.mktemp("wheel"))
    install.run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", install.folder, ROOT)
    wheel = next(install.folder.glob("*.whl"))
    assert "kmhe/py.typed" in zipfile.ZipFile(wheel).namelist()
    install.run("pip", "install", "--quiet", "--no-compile", "--constraint", ROOT / "requirements.lock", wheel)
    wheel.unlink()
    return install


def test_the_wheel_works_outside_the_checkout(installed):
    run = installed.run
    cli = installed.cli
    packages = {package["name"].lower() for package in json.loads(run("pip", "list", "--format=json"))}
    assert not packages & {"torch", "mlflow", "prefect", "dvc", "cvxpy"}

    assert kmhe.__version__ in run(cli, "--version")
    digest = run("python", "-c", "from kmhe.sources import package_digest; print(package_digest())")
    assert digest.strip() == package_digest()  # so a worker with the wheel can serve a checkout
    run(cli, "simulate", "--steps", "1500", "--out", "plant.csv")
    fit = (cli, "fit", "plant.csv", "--inputs", "Q_*", "--sensors", "NH4_*,BOD_*", "--states", "X_S_1,S_ND_3")
    assert "kmhe[train]" in run(*fit, "--horizon", "2", "--out", "plant.kmhe")
    assert "kmhe[train]" in run(*fit, "--method", "koopman", "--out", "other.kmhe", code=1)
    assert len(run(cli, "estimate", "plant.kmhe", "plant.csv", "--out", "-").splitlines()) == 1501
    assert json.loads(run(cli, "evaluate", "plant.kmhe", "plant.csv", "--json"))["armse"] < 0.5
    assert "kmhe[tracking]" in run(cli, "inspect", "models:/kmhe@champion", code=1)

    assert "kmhe[connect]" in run(cli, "demo", code=1)
    run("pip", "install", "--quiet", "--no-compile", "--constraint", ROOT / "requirements.lock", "kmhe[connect]")
    packages = {package["name"].lower() for package in json.loads(run("pip", "list", "--format=json"))}
    assert not packages & {"torch", "mlflow", "prefect"}
    run("python", "-c", "import kmhe.connect.demo, kmhe.connect.mqtt.client, kmhe.connect.opcua.client")
    assert "status.json" in run("python", "-c", "from kmhe.report.live_page import live_page; print(live_page())")


def test_a_project_of_the_users_own_runs_from_the_wheel(installed):
    frame = tank.record(500).rename(columns={"NH4": "NH4 [mg/l]"})
    frame.loc[frame.index % 3 > 0, "NO3"] = None
    frame.to_csv(installed.folder / "tank.csv", index=False, sep=";", decimal=",")
    roles = ("--inputs", "air", "--sensors", "DO,pH", "--states", "N*")
    advice = installed.run(installed.cli, "init", "my plant", "tank.csv", *roles)
    (hint,) = (shlex.split(line) for line in advice.splitlines() if "pip install" in line)
    installed.lend_packages()
    assert "Requirement already satisfied: prefect" in installed.run(*hint, "--dry-run", "--no-index")

    project = installed.folder / "my plant"
    shrink(project / "params.yaml", {"live.table": "../tank.csv"})

    def run(*words):
        return installed.run("python", "-m", *words, within=project)

    run("dvc", "repro")
    errors = json.loads((project / "reports/state_errors.json").read_text())
    assert errors["chosen"]["test"]["NH4 [mg/l]"] < 0.1 and errors["koopman"]["test"]["NO3"] < 1
    assert kmhe.load(project / "data/models/chosen.kmhe").states == ("NH4 [mg/l]", "NO3")
    run("flows", "campaigns")
    cells = json.loads((project / "reports/campaigns/estimation.json").read_text())["cells"]
    assert [cell["method"] for cell in cells] == ["koopman", "linear", "wolff"]
    project_flows.write_as_of_0_2_0(project)  # which runs the flows in the wheel
    run("flows", "live")
    estimates = pd.read_csv(project / "data/live/estimates.csv", sep=None, engine="python")
    assert len(estimates) == 500

    # Neither an upgrade nor the loss of the database changes a file of the project.
    with next(installed.folder.glob("env/lib/*/site-packages/kmhe/tracking/served.py")).open("a") as source:
        source.write("# a fix\n")
    assert re.findall(r"Running stage '(\w+)'", run("dvc", "repro")) == ["check", "register"]
    (project / "mlflow.db").unlink()
    assert re.findall(r"Running stage '(\w+)'", run("dvc", "repro")) == ["check", "evaluate", "register"]
    run("kmhe", "inspect", "models:/my-plant@champion")
