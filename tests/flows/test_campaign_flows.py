"""The flows as commands, against real Prefect, MLflow and Dask."""

import importlib.util
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from unittest import mock

import httpx
import project_flows
import psutil
import pytest
import tank
from distributed import Client

import kmhe
from kmhe.campaigns.cells import run_cell
from kmhe.campaigns.plans import estimation_campaign
from kmhe.evaluation.trials import score_model
from kmhe.flows.servers import prefect_server
from kmhe.mbr.simulation import simulate
from kmhe.model import parts_of
from kmhe.pipeline.outputs import Folders
from kmhe.pipeline.params import load_params
from kmhe.pipeline.record_file import read_record
from kmhe.storage.model_file import fingerprint, read_model
from kmhe.tracking import registry
from kmhe.tracking.store import connect

EXPERIMENT = "kmhe estimation"
# Dask's scheduler and workers read nothing while they import kmhe, which on a slow machine outlasts the usual 30 s.
PATIENCE = {f"DASK_DISTRIBUTED__COMM__TIMEOUTS__{kind}": "300s" for kind in ("CONNECT", "TCP")}


@pytest.fixture(scope="module")
def prefect(tmp_path_factory):
    """The environment of a user who has a Prefect server."""
    home = tmp_path_factory.mktemp("prefect")
    with ExitStack() as server:
        with mock.patch.dict(os.environ), pytest.MonkeyPatch.context() as patch:
            patch.chdir(home)
            patch.setenv("PREFECT_HOME", str(home))
            patch.setenv("PREFECT_PROFILES_PATH", str(home / "profiles.toml"))
            patch.delenv("PREFECT_API_URL", raising=False)
            url = server.enter_context(prefect_server())
        yield {"PREFECT_API_URL": f"{url}/api", "PREFECT_HOME": str(home)}


@pytest.fixture(scope="module")
def serial(template):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(template)
        return [float(run_cell(cell).armse.mean()) for cell in estimation_campaign(load_params()).cells]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler and two workers, each in an empty folder."""
    processes = []
    address = tmp_path_factory.mktemp("scheduler") / "address.json"

    def start(*arguments):
        folder = tmp_path_factory.mktemp("dask")
        command = [sys.executable, "-m", "dask", *arguments, "--scheduler-file", address, "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, cwd=folder, env=os.environ | PATIENCE | {"HOME": str(folder)}))

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny")
        with Client(scheduler_file=address, timeout=300, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=300)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def armses(project):
    return [cell["armse"] for cell in project.cells("estimation")]


def stored_cells():
    return {path: path.stat().st_mtime_ns for path in Path("data/campaigns").glob("[!.]*.cell")}


def local_workers(project):
    found = []
    for process in project.processes():
        with suppress(psutil.Error):
            if "kmhe.flows.worker" in process.cmdline():
                found.append(process)
    return found


def test_campaigns_need_no_server_replace_lost_workers_and_leave_no_process(project, serial):
    project_flows.write_as_of_0_2_0()
    project.configure(campaigns={"workers": 2})
    process = project.start("campaigns")
    project.until(lambda: len(local_workers(project)) == 2, process)
    for worker in local_workers(project):
        worker.kill()
    output = project.finish(process)
    assert output.count("Another takes its place") == 2
    assert output.count("/#/compare-runs?") == 2 and "Skipped paper" in output and "Error" not in output
    project.until(lambda: not project.processes())
    assert armses(project) == pytest.approx(serial, rel=1e-9)

    for name, axis, count in (("estimation", "N", 6), ("sensitivity", "mu", 4)):
        runs = {run.info.run_name: run for run in project.runs(f"kmhe {name}")}
        assert len(runs) == count + 1 and {run.info.status for run in runs.values()} == {"FINISHED"}
        for cell in project.cells(name):
            data = runs[f"{cell['method']} {axis}={cell[axis]:g}"].data
            assert data.tags["mlflow.parentRunId"] == runs[name].info.run_id
            assert data.params == {"method": cell.pop("method"), axis: str(cell.pop(axis))}
            assert data.metrics == cell
        assert f"{name}.html" in [file.path for file in connect().list_artifacts(runs[name].info.run_id)]


def test_a_campaign_whose_workers_keep_dying_fails_and_says_so(project, prefect):
    project.configure(campaigns={"workers": 2, "estimation": {"horizons": [1]}})
    process = project.start("estimation", **prefect)

    def kill_workers():
        for worker in local_workers(project):
            with suppress(psutil.Error):
                worker.kill()
        return process.poll() is not None

    project.until(kill_workers)
    assert "kmhe: error: The workers keep dying: the last was killed" in project.finish(process, 1)


def test_a_campaign_whose_workers_hang_stops_on_sigterm(project, prefect):
    project.configure(campaigns={"workers": 2, "estimation": {"horizons": [1]}})
    process = project.start("estimation", **prefect)
    project.until(lambda: len(local_workers(project)) == 2, process)
    for worker in local_workers(project):
        worker.suspend()
    process.terminate()
    assert project.finish(process, 143).endswith("kmhe: error: stopped by SIGTERM.\n")
    assert not project.processes()


# The signal arrives inside a library that turns every exception into one of its own, as pydantic does.
DISGUISED_STOP = """
import signal, sys, time
from kmhe.flows import campaign_steps, command

def library(campaign):
    try:
        signal.raise_signal(signal.{name})
        time.sleep(600)
    except BaseException:
        pass
    raise ValueError("disguised")

campaign_steps.pending_cells = library
sys.exit(command.main())
"""


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGINT", 130)])
def test_a_stop_that_a_library_disguises_still_ends_the_campaigns(project, prefect, name, status):
    process = project.start("campaigns", program=["-c", DISGUISED_STOP.format(name=name)], **prefect)
    output = project.finish(process, status)
    assert output.count("Beginning flow run") == 1
    assert output.count("kmhe: error:") == 1


def test_a_killed_campaign_resumes(project, prefect, serial):
    def kill_when(condition):
        process = project.start("estimation", **prefect)
        project.until(condition, process)
        process.kill()
        project.finish(process, -signal.SIGKILL)

    kill_when(stored_cells)
    before = stored_cells()
    kill_when(lambda: len(project.runs(EXPERIMENT)) > 1)
    assert "0 of 6 cells to run" in project.run("estimation", **prefect)
    assert before.items() <= stored_cells().items()
    assert [run.info.status for run in project.runs(EXPERIMENT)] == ["FINISHED"] * 7
    assert armses(project) == pytest.approx(serial, rel=1e-9)


def test_a_failed_cell_is_named_and_the_others_are_kept(project, prefect):
    project.configure(campaigns={"methods": ["koopman"], "estimation": {"horizons": [5000, 2]}})
    assert "kmhe: error: Cell koopman N=5000 failed: " in project.run("estimation", status=1, **prefect)
    assert [cell["N"] for cell in project.cells("estimation")] == [2]
    statuses = {run.info.run_name: run.info.status for run in project.runs(EXPERIMENT)}
    assert statuses == {"estimation": "FAILED", "koopman N=5000": "FAILED", "koopman N=2": "FINISHED"}

    def newest(kind, sort):
        return httpx.post(f"{prefect['PREFECT_API_URL']}/{kind}/filter", json={"sort": sort}, trust_env=False).json()[0]

    assert newest("flow_runs", "START_TIME_DESC")["state_type"] == "FAILED"
    assert newest("artifacts", "CREATED_DESC")["data"] == Path("reports/campaigns/estimation.md").read_text().strip()


def test_the_shipped_flows_run_on_a_cluster_that_has_no_project(project, prefect, cluster, serial):
    project_flows.write_as_of_0_2_0()
    project.configure(campaigns={"methods": ["koopman"], "estimation": {"horizons": [1]}})
    project.run("estimation", DASK_SCHEDULER_ADDRESS=cluster.scheduler.address, **PATIENCE, **prefect)
    assert armses(project) == pytest.approx(serial[:1], rel=1e-9)


def test_an_edited_flow_gives_the_serial_numbers_on_a_cluster_that_loses_a_worker(project, prefect, cluster, serial):
    project_flows.write_as_of_0_2_0()
    project_flows.write_edited("campaigns.py", after="run_campaign(estimation_campaign(settings), settings)")
    assert not any(cluster.run(importlib.util.find_spec, "flows").values())
    pids = cluster.run(os.getpid)
    process = project.start("estimation", DASK_SCHEDULER_ADDRESS=cluster.scheduler.address, **PATIENCE, **prefect)
    busy = []

    def find_busy_worker():
        busy[:] = [worker for worker, tasks in cluster.processing().items() if tasks]
        return busy and stored_cells()

    project.until(find_busy_worker, process)
    os.kill(pids[busy[0]], signal.SIGKILL)
    project.finish(process)
    assert len(cluster.nthreads()) == 1 and project_flows.EDIT_RAN.exists()
    assert armses(project) == pytest.approx(serial, rel=1e-9)
    assert len(project.runs(EXPERIMENT)) == 7


@pytest.mark.parametrize("variable", ["MLFLOW_TRACKING_URI", "PREFECT_API_URL"])
def test_an_unreachable_server_is_named_before_any_work(project, closed_port, variable):
    address = f"http://127.0.0.1:{closed_port}"
    output = project.run("campaigns", status=1, **{variable: address, "PREFECT_HOME": str(project.folder / "home")})
    assert address in output and f"unset {variable}" in output
    assert not stored_cells()


def test_results_outlive_a_tracking_server_that_goes_away(project, prefect):
    class Healthy(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()

    def answer_once():
        with server:
            server.handle_request()

    server = HTTPServer(("127.0.0.1", 0), Healthy)
    threading.Thread(target=answer_once, daemon=True).start()
    project.configure(campaigns={"estimation": {"horizons": [2]}})
    output = project.run(
        "estimation", status=1, MLFLOW_TRACKING_URI=f"http://127.0.0.1:{server.server_port}", **prefect
    )
    assert "cannot be reached" in output and "The results are kept" in output
    assert "0 of 2 cells to run" in project.run("estimation", **prefect)
    assert len(project.runs(EXPERIMENT)) == 3


def test_retraining_ends_in_a_decision_and_choosing_by_hand_is_one_command(project, prefect):
    output = project.run("retrain", **prefect)
    trained = read_model("data/retrain/models/koopman.kmhe")
    (reported,) = (run for run in project.runs("kmhe") if run.info.run_name == "report chosen")
    assert [file.path for file in connect().list_artifacts(reported.info.run_id)] == ["report-dry.html"]
    assert fingerprint(parts_of(kmhe.load("models:/kmhe/2"))) == fingerprint(trained)
    assert connect().get_model_version("kmhe", "2").tags["decision"] in output

    (test,) = read_record(Folders().record("test")).episodes
    models = {version: registry.load_registered(f"models:/kmhe/{version}") for version in "12"}
    errors = {version: score_model(model, [test], test.states.std(0), guess=False) for version, model in models.items()}
    winner, loser = sorted(errors, key=lambda version: errors[version].armse.mean())
    assert registry.champion_version() == winner
    assert project.run("use", loser) == f"The champion is version {loser}.\n"
    assert registry.champion_version() == loser


def test_training_and_live_estimates_outlive_mlflow_on_the_server_of_a_profile(project, prefect, closed_port):
    address = prefect["PREFECT_API_URL"]
    Path("profiles.toml").write_text(f'active = "plant"\n[profiles.plant]\nPREFECT_API_URL = "{address}"')
    project.configure(live={"table": "plant.csv", "labs": "plant.csv", "retrain_on_alarm": True})
    table = simulate(steps=30, seed=9).table()
    home = {"PREFECT_HOME": prefect["PREFECT_HOME"]}
    table[:20].to_csv("plant.csv", index=False)
    assert "Starting Prefect" not in project.run("live", **home)

    table.to_csv("plant.csv", index=False)
    down = {"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{closed_port}", **prefect}
    output = project.run("live", **down)
    assert "cannot be reached" in output and "Going on with the last champion" in output and "10 new rows" in output
    output = project.run("retrain", status=1, **down)
    assert "'train koopman' goes on" in output and "is kept as data/retrain/models/chosen.kmhe" in output
    assert kmhe.load("data/retrain/models/chosen.kmhe").states == kmhe.load(registry.CHAMPION).states


def test_a_drift_raises_the_alarm_and_retraining_cures_it(empty_project, prefect):
    project = empty_project
    plant = tank.record(850)
    plant.loc[plant.index % 3 > 0, tank.ROLES["states"]] = float("nan")
    plant.loc[360, "NH4"] *= 10  # one wild result
    plant.loc[420:, "NH4"] += 0.3  # the drift, which no sensor shows
    live = {"table": "plant.csv", "labs": "plant.csv", "lab_delay": "1h", "retrain_on_alarm": True}
    plant[:280].to_csv("old.csv", index=False)
    tables = {"path": "old.csv", "exclude": [f"..{plant['time'][420]}"], **tank.ROLES}
    project.configure(data={"source": "tables", "tables": tables}, live=live)

    def run_until(stop):
        plant[280:stop].to_csv("plant.csv", index=False)
        output = project.run("live", **prefect)
        return output, project.runs("kmhe live")[0].data.metrics

    registry.make_champion(
        registry.register_model(parts_of(kmhe.fit(plant[:280], **tank.ROLES, method="linear"))), "A test."
    )

    output, sound = run_until(420)
    assert "Alarm" not in output and sound["alarm"] == 0 and sound["error_ratio/NH4"] < 1.5
    assert sound["coverage"] > 0.8 and 0 < sound["flagged_share"] < 0.1 and sound["lab_results"] == 2 * 45

    output, drifted = run_until(700)
    assert "Alarm: the model's error in NH4" in output and "error in NO3" not in output and drifted["alarm"] == 1
    assert drifted["rmse_uncorrected/NH4"] == pytest.approx(0.3, rel=0.1) and drifted["rmse/NH4"] < 0.15
    assert "replaces version 1" in output and registry.champion_version() != "1"

    output, cured = run_until(850)
    assert "Alarm" not in output and "Retraining" not in output and "made its own lab correction" in output
    assert cured["alarm"] == 0 and cured["error_ratio/NH4"] < 1.5 and cured["rmse_uncorrected/NH4"] < 0.03
    assert len(project.runs("kmhe live")) == 2

    output = project.run("promote", "models:/kmhe/1", **prefect)
    assert "Version 1 does not replace" in output and f"to {plant['time'][849]:%Y-%m-%d %H:%M}." in output
