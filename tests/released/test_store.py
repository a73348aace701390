"""A project whose champion was registered by 0.1.0. The archive cannot be made again by a later release.

It holds mlflow.db and mlruns/ as `python -m kmhe.pipeline register linear` left them, with the project's folder
renamed to /plant, and today.csv with the estimates that 0.1.0 gave for it.
"""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released.program import HERE, STATES, STDS, cli, module, python

import kmhe

CHAMPION = "models:/kmhe@champion"
PREDICT = f"""
import mlflow.pyfunc, pandas as pd
mlflow.pyfunc.load_model("{CHAMPION}").predict(pd.read_csv("today.csv")).to_csv("out.csv", index=False)
"""


@pytest.fixture(autouse=True)
def store(empty_folder):
    with tarfile.open(HERE / "store.tar.xz") as archive:
        archive.extractall(filter="data")


def assert_as_released(estimates):
    released = pd.read_csv("estimates.csv")
    np.testing.assert_allclose(estimates[STATES + STDS], released[STATES + STDS], rtol=1e-5)
    assert list(estimates["status"]) == list(released["status"])


def estimated_by(source):
    return kmhe.load(source).estimate(pd.read_csv("today.csv"))


def test_the_champion_estimates_as_it_did():
    assert_as_released(estimated_by(CHAMPION))
    assert_as_released(estimated_by("models:/kmhe/1"))
    cli("estimate", CHAMPION, "today.csv", "--out", "out.csv").ok()
    assert_as_released(pd.read_csv("out.csv"))


def test_mlflow_runs_the_stored_source(monkeypatch):
    monkeypatch.setenv("NUMBA_OPT", "0")  # the stored kernel has no cache, and is slow to compile
    cli("inspect", CHAMPION).ok()  # mends the paths of a moved project
    source = python("-c", f"{PREDICT}import kmhe; print(kmhe.__file__)").ok().splitlines()[-1]
    assert Path(source).parts[-3:] == ("code", "kmhe", "__init__.py")
    assert_as_released(pd.read_csv("out.csv"))


def test_mlflow_loads_it_in_a_program_that_has_imported_kmhe():
    # The stored served.py then finds the installed kmhe, not the one stored beside it.
    python("-c", f"import kmhe; kmhe.load('{CHAMPION}'){PREDICT}").ok()
    assert_as_released(pd.read_csv("out.csv"))


def test_a_newer_model_joins_it_and_is_rolled_back(model):
    shutil.copy(HERE / "params.yaml", "params.yaml")
    Path("data/models").mkdir(parents=True)
    model.save("data/models/linear.kmhe")
    module("kmhe.pipeline", "register", "linear").ok()
    assert_as_released(estimated_by(CHAMPION))

    module("flows", "rollback", "2").ok()
    pd.testing.assert_frame_equal(estimated_by(CHAMPION), estimated_by("data/models/linear.kmhe"))
    python("-m", "flows", "rollback", "1").ok()
    assert_as_released(estimated_by(CHAMPION))


def test_the_same_model_makes_no_new_version():
    shutil.copy(HERE / "params.yaml", "params.yaml")
    Path("data/models").mkdir(parents=True)
    kmhe.load(CHAMPION).save("data/models/linear.kmhe")
    module("kmhe.pipeline", "register", "linear").ok()
    with pytest.raises(kmhe.KmheError):
        kmhe.load("models:/kmhe/2")
