import json
import os
import shutil
import socket
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import httpx
import numpy as np
import pandas as pd
import pytest
import tank
from mlflow.cli import gc

import kmhe
from kmhe import sources
from kmhe.model import Model, parts_of
from kmhe.online.provenance import Provenance
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.register_stage import register
from kmhe.tracking import registry
from kmhe.tracking.registry import CHAMPION, champion_version
from kmhe.tracking.runs import tracked_run
from kmhe.tracking.store import connect, tracking_uri


def register_model(model):
    return registry.register_model(parts_of(model))


def crown(model):
    registry.make_champion(register_model(model), "A test.")


def collect_garbage():
    with mock.patch.dict(os.environ, MLFLOW_TRACKING_URI=tracking_uri()):
        gc.main(["--backend-store-uri", tracking_uri()], standalone_mode=False)


def alike(one, other):
    return one.estimate(tank.record(20)).equals(other.estimate(tank.record(20)))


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


def test_the_champion_outlives_its_runs_and_a_lost_one_is_made_again():
    client = connect()
    with tracked_run("train", params={}, tags={}):
        crown(tank.model())
    for run in client.search_runs([experiment.experiment_id for experiment in client.search_experiments()]):
        client.delete_run(run.info.run_id)
    collect_garbage()
    assert alike(kmhe.load(CHAMPION), tank.model())

    client.delete_logged_model(client.get_model_version("kmhe", "1").source.removeprefix("models:/"))
    collect_garbage()
    with pytest.raises(kmhe.KmheError, match="its files are gone"):
        kmhe.load(CHAMPION)
    assert register_model(tank.model()) == champion_version() == "2" and alike(kmhe.load(CHAMPION), tank.model())
    with pytest.raises(kmhe.KmheError, match="its files are gone"):
        registry.roll_back("1")


def test_a_fix_in_kmhe_reaches_the_served_code(monkeypatch):
    def served():
        folder = Path(connect().get_model_version_download_uri("kmhe", champion_version()))
        return (folder / "code/kmhe/model.py").read_text()

    crown(tank.model())
    copy = shutil.copytree(sources.PACKAGE, Path("fixed/kmhe").resolve(), ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "model.py").write_text(served() + "# a fix\n")
    monkeypatch.setattr(sources, "PACKAGE", copy)
    assert not registry.holds(tank.fitted())
    assert register_model(tank.model()) == register_model(tank.model()) == champion_version() == "2"
    assert served().endswith("# a fix\n") and connect().get_model_version("kmhe", "2").tags["decision"] == "A test."


def test_a_version_of_0_1_0_gets_todays_code_and_is_made_again_once_its_run_is_gone(tmp_path_factory, monkeypatch):
    for copy in ("released", "copy"):  # their runs have the same ids
        monkeypatch.chdir(tmp_path_factory.mktemp(copy))
        with tarfile.open(Path(__file__).parents[1] / "released/store.tar.xz") as archive:
            archive.extractall(filter="data")
        model, (stored,) = kmhe.load(CHAMPION), Path("mlruns").glob("*/*/artifacts/model")
        before = (stored / "artifacts/model.kmhe").read_bytes()
        assert register_model(model) == "1" and (stored / "artifacts/model.kmhe").read_bytes() == before
        assert (stored / "code/kmhe/model.py").read_text() == (sources.PACKAGE / "model.py").read_text()

    connect().delete_run(connect().get_model_version("kmhe", "1").run_id)
    collect_garbage()
    assert register_model(model) == champion_version() == "2" and kmhe.load(CHAMPION).states == model.states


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
    crown(tank.model())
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
    crown(model)
    (stored,) = Path("mlruns").glob("*/models/*/artifacts")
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

        def post(frame, **params):
            rows = json.loads(frame.to_json(orient="split", index=False, date_format="iso", double_precision=15))
            return web.post("/invocations", json={"dataframe_split": rows} | ({"params": params} if params else {}))

        while not answers(web):
            assert server.poll() is None
            time.sleep(0.3)
        with ThreadPoolExecutor(4) as pool:
            responses = list(pool.map(post, frames * 3))
        plant = tank.record(40)
        plant["NH4"] = (plant["NH4"] + 0.02).astype(object).where(plant.index % 5 == 0, None)
        plant.loc[15, "NH4"] = "<12"
        reported = plant.assign(lab_reported=plant["time"] + pd.Timedelta("1h"))
        asked = [post(plant), post(reported), post(plant, lab_delay="1h"), post(reported, labs=True)]
        plain, corrected = model.estimate(plant), model.estimate(plant, labs=plant, lab_delay="1h")
        for response, expected in zip(asked, [plain, plain, corrected, corrected], strict=True):
            assert [row["NH4"] for row in response.json()["predictions"]] == pytest.approx(expected["NH4"], rel=1e-9)
        assert post(frames[0], labs=True).status_code == 400
        example = web.post("/invocations", json=json.loads((stored / "serving_input_example.json").read_text()))
        assert len(example.json()["predictions"]) == 3
        with_a_word = frames[0].astype({"DO": object}).fillna("Bad").rename(columns=str.lower)
        assert post(with_a_word).json() == responses[0].json()
        assert post(plant.rename(columns=str.lower), lab_delay="1h").json() == asked[2].json()
        as_in_germany = frames[1].to_csv(index=False, sep=";", decimal=",")
        from_csv = web.post("/invocations", content=as_in_germany, headers={"content-type": "text/csv"}).json()
        assert from_csv["predictions"][-1] == pytest.approx(responses[1].json()["predictions"][-1])
        refusals = {
            "'pH'": post(frames[0].drop(columns="pH")),
            "time": post(frames[0].assign(time="soon")),
            "no parameter 'lab_dealy'": post(plant, lab_dealy="1h"),
            "unknown key 'param'": web.post("/invocations", json={"inputs": {"DO": [1]}, "param": {}}),
            "not valid JSON": web.post(
                "/invocations", content="[1" * 999, headers={"content-type": "application/json"}
            ),
        }
        for named, response in refusals.items():
            message = response.json()["message"]
            assert response.status_code == 400 and named in message and "\n" not in message and len(message) < 300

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

    crown(tank.model())
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri())
    monkeypatch.setattr(sys, "path", list(sys.path))  # MLflow puts the stored source first
    frame = tank.record(30).drop(columns=["NH4", "NO3"])
    pd.testing.assert_frame_equal(mlflow.pyfunc.load_model(CHAMPION).predict(frame), tank.model().estimate(frame))
