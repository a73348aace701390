"""`python -m flows serve`, and the supervisor that ends its servers."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import parse_qs

import httpx
import pandas as pd
import project_flows
import psutil
import pytest
from filelock import FileLock

import kmhe
from kmhe.mbr.simulation import simulate
from kmhe.pipeline.evaluate_stage import evaluate
from kmhe.pipeline.outputs import Folders
from kmhe.storage.model_file import read_model
from kmhe.tracking import registry

ENTRYPOINTS_OF_0_2_0 = {
    "kmhe.flows.campaigns.estimation",
    "kmhe.flows.campaigns.sensitivity",
    "kmhe.flows.operations.live",
    "kmhe.flows.operations.retrain",
}


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def estimates():
    path = Path("data/live/estimates.csv")
    return pd.read_csv(path) if path.exists() else []


def test_a_schedule_outlives_a_kill_and_follows_a_growing_file_a_new_champion_and_an_edit_until_ctrl_c(project):
    project_flows.write_as_of_0_2_0()
    prefect, mlflow = free_ports(2)
    # A sixth field of a cron string counts seconds.
    schedules = {"live": "* * * * * */5", "estimation": "0 2 29 2 *", "sensitivity": None, "retrain": None}
    project.configure(
        schedules=schedules | {"prefect_port": prefect, "mlflow_port": mlflow}, live={"table": "plant.csv"}
    )
    table = simulate(steps=30, seed=9).table()
    table[:20].to_csv("plant.csv", index=False)

    Path("data/live").mkdir()
    with FileLock("data/live/estimator.state.lock"):  # it holds the first run up, until all is killed as by a power cut
        process = project.start("serve", PREFECT_RUNNER_POLL_FREQUENCY="1")
        project.until(lambda: list(Path(".prefect/running").glob("*.lock")), process)
        (cut_short,) = (path.stem for path in Path(".prefect/running").glob("*.lock"))
        assert "being served already" in project.run("serve", status=1)
        project.kill_all()
    process.communicate()
    process = project.start("serve", PREFECT_RUNNER_POLL_FREQUENCY="1")

    project.until(lambda: len(estimates()) == 20, process)
    first = kmhe.load(registry.CHAMPION)
    expected = first.estimate(table[:20])[list(first.states)].to_numpy()
    assert estimates()[list(first.states)].to_numpy() == pytest.approx(expected, rel=1e-5, abs=1e-6)

    registry.make_champion(registry.register_model(read_model("data/models/koopman.kmhe")), "A test.")
    with httpx.Client(trust_env=False, timeout=60) as web:
        deployments = web.post(f"http://127.0.0.1:{prefect}/api/deployments/filter").json()
        assert {deployment["entrypoint"] for deployment in deployments} == ENTRYPOINTS_OF_0_2_0
        runs = web.post(f"http://127.0.0.1:{prefect}/api/flow_runs/filter").json()
        assert runs and all(run["auto_scheduled"] for run in runs)
        assert web.get(f"http://127.0.0.1:{prefect}/api/flow_runs/{cut_short}").json()["state_type"] == "CRASHED"
        assert "koopman" in web.get(f"http://127.0.0.1:{mlflow}/api/2.0/mlflow/model-versions/search").text
    table[20:].to_csv("plant.csv", index=False, header=False, mode="a")
    project.until(lambda: len(estimates()) == 30, process)
    assert estimates()["time"].to_numpy() == pytest.approx(table["time"].to_numpy())

    project_flows.write_edited("operations.py", after="rows = estimate_new_rows(champion, settings)")
    project.until(project_flows.EDIT_RAN.exists, process)

    listening = {c.laddr.ip for p in project.processes() for c in connections(p) if c.status == psutil.CONN_LISTEN}
    assert listening == {"127.0.0.1"}
    os.killpg(process.pid, signal.SIGINT)
    output = project.finish(process, 130)
    assert f"http://127.0.0.1:{prefect}" in output and f"http://127.0.0.1:{mlflow}" in output
    project.until(lambda: not project.processes())


def test_one_command_opens_mlflow_on_the_comparison(project):
    assert "Run `dvc repro` first" in project.run("ui", status=1)
    evaluate(project.configure(), Folders(), ["koopman", "linear"])
    browser = Path("browser").resolve()
    browser.write_text('#!/bin/sh\necho "$1" > link.tmp && mv link.tmp link\n')
    browser.chmod(0o755)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        project.configure(schedules={"mlflow_port": taken.getsockname()[1]})
        process = project.start("ui", BROWSER="./browser")
        project.until(Path("link").exists, process)
    address, _, query = Path("link").read_text().strip().partition("/#/compare-runs?")
    with httpx.Client(base_url=address, trust_env=False, timeout=60) as web:
        ids = json.loads(parse_qs(query)["runs"][0])
        runs = [web.get("/api/2.0/mlflow/runs/get", params={"run_id": each}).json()["run"] for each in ids]
    assert [run["info"]["run_name"] for run in runs] == ["evaluate koopman", "evaluate linear"]
    process.terminate()
    project.finish(process, 143)
    assert not project.processes()


def connections(process):
    try:
        return process.net_connections()
    except psutil.NoSuchProcess:
        return []


def test_a_port_in_use_names_its_setting(project):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        project.configure(schedules={"prefect_port": taken.getsockname()[1]})
        assert "change schedules.prefect_port" in project.run("serve", status=1)


@pytest.mark.parametrize(("key", "value"), [("retrain", "weekly"), ("timezone", "Paris")])
def test_a_bad_schedule_names_its_key(project, monkeypatch, key, value):
    monkeypatch.setenv("PREFECT_HOME", str(project.folder / "home"))
    from kmhe.flows.deployments import make_deployments

    project.configure(schedules={key: value})
    with pytest.raises(kmhe.KmheError, match=f"schedules.{key} is '{value}'"):
        make_deployments("params.yaml")


def test_deployments_have_the_projects_name(project, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(project.folder / "home"))
    monkeypatch.setattr("kmhe.tracking.naming._chosen_name", None)
    from kmhe.flows.deployments import make_deployments

    for text, name in (("version: 1", "kmhe"), ("name: line-2", "line-2")):
        Path("params.yaml").write_text(text)
        assert {deployment.name for deployment in make_deployments("params.yaml").values()} == {name}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a process of its parent's death")
def test_a_server_ends_when_its_supervisor_is_killed(project):
    # No exec after the first line: a process has no environment to be found by while it is replaced.
    server = [sys.executable, "-c", "import time; print(flush=True); time.sleep(3600)"]
    command = [sys.executable, "-m", "kmhe.flows.supervisor", *server]
    with subprocess.Popen(command, env=os.environ | project.env, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as one:
        assert one.stdout.readline() and len(project.processes()) == 2
        one.kill()
        project.until(lambda: not project.processes())


def test_servers_end_even_when_their_parent_is_killed(project):
    Path("server.py").write_text("import os, time\nos.fork()\nprint(flush=True)\ntime.sleep(3600)\n")
    script = "from kmhe.flows.processes import supervise\nwith supervise('server') as server: server.wait()"
    with subprocess.Popen(
        [sys.executable, "-c", script], env=os.environ | project.env, stdout=subprocess.PIPE
    ) as parent:
        assert parent.stdout.readline() and parent.stdout.readline()
        assert len(project.processes()) == 4
        parent.kill()
    project.until(lambda: not project.processes())
