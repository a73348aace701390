"""What release 0.2.0 wrote, and what a program written for it relies on. A later release cannot make the archive again.

It holds a model of each method, pickled estimators, a state file with lab results pending, and a project of `kmhe init`
with a champion and the files of the flow `live`. `expected/` has what 0.2.0 made of them, and its calls and flags.
"""

import inspect
import json
import pickle
import shutil
import tarfile
import zipfile
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released.program import HERE, STATES, STDS, cli, module, python
from ruamel.yaml import YAML

import kmhe

METHODS = ["blend", "koopman", "linear", "memory", "paper", "wolff"]
SENSORS = ["DO", "pH", "ORP", "cond", "turb"]
LABS = ("--labs", "lab.csv", "--lab-delay", "6h")
CHAMPION = "models:/kmhe@champion"
STORED_NAMES = {
    "kmhe.errors": ["KmheError", "notes_hidden"],
    "kmhe.estimation.model_file": ["read_model"],
    "kmhe.flows.command": ["main"],
    "kmhe.live.requests": ["answer"],
    "kmhe.model": ["Model", "parts_of"],
    "kmhe.storage.model_file": ["read_model"],
}
DEPLOYED = {"campaigns": ["estimation", "sensitivity"], "operations": ["retrain", "live"]}


@pytest.fixture(autouse=True)
def archive(empty_folder, tmp_path):
    with tarfile.open(HERE / "0.2.0.tar.xz") as members:
        members.extractall(filter="data")
    return tmp_path


@pytest.fixture
def project(archive, monkeypatch):
    monkeypatch.chdir(archive / "project")
    return archive


@pytest.fixture
def surface():
    return json.loads(Path("expected/surface.json").read_text())


def assert_as_released(estimates, path):
    released = pd.read_csv(path)
    np.testing.assert_allclose(estimates[STATES], released[STATES], rtol=2e-5)
    np.testing.assert_allclose(estimates[STDS], released[STDS], rtol=1e-3)
    assert list(estimates["status"]) == list(released["status"])


def members(path):
    with zipfile.ZipFile(path) as stored:
        return {name: stored.read(name) for name in stored.namelist()}


@pytest.mark.parametrize("method", METHODS)
def test_a_model_estimates_as_it_did(method):
    model = kmhe.load(f"models/{method}.kmhe")
    assert_as_released(model.estimate("today.csv"), f"expected/{method}.csv")
    corrected = model.estimate("today.csv", [10.5, 20], labs="lab.csv", lab_delay="6h")
    assert_as_released(corrected, f"expected/{method}-labs.csv")
    assert method in cli("inspect", f"models/{method}.kmhe").ok()


@pytest.mark.parametrize("method", METHODS)
def test_a_model_keeps_its_stored_keys_and_its_fingerprint(method):
    kmhe.load(f"models/{method}.kmhe").save("copy.kmhe")
    assert members("copy.kmhe") == members(f"models/{method}.kmhe")

    cli("estimate", "copy.kmhe", "resume/in.csv", "--resume", "new.state", "--out", "new.csv").ok()
    fingerprint = json.loads(members("new.state")["header.json"])["model"]
    assert fingerprint == json.loads(Path("expected/fingerprints.json").read_text())[method]


def test_a_state_with_lab_results_pending_goes_on():
    shutil.copy("today.csv", "resume/in.csv")
    resume = ("--resume", "resume/state", "--out", "resume/out.csv")
    cli("estimate", "models/blend.kmhe", "resume/in.csv", *LABS, *resume).ok()
    assert_as_released(pd.read_csv("resume/out.csv"), "expected/resumed.csv")


def test_a_new_state_has_the_stored_keys():
    def keys(path):
        contents = members(path)
        header = json.loads(contents["header.json"])
        inner = {f"{key}.{name}" for key, part in header.items() if isinstance(part, dict) for name in part}
        return {*contents, *header, *inner}

    cli("estimate", "models/blend.kmhe", "resume/in.csv", *LABS, "--resume", "new.state", "--out", "new.csv").ok()
    assert keys("resume/state") <= keys("new.state")


@pytest.mark.parametrize("method", ["blend", "linear", "paper"])
def test_a_pickled_estimator_goes_on(method):
    estimator = pickle.loads(Path(f"pickles/{method}.pickle").read_bytes())
    today = pd.read_csv("today.csv")
    results = [estimator.step(today.loc[k, SENSORS].to_dict(), [today.loc[k - 1, "air"]]) for k in range(20, 45)]
    released = pd.read_csv(f"expected/{method}-pickle.csv").to_numpy()
    np.testing.assert_allclose([result.x for result in results], released[:, :2], rtol=2e-5)
    np.testing.assert_allclose([result.std for result in results], released[:, 2:], rtol=1e-3)


def test_a_pickle_opens_in_a_program_that_has_imported_nothing():
    python("-c", "import pickle; pickle.load(open('pickles/blend.pickle', 'rb')).step([5, 7, 9, 12, 8])").ok()


def test_the_calls_take_what_they_took(surface):
    for name, released in surface["calls"].items():
        signature = inspect.signature(reduce(getattr, name.split("."), kmhe))
        now = [[each.name, each.kind.name, repr(each.default)] for each in signature.parameters.values()]
        by_position = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
        assert now[: len(by_position)] == by_position, name
        assert all(parameter in now for parameter in released), name


def test_estimate_takes_every_reading_option():
    table = pd.read_csv("today.csv").assign(site="A", run=1)
    options = {"time": "time", "missing": [-200], "where": {"site": "A"}, "batch": "run", "zone": "UTC", "long": ()}
    options |= {"good": (), "on_change": (), "lab_time": "time", "lab_values": "real", "composite": None}
    model = kmhe.load("models/linear.kmhe")
    assert_as_released(model.estimate(table, **options), "expected/linear.csv")
    assert_as_released(model.estimate("today.csv", **dict.fromkeys(options)), "expected/linear.csv")
    with pytest.raises((kmhe.KmheError, TypeError), match="zome"):
        model.estimate(table, zome="UTC")


def test_the_commands_have_their_flags(surface):
    for command, flags in surface["flags"].items():
        words = cli(command, "--help").ok().replace(",", " ").split()
        assert set(flags) <= set(words), command


def test_every_key_of_params_yaml_is_taken(surface):
    Path("params.yaml").write_text(json.dumps(surface["params"]))
    module("kmhe.pipeline", "check").ok()


def test_the_names_that_others_have_stored():
    for path, names in STORED_NAMES.items():
        assert all(callable(getattr(import_module(path), name)) for name in names)


def test_the_flows_that_deployments_name(project):
    entrypoints = {name: f"kmhe.flows.{path}.{name}" for path, names in DEPLOYED.items() for name in names}
    program = f"""
import kmhe.flows
from prefect.flows import load_flow_from_entrypoint
for name, entrypoint in {entrypoints}.items():
    flow = load_flow_from_entrypoint(entrypoint)
    assert flow.name == name and "params" in flow.parameters.properties
"""
    python("-c", program).ok()


def test_the_champion_is_served_by_its_stored_code_on_this_kmhe(project):
    assert_as_released(kmhe.load(CHAMPION).estimate(project / "today.csv"), project / "expected/champion.csv")
    program = f"""
import kmhe, mlflow.pyfunc, pandas as pd
kmhe.load("{CHAMPION}")
mlflow.pyfunc.load_model("{CHAMPION}").predict(pd.read_csv("../today.csv")).to_csv("out.csv", index=False)
"""
    python("-c", program).ok()
    assert_as_released(pd.read_csv("out.csv"), project / "expected/champion.csv")


def test_the_projects_flow_goes_on_from_its_state_and_its_watch_file(project, monkeypatch):
    def memory():
        return json.loads(members("data/live/estimator.state.watch")["header.json"])["memory"]

    monkeypatch.setenv("PREFECT_PROFILES_PATH", str(project / "profiles.toml"))
    before = memory()
    shutil.copy(project / "today.csv", "live/today.csv")
    assert "Alarm" in python("-m", "flows", "live").err
    assert_as_released(pd.read_csv("data/live/estimates.csv"), project / "expected/live.csv")
    after = memory()
    assert after.keys() >= before.keys() and after["rows"] > before["rows"]
    assert after["alarms"] == before["alarms"] == ["NH4"] and after["raised_at"] == before["raised_at"]


def test_the_projects_stages_run(project):
    for stage in YAML(typ="safe").load(Path("dvc.yaml"))["stages"].values():
        program, flag, *words = stage["cmd"].split()
        assert (program, flag) == ("python", "-m")
        module(*words).ok()
        outputs = [out if isinstance(out, str) else next(iter(out)) for out in stage["outs"]]
        assert all(Path(out).exists() for out in outputs)
    assert kmhe.load(CHAMPION).states == tuple(STATES)
