"""`kmhe init`. tests/test_install.py runs such a project."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank
from ruamel.yaml import YAML

from kmhe.cli import main
from kmhe.pipeline.data_stage import make_data
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import load_params
from kmhe.pipeline.record_file import read_history
from kmhe.pipeline.scaffold import FILES
from kmhe.records.record import join_episodes

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_wheel_holds_every_file_of_a_project():
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert wheel["force-include"] == {name: f"kmhe/template/{name}" for name in FILES}


def test_the_simulated_project_is_this_one_without_its_source():
    assert main(["init", "plant"]) == 0 and Path("plant/.git").is_dir()
    for flow_file in (ROOT / "flows").glob("*.py"):
        assert Path("plant/flows", flow_file.name).read_text() == flow_file.read_text()
    params = load_params("plant/params.yaml")
    own = load_params(ROOT / "params.yaml")
    ours, theirs = (YAML(typ="safe").load(folder / "dvc.yaml") for folder in (ROOT, Path("plant")))
    assert params.model_copy(update={"campaigns": own.campaigns, "name": own.name}) == own and params.name == "plant"
    check = theirs["stages"].pop("check")
    assert check["always_changed"] and "deps" not in check and ours["stages"].pop("check") and ours == theirs


def test_any_column_name_reaches_params_yaml_and_no_git_is_needed(monkeypatch):
    names = {"NH4": 'NH₄: "a" #1 \\1', "NO3": "no", "DO": "1e3"}
    tank.record(50).rename(columns=names).to_parquet("tank.parquet")
    monkeypatch.setattr(shutil, "which", lambda _: None)
    assert main(["init", ".", "tank.parquet", "--sensors", "1e3", "--states", "N*,no", "--missing", "-200"]) == 0
    data = load_params().data
    network = load_params().train.koopman
    assert (network.latent_size, network.patience, network.cold_starts) == (12, 3, 0.05)
    assert (data.source, data.tables.sensors, data.tables.missing) == ("tables", ("1e3",), ("-200",))
    assert set(data.tables.states) == {names["NH4"], "no"} and "no_scm" in Path(".dvc/config.local").read_text()
    assert Path("data/tables/tank.parquet").read_bytes() == Path("tank.parquet").read_bytes()


def test_a_project_for_tables_has_its_name_a_readme_and_nothing_of_the_simulator():
    tank.record(50).to_csv("tank.csv", index=False)
    assert main(["init", "Line 2 (east)", "tank.csv", "--sensors", "DO", "--states", "NH4", "--bounds", "NH4=0:"]) == 0
    path = Path("Line 2 (east)/params.yaml")
    written = YAML(typ="safe").load(path)
    assert list(written["data"]) == ["source", "tables"] and not re.search(
        "simulat|influent|sensitiv", path.read_text()
    )
    params = load_params(path)
    own = load_params(ROOT / "params.yaml")
    assert (params.name, params.build.bounds) == ("Line-2-east", {"NH4": (0, None)})
    assert (params.build.koopman, params.schedules, params.live) == (own.build.koopman, own.schedules, own.live)
    assert "models:/Line-2-east@champion" in path.with_name("README.md").read_text()


def test_a_readme_that_is_there_stays_and_a_name_can_be_given():
    Path("README.md").write_text("mine")
    assert main(["init", ".", "--name", "007"]) == 0
    assert Path("README.md").read_text() == "mine" and load_params().name == "007"


def test_the_reading_options_reach_the_records(monkeypatch):
    frame = tank.record(400)
    pd.concat([frame.assign(site="outlet"), frame.assign(site="inlet", NH4=-1.0)]).to_csv("tank.csv", index=False)
    options = [
        "--where",
        "site=outlet",
        "--period",
        "30min",
        "--exclude",
        "2024-05-17T00:00..",
        "--composite",
        "NO3=2h",
    ]
    assert main(["init", "plant", "tank.csv", "--sensors", "DO", "--states", "NH4,NO3", *options]) == 0
    monkeypatch.chdir("plant")
    make_data(load_params(), Folders())
    record = read_history(Folders())
    states = join_episodes(record.episodes).states
    assert record.period.length == 1800 and record.composite_rows == (1, 4) and record.reading.where["site"] == "outlet"
    assert 115 < len(states) < 130 and np.nanmin(states) > 0  # 85% of three days


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("used", "params.yaml: is there already"),
        ("tank.csv", "tank.csv: is there already"),
        ("new --name a/b", "cannot name a project"),
        ("new tank.csv", "name their columns"),
        ("new --sensors DO --states NH4", "give its tables"),
        ("new tank.csv --sensors DO --states NH5", "NH5"),
    ],
)
def test_a_mistake_writes_nothing(words, message, capsys):
    tank.record(50).to_csv("tank.csv", index=False)
    Path("used").mkdir()
    Path("used/params.yaml").write_text("mine")
    assert main(["init", *words.split()]) == 1 and message in capsys.readouterr().err
    assert sorted(map(str, Path().rglob("*"))) == ["tank.csv", "used", "used/params.yaml"]
