"""Every method takes the same route through `fit`, the stages, MLflow and the campaigns, and so does a new one."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tank
from released.program import cli, error, module
from systems import ROLES, nonlinear_run, table

import kmhe
from kmhe.campaigns.cells import run_cell
from kmhe.campaigns.plans import estimation_campaign
from kmhe.fitting import methods
from kmhe.model import parts_of
from kmhe.pipeline.params import load_params
from kmhe.pipeline.retraining import make_candidate
from kmhe.tracking.store import connect

NEW = "random_features"
NETWORK = {"epochs": 7, "batch_size": 48, "learning_rate": 0.012, "updates_per_epoch": 40}
NETWORK |= {"latent_size": 6, "hidden_size": 32, "scheduling_size": 16}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith(("MLFLOW_TRACKING_", "MLFLOW_REGISTRY_"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def new_method(tmp_path, monkeypatch):
    """As if the one file had been put into src/kmhe/fitting/methods."""
    (folder := tmp_path / "methods").mkdir()
    shutil.copy(Path(__file__).with_name(f"{NEW}.py"), folder)
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(folder)])
    yield
    sys.modules.pop(f"{methods.__name__}.{NEW}", None)


@pytest.fixture
def trainings(monkeypatch):
    """The modules that Lightning has been asked to fit."""
    import lightning

    fitted, fit = [], lightning.Trainer.fit

    def counting(trainer, network, *arguments, **options):
        fitted.append(network)
        return fit(trainer, network, *arguments, **options)

    monkeypatch.setattr(lightning.Trainer, "fit", counting)
    return fitted


def project(frame, roles, **sections):
    frame.to_csv("plant.csv", index=False)
    data = {"source": "tables", "tables": {"path": "plant.csv", **roles}}
    Path("params.yaml").write_text(json.dumps({"data": data, **sections}))
    stages("data")


def stages(*lines):
    for line in lines:
        module("kmhe.pipeline", *line.split()).ok()


def runs():
    client = connect()
    found = client.search_runs([client.get_experiment_by_name("kmhe").experiment_id])
    return {run.info.run_name: run for run in found}


def cell_errors():
    return {cell.name: run_cell(cell).armse.mean() for cell in estimation_campaign(load_params()).cells}


@pytest.mark.usefixtures("new_method")
def test_a_new_method_is_one_module():
    history, today = tank.record(600, 0), tank.record(100, 1)
    kmhe.fit(history, **tank.ROLES, method=NEW).save("fitted.kmhe")
    model = kmhe.load("fitted.kmhe")
    assert (parts_of(model).details.method, parts_of(model).layout.z) == (NEW, 2 + 4)
    assert error(model.estimate(today), today) < 0.2
    assert NEW in cli("fit", "--help").ok() and NEW in cli("inspect", "fitted.kmhe").ok()

    campaigns = {"methods": [NEW], "estimation": {"horizons": [1, 3]}}
    project(history, tank.ROLES, train={NEW: {"count": 7}}, build={NEW: {"horizon": 2}}, campaigns=campaigns)
    stages(f"train {NEW}", f"build {NEW}", f"evaluate {NEW}", f"register {NEW}")
    champion = parts_of(kmhe.load("models:/kmhe@champion"))
    assert (champion.details.method, champion.layout.z, champion.problem.horizon) == (NEW, 2 + 7, 2)
    training = runs()[f"train {NEW}"]
    assert training.data.params == {"count": "7"} and champion.details.provenance.mlflow_run == training.info.run_id
    assert runs()[f"evaluate {NEW}"].data.metrics["test/armse"] < 0.2

    errors = cell_errors()
    assert list(errors) == [f"{NEW} N=1", f"{NEW} N=3"] and max(errors.values()) < 0.2


def test_the_docs_show_that_module():
    shown = (Path(__file__).parents[2] / "docs/development/architecture.md").read_text(encoding="utf-8")
    source = Path(__file__).with_name(f"{NEW}.py").read_text(encoding="utf-8")
    assert source[source.index("@dataclass") :] in shown


def test_the_registered_model_holds_the_one_network_that_mlflow_saw_trained(trainings):
    campaigns = {"methods": ["memory", "blend", "koopman", "linear"], "estimation": {"horizons": [2]}}
    sections = {"train": {"koopman": NETWORK}, "build": {"linear": {"horizons": [2]}}, "campaigns": campaigns}
    project(table(nonlinear_run(1200, 0)[0]), ROLES, **sections)
    stages("train koopman", "build koopman", "build linear", "choose", "register chosen")

    champion, logged = parts_of(kmhe.load("models:/kmhe@champion")), runs()
    tags = connect().get_model_version_by_alias("kmhe", "champion").tags
    network = parts_of(kmhe.load("data/models/koopman.kmhe")).lift.scheduler.weights
    assert champion.details.method in ("blend", "koopman")
    assert np.array_equal(champion.lift.scheduler.weights[-len(network) :], network)
    assert tags["training_run"] == logged["train koopman"].info.run_id
    assert tags["selection_run"] == logged["choose"].info.run_id
    for name in ("memory", "koopman", "blend"):
        assert logged["choose"].data.metrics[f"held_out/{name}"] == champion.details.tried[name]

    stages("build memory", "build blend", "evaluate chosen memory blend linear", "register blend")
    scores = {name: run.data.metrics.get("test/armse") for name, run in runs().items()}
    assert all(scores[f"evaluate {name}"] < 0.6 * scores["evaluate linear"] for name in ("chosen", "memory", "blend"))
    assert parts_of(kmhe.load("data/models/blend.kmhe")).details.method == "blend"
    errors = cell_errors()
    assert all(errors[f"{name} N=2"] < 0.6 * errors["linear N=2"] for name in ("memory", "blend", "koopman"))
    assert len(trainings) == 1


def test_a_network_of_other_records_is_not_used(trainings):
    tiny = {"train": {"koopman": NETWORK | {"epochs": 1, "updates_per_epoch": 5}}}
    project(tank.record(500, 0), tank.ROLES, **tiny)
    assert "train koopman" in module("kmhe.pipeline", "build", "blend").err
    stages("train koopman", "build koopman")
    project(tank.record(520, 1), tank.ROLES, **tiny)
    assert "another offline record" in module("kmhe.pipeline", "build", "koopman").err
    done = module("kmhe.pipeline", "choose")
    assert done.status == 0 and "holds no network that was trained on these records" in done.err
    assert "koopman" not in parts_of(kmhe.load("data/models/chosen.kmhe")).details.tried and len(trainings) == 1


def test_retraining_tracks_its_one_network_and_its_choice_even_on_a_short_table(trainings):
    project(tank.record(40, 0), tank.ROLES, train={"koopman": {"epochs": 1, "updates_per_epoch": 2}})
    assert parts_of(kmhe.load(make_candidate(load_params()))).details.method in ("memory", "linear")
    assert {"train koopman", "choose"} <= set(runs()) and len(trainings) == 1


@pytest.mark.parametrize("stage", ["train", "build", "evaluate", "register"])
def test_a_stage_names_a_misspelt_method(stage):
    Path("params.yaml").write_text("version: 1")
    done = module("kmhe.pipeline", stage, "lineer")
    assert done.status == 1 and "There is no method 'lineer'. Choose one of blend, koopman, linear" in done.err
