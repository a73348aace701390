"""The wheel, in an environment that holds its base dependencies and nothing else."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import kmhe

ROOT = Path(__file__).parents[1]


def test_the_public_names():
    assert sorted(kmhe.__all__) == ["Estimator", "KmheError", "Model", "Result", "fit", "load"]
    assert all(getattr(kmhe, name).__name__ == name for name in kmhe.__all__)


def test_the_wheel_works_outside_the_checkout(tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

    def run(*command, code=0):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == code and "Traceback" not in done.stderr, done.stdout + done.stderr
        return done.stdout if code == 0 else done.stderr

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    wheel, python, cli = next(tmp_path.glob("*.whl")), tmp_path / "env/bin/python", tmp_path / "env/bin/kmhe"
    assert "kmhe/py.typed" in zipfile.ZipFile(wheel).namelist()
    run(sys.executable, "-m", "venv", "env")
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", "--constraint", ROOT / "requirements.lock", wheel)
    installed = {package["name"].lower() for package in json.loads(run(python, "-m", "pip", "list", "--format=json"))}
    assert not installed & {"torch", "mlflow", "prefect", "dvc", "cvxpy"}

    assert kmhe.__version__ in run(cli, "--version")
    run(cli, "simulate", "--steps", "1500", "--out", "plant.csv")
    fit = (cli, "fit", "plant.csv", "--inputs", "Q_*", "--sensors", "NH4_*,BOD_*", "--states", "X_S_1,S_ND_3")
    assert "kmhe[train]" in run(*fit, "--horizon", "2", "--out", "plant.kmhe")
    assert "kmhe[train]" in run(*fit, "--method", "koopman", "--out", "other.kmhe", code=1)
    assert len(run(cli, "estimate", "plant.kmhe", "plant.csv", "--out", "-").splitlines()) == 1501
    assert json.loads(run(cli, "evaluate", "plant.kmhe", "plant.csv", "--json"))["armse"] < 0.5
    assert "kmhe[tracking]" in run(cli, "inspect", "models:/kmhe@champion", code=1)
