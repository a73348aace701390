import json
import os
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest
import tank

import kmhe
from kmhe.campaigns import promotion
from kmhe.model import Model, parts_of
from kmhe.online.provenance import Provenance
from kmhe.pipeline.outputs import Folders, write_record
from kmhe.pipeline.register_stage import register
from kmhe.records.assembly import make_record
from kmhe.tracking import registry
from kmhe.tracking.registry import CHAMPION, champion_version, roll_back
from kmhe.tracking.store import connect, tracking_uri


def promote(model, held_out):
    return promotion.promote(parts_of(model), held_out)


def register_model(model):
    return registry.register_model(parts_of(model))


def biased(offset, **roles):
    """A model that learnt from a lab that reads too high."""
    frame = tank.record(600, 0)
    frame["NH4"] += offset
    return kmhe.fit(frame, **tank.ROLES | roles, method="linear", horizon=2)


@pytest.fixture
def held_out():
    frame = tank.record(200, 5)
    frame.loc[frame.index % 7 > 0, "NH4"] = np.nan
    write_record(Path("test.parquet"), make_record([frame], **tank.ROLES))
    return Path("test.parquet")


def alike(one, other):
    return one.estimate(tank.record(20)).equals(other.estimate(tank.record(20)))


def decision(version):
    return connect().get_model_version("kmhe", version).tags["decision"]


def test_the_first_model_is_champion_and_a_repeat_makes_no_version():
    def registered(model):
        model.save(Folders().model("linear"))
        register(Folders(), "linear")
        return json.loads(Path("data/registered.json").read_text())["version"]

    model = tank.model()
    same = Model(parts_of(model).with_details(provenance=Provenance(git_commit="another")))
    assert [registered(each) for each in (model, same, tank.model(1), model)] == ["1", "1", "2", "1"]
    assert champion_version() == "1"
    assert alike(kmhe.load("models:/kmhe/2"), tank.model(1))


def test_only_a_better_model_is_promoted_and_rollback_walks_back(held_out):
    worst, poor, good = biased(0.9), biased(0.3), biased(0, sensors=["pH", "DO"], states=["NO3", "NH4"])
    assert "as there was none" in promote(worst, held_out)
    assert promote(poor, held_out).startswith("Version 2 replaces version 1: ARMSE")
    assert promote(good, held_out) == decision("3") and champion_version() == "3"
    assert promote(poor, held_out).startswith("Version 2 does not replace version 3")
    assert "already" in promote(good, held_out) and champion_version() == "3"

    assert roll_back() == "2"
    assert "was rolled back" in promote(good, held_out) and champion_version() == "2"
    assert roll_back() == "1"
    with pytest.raises(kmhe.KmheError, match="replaced no other"):
        roll_back()
    with pytest.raises(kmhe.KmheError, match="models:/kmhe/9: is not in the registry"):
        roll_back("9")
    assert roll_back("3") == "3" and alike(kmhe.load(CHAMPION), good)


def test_models_of_different_states_are_not_compared(held_out):
    other = biased(0, states=["NO3"])
    with pytest.raises(kmhe.KmheError, match="other columns than the candidate"):
        promote(other, held_out)
    register_model(other)
    assert "make rollback VERSION=2" in promote(tank.model(), held_out) and champion_version() == "1"


@pytest.mark.parametrize(
    ("uri", "message"),
    [(CHAMPION, "not in the registry"), ("models:/o'x/one", "not in the registry"), ("models:/kmhe", "name an alias")],
)
def test_an_absent_model_is_explained(uri, message):
    with pytest.raises(kmhe.KmheError, match=message):
        kmhe.load(uri)


def test_loading_in_the_wrong_folder_creates_nothing(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    with pytest.raises(kmhe.KmheError, match="this folder has no mlflow.db"):
        kmhe.load(CHAMPION)
    assert not list(Path().iterdir())


def test_the_command_line_reads_the_champion_after_a_move_and_runs_none_of_its_code(folder, monkeypatch):
    register_model(tank.model())
    for source in Path("mlruns").rglob("*.py"):
        source.write_text("raise SystemExit(3)")
    monkeypatch.chdir(shutil.move(folder, folder.with_name("moved")))
    frame = tank.record(30)
    frame.to_parquet("plant.parquet")
    subprocess.run(
        [sys.executable, "-m", "kmhe", "estimate", CHAMPION, "plant.parquet", "--out", "x.parquet"], check=True
    )
    assert np.array_equal(pd.read_parquet("x.parquet")["NH4"], tank.model().estimate(frame)["NH4"])
    assert not folder.exists()


def test_the_served_model_equals_the_library_and_requests_share_no_state():
    model = tank.model()
    register_model(model)
    (stored,) = Path("mlruns").glob("*/*/artifacts/model")
    needs = (stored / "requirements.txt").read_text()
    assert "numba==" in needs and not any(name in needs for name in ("torch", "prefect", "dvc", "cvxpy", "kmhe"))
    assert not list(stored.rglob("*.pkl"))

    frames = [tank.record(40, seed).drop(index=range(20, 30), columns=list(model.states)) for seed in (2, 3)]
    frames[0].loc[5, "DO"] = np.nan
    frames[1] = frames[1].drop(columns="time")

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [
        sys.executable,
        Path(__file__).parents[2] / "src/kmhe/flows/supervisor.py",
        "mlflow",
        "models",
        "serve",
        "-m",
        CHAMPION,
    ]
    command += ["--env-manager", "local", "--host", "127.0.0.1", "--port", str(port)]
    with (
        subprocess.Popen(command, env=env, stdin=subprocess.PIPE) as server,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=600, trust_env=False) as web,
    ):

        def post(frame):
            rows = json.loads(frame.to_json(orient="split", index=False, date_format="iso", double_precision=15))
            return web.post("/invocations", json={"dataframe_split": rows})

        while not answers(web):
            assert server.poll() is None
            time.sleep(0.3)
        with ThreadPoolExecutor(4) as pool:
            responses = list(pool.map(post, frames * 3))
        example = web.post("/invocations", json=json.loads((stored / "serving_input_example.json").read_text()))
        assert len(example.json()["predictions"]) == 3
        for faulty, named in ((frames[0].drop(columns="pH"), "pH"), (frames[0].assign(time="soon"), "time")):
            assert post(faulty).status_code == 400 and named in post(faulty).text

    for frame, response in zip(frames * 3, responses, strict=True):
        served, expected = pd.DataFrame(response.json()["predictions"]), model.estimate(frame).reset_index(drop=True)
        assert list(served) == list(expected)
        compared = [name for name in expected if name != "time"]
        pd.testing.assert_frame_equal(served[compared], expected[compared], rtol=1e-9)
    assert responses[0].json() == responses[4].json()


def answers(web):
    try:
        return web.get("/ping").is_success
    except httpx.TransportError:
        return False


def test_the_pyfunc_equals_the_library(monkeypatch):
    import mlflow.pyfunc

    register_model(tank.model())
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri())
    monkeypatch.setattr(sys, "path", list(sys.path))  # MLflow puts the stored source first
    frame = tank.record(30).drop(columns=["NH4", "NO3"])
    pd.testing.assert_frame_equal(mlflow.pyfunc.load_model(CHAMPION).predict(frame), tank.model().estimate(frame))
