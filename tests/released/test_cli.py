"""The command line as of 0.1.0."""

import json
import os
import subprocess
import sys
from importlib.metadata import entry_points
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released.program import STATES, STDS, cli, error, main, python, record

import kmhe

FLAGS = {
    "fit": "--inputs --sensors --states --time --missing --bounds --method --horizon --seed --out",
    "estimate": "--time --missing --resume --out",
    "evaluate": "--time --missing --json",
    "inspect": "--help",
    "simulate": "--influent --controls --steps --seed --noise --out",
}


@pytest.fixture(autouse=True)
def files(empty_folder, model, today):
    model.save("plant.kmhe")
    today.to_csv("today.csv", index=False)


def table(line):
    return pd.read_csv(StringIO(cli(*line.split(), "--out", "-").ok()))


def test_the_program_and_its_version():
    (script,) = entry_points(group="console_scripts", name="kmhe")
    assert script.load() is main
    assert cli("--version").ok() == python("-m", "kmhe", "--version").ok() == f"kmhe {kmhe.__version__}\n"


@pytest.mark.parametrize("command", FLAGS)
def test_help(command):
    text = cli(command, "--help").ok()
    assert command in cli("--help").ok() and all(flag in text for flag in FLAGS[command].split())


def test_fit_with_every_flag(today):
    history = record(600, 0)
    history.loc[[50, 90], "DO"] = -200, -999
    history.drop(columns=STATES).to_csv("history.csv", index=False)
    history[["time", *STATES]].iloc[::3].to_excel("lab.xlsx", index=False)
    line = (
        "fit history.csv lab.xlsx --inputs AIR --sensors D* --sensors pH --states NH4,NO3 --time time --missing -200 "
        "--missing -999 --bounds N*=0: --bounds NO3=:20.3 --method linear --horizon 2 --seed 1 --out new.kmhe"
    )
    printed, model = cli(*line.split()).ok(), kmhe.load("new.kmhe")
    assert all(state in printed for state in STATES)
    assert (model.inputs, model.sensors, model.states) == (("air",), ("DO", "pH"), ("NH4", "NO3"))
    assert model.estimate(today)["NO3"].max() == pytest.approx(20.3)

    today.loc[20, "DO"] = -200
    today.to_csv("marked.csv", index=False)
    assert "missing" in table("estimate new.kmhe marked.csv")["status"][20]


def test_fit_by_position_with_no_time(today):
    record(400, 0).drop(columns="time").to_csv("history.csv", index=False)
    line = "fit history.csv --sensors 2-3 --states 4,5 --method linear --horizon 2 --out new.kmhe"
    cli(*line.split(), "--time", "").ok()
    assert error(kmhe.load("new.kmhe").estimate(today), today) < 0.3


@pytest.mark.parametrize("method", ["koopman", "paper"])
def test_fit_takes_the_learned_methods(method):
    # Status 1, not 2: the command line was accepted, and nothing has to be trained to see it.
    done = cli(*f"fit absent.csv --sensors DO --states NH4 --method {method} --out new.kmhe".split())
    assert done.status == 1 and "absent.csv" in done.err


@pytest.mark.parametrize(
    ("out", "read"),
    [
        ("out.csv", pd.read_csv),
        ("out.tsv", pd.read_table),
        ("out.xlsx", pd.read_excel),
        ("out.parquet", pd.read_parquet),
    ],
)
def test_estimate(model, today, out, read):
    assert cli("estimate", "plant.kmhe", "today.csv", "--out", out).ok() == ""
    written, expected, released = read(out), model.estimate(today), ["time", *STATES, *STDS, "status"]
    assert [name for name in written.columns if name in released] == released
    assert list(pd.to_datetime(written["time"])) == list(today["time"])
    assert list(written["status"]) == list(expected["status"])
    np.testing.assert_allclose(written[STATES + STDS], expected[STATES + STDS], rtol=1e-4)


def test_time_and_missing_when_reading(today):
    marked = today.assign(day=today["time"].dt.date, clock=today["time"].dt.time).drop(columns="time")
    marked.loc[20, "DO"], marked.loc[30, "NH4"] = -200, -999
    marked.to_csv("marked.csv", index=False)
    arguments = "plant.kmhe marked.csv --time day,clock --missing -200 --missing -999"
    estimates = table(f"estimate {arguments}")
    assert list(estimates.columns[:2]) == ["day", "clock"] and "missing" in estimates["status"][20]
    assert json.loads(cli("evaluate", *arguments.split(), "--json").ok())["values"] == {"NH4": 79, "NO3": 80}


def test_resume(today):
    for rows in (30, 30, 80):
        today[:rows].to_csv("live.csv", index=False)
        cli("estimate", "plant.kmhe", "live.csv", "--resume", "live.state", "--out", "out.csv").ok()
        assert len(pd.read_csv("out.csv")) == rows and Path("live.state").exists()
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), table("estimate plant.kmhe today.csv"))


def test_evaluate(model, today):
    scores = json.loads(cli("evaluate", "plant.kmhe", "today.csv", "--json").ok())
    assert 0 < scores["armse"] < 0.2 and 0.5 < scores["armse_of_mean"] < 2 and 0.7 < scores["coverage"] <= 1
    assert (scores["rows"], scores["values"], scores["not_scored"]) == (80, {"NH4": 80, "NO3": 80}, [])
    assert scores["seconds_per_step"] > 0
    for state in STATES:
        rmse = np.sqrt(np.mean((model.estimate(today)[state] - today[state]) ** 2))
        assert scores["rmse"][state] == pytest.approx(rmse, rel=1e-3) and scores["rmse_of_mean"][state] > rmse
        assert 0.7 < scores["coverage_by_state"][state] <= 1
        assert state in cli("evaluate", "plant.kmhe", "today.csv").ok()

    today.assign(NO3=np.nan).to_csv("partial.csv", index=False)
    assert json.loads(cli("evaluate", "plant.kmhe", "partial.csv", "--json").ok())["not_scored"] == ["NO3"]


def test_inspect():
    text = cli("inspect", "plant.kmhe").ok()
    assert all(word in text for word in ["air", "DO", "pH", "NH4", "NO3", "linear"])


def test_simulate():
    cli("simulate", "--out", "plant.csv").ok()
    plant, short = pd.read_csv("plant.csv"), table("simulate --steps 20")
    assert (
        len(plant) == 1344
        and len(short) == 20
        and {"X_S_1", "S_ND_3", "time", "Q_a3", "Q_f", "DO_1"} <= set(plant.columns)
    )
    assert short.equals(table("simulate --steps 20 --influent dry --seed 0 --noise 0.01"))
    for flag in ("--seed 1", "--noise 0"):
        assert not short.equals(table(f"simulate --steps 20 {flag}"))
    assert table("simulate --steps 20 --influent wet").shape == short.shape

    short[:12].to_csv("controls.csv", index=False)
    controlled, inputs = table("simulate --controls controls.csv --seed 5"), short.filter(regex="^Q_a").columns
    assert len(inputs) and np.allclose(controlled[inputs], short[inputs][:12])


def test_simulate_with_an_influent_file():
    row = [30, 69.5, 51.2, 202.32, 28.17, 0, 0, 0, 0, 31.56, 6.95, 10.59, 7, 18446]
    np.savetxt("influent.txt", [[k / 96, *row] for k in range(96)])
    constant, dry = table("simulate --steps 20 --influent influent.txt"), table("simulate --steps 20")
    assert constant.shape == dry.shape and not constant.equals(dry)


@pytest.mark.parametrize(
    ("status", "line"),
    [
        (1, "inspect absent.kmhe"),
        (1, "evaluate today.csv today.csv"),
        (1, "evaluate plant.kmhe absent.csv --json"),
        (1, "estimate plant.kmhe today.csv --out today.csv"),
        (1, "fit today.csv --sensors ORP --states NH4 --out new.kmhe"),
        (2, "frobnicate"),
        (2, "estimate plant.kmhe"),
        (2, "simulate --steps none --out out.csv"),
        (2, "fit today.csv --sensors DO --states NH4 --bounds NH4 --out new.kmhe"),
    ],
)
def test_an_error_is_one_line_and_a_status(status, line):
    done = cli(*line.split())
    assert (done.status, done.out) == (status, "")
    assert done.err.startswith("kmhe: error:") and len(done.err.splitlines()) == 1


def test_an_interruption_is_status_130(monkeypatch):
    class Interrupted(StringIO):
        def write(self, text):
            raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stdout", Interrupted())
    assert main(["inspect", "plant.kmhe"]) == 130


def test_a_closed_output_is_status_141():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "kmhe", "estimate", "plant.kmhe", "today.csv", "--out", "-"]
    with os.fdopen(writer, "wb") as closed:
        done = subprocess.run(command, stdout=closed, stderr=subprocess.PIPE, text=True, timeout=600)
    assert done.returncode == 141 and "Traceback" not in done.stderr
