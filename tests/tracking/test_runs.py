import shutil
import socket
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

from kmhe import KmheError
from kmhe.tracking.runs import safe_name, tracked_run
from kmhe.tracking.store import connect, experiment_id


def started(name="train", **options):
    return tracked_run(name, params={"layers": (1, 2)}, tags={"method": "linear"}, **options)


def status(run):
    return connect().get_run(run.id).info.status


def test_any_column_name_is_a_metric_of_its_own():
    names = ["loss", "a[1]", "a(1)", "a_1_", "rmse/NH₄ %", "/x", "x/", "x//y", "../x", ".", "", "n" * 300, "n" * 301]
    with started() as run:
        run.log_metrics({name: number for number, name in enumerate(names)}, step=3)
    data = connect().get_run(run.id).data
    assert [data.metrics[safe_name(name)] for name in names] == list(range(len(names)))
    assert data.metrics["loss"] == 0 and data.params == {"layers": "(1, 2)"} and status(run) == "FINISHED"


def test_the_commit_is_tagged_where_there_is_one(monkeypatch):
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.com", "-c", "commit.gpgsign=false"]
    subprocess.run([*git, "init", "-q"], check=True)
    subprocess.run([*git, "commit", "-q", "--allow-empty", "-m", "Start"], check=True)
    with started() as run:
        assert len(run.git_commit) == 40
        assert connect().get_run(run.id).data.tags["mlflow.source.git.commit"] == run.git_commit
    monkeypatch.setenv("PATH", "")
    with started() as run:
        assert run.git_commit is None


@pytest.mark.parametrize(("error", "expected"), [(OSError, "FAILED"), (KeyboardInterrupt, "KILLED")])
def test_a_run_ends_as_its_block_does(error, expected):
    with pytest.raises(error), started() as run:
        raise error
    assert status(run) == expected


def test_only_a_run_whose_process_is_gone_is_closed():
    client = connect()
    colleagues = client.create_run(experiment_id(client, "kmhe"), run_name="train").info
    script = "from kmhe.tracking.runs import tracked_run as t\nwith t('train', params={}, tags={}) as r: input(r.id)"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        run_id = other.stdout.read(32).decode()
        with started():
            assert client.get_run(run_id).info.status == "RUNNING"
        other.kill()
    with started() as first, started():
        assert (client.get_run(run_id).info.status, status(first)) == ("KILLED", "RUNNING")
    assert client.get_run(colleagues.run_id).info.status == "RUNNING"


def test_a_deleted_experiment_is_replaced_and_its_runs_stay_deleted():
    with started() as old:
        experiment = connect().get_run(old.id).info.experiment_id
    connect().delete_run(old.id)
    connect().delete_experiment(experiment)
    with started() as run:
        pass
    assert status(run) == "FINISHED" and connect().get_run(old.id).info.lifecycle_stage == "deleted"


def test_a_run_outlives_an_outage_and_catches_up(monkeypatch, capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with started("lost", outlives_outage=True) as lost:
            lost.log_metrics({"loss": 1})
        with started(outlives_outage=True) as run:
            run.log_metrics({"loss": 3}, step=0)
            monkeypatch.delenv("MLFLOW_TRACKING_URI")
            run.log_metrics({"loss": 2}, step=1)
    assert [point.value for point in connect().get_metric_history(run.id, "loss")] == [3, 2]
    assert status(run) == "FINISHED" and run.is_stored and not lost.is_stored
    said = capsys.readouterr().err
    assert said.count("cannot be reached") == 2 and "The run 'lost' is not in MLflow" in said


@pytest.mark.parametrize("outlives_outage", [False, True])
def test_a_failed_upload_ends_the_run_as_failed(outlives_outage, capsys):
    Path("plot.txt").write_text("plot")
    Path("blocked").write_text("a file, where the artifacts need a folder")
    connect().create_experiment("kmhe", artifact_location=str(Path("blocked/artifacts").resolve()))
    expectation = nullcontext() if outlives_outage else pytest.raises(KmheError, match="cannot be uploaded")
    with expectation, started(outlives_outage=outlives_outage) as run:
        run.log_artifact("plot.txt")
        run.log_metrics({"loss": 1})
    assert status(run) == "FAILED" and not run.is_stored
    if outlives_outage:
        assert connect().get_run(run.id).data.metrics == {"loss": 1} and "is incomplete" in capsys.readouterr().err


def test_artifacts_follow_a_move_of_the_project(folder, monkeypatch):
    Path("plot.txt").write_text("plot")
    with started() as before:
        before.log_artifact("plot.txt")
    monkeypatch.chdir(shutil.move(folder, folder.with_name("moved")))
    with started() as after:
        after.log_artifact("plot.txt")
    assert [len(connect().list_artifacts(run.id)) for run in (before, after)] == [1, 1]
    assert not folder.exists()


def test_a_run_that_goes_on_in_a_copy_of_the_project_leaves_the_original_alone(folder, monkeypatch):
    def log(name):
        Path(name).write_text("plot")
        with started(key="abc") as run:
            run.log_artifact(name)

    log("first.txt")
    monkeypatch.chdir(copy := shutil.copytree(folder, folder.with_name("copy")))
    log("second.txt")
    assert [len(list(project.glob("mlruns/**/*.txt"))) for project in (folder, copy)] == [1, 2]


def test_an_unreachable_server_is_named_without_its_password(monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@{address}")
        with pytest.raises(KmheError, match=f"MLflow at http://{address}: it cannot be reached"), started():
            pass


def test_a_damaged_database_is_named():
    Path("mlflow.db").write_bytes(b"no database" * 100)
    with pytest.raises(KmheError, match="mlflow.db.*move both away"), started():
        pass
