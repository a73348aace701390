import io
import json
import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank

import kmhe
from kmhe.cli import commands, main
from kmhe.cli.arguments import parse
from kmhe.mbr import columns

FIT = "fit train.csv --inputs air --sensors do,ph --states N* --method linear --horizon 3"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tank.model().save("tank.kmhe")
    tank.record(600, 0).to_csv("train.csv", index=False)
    tank.record(100).to_csv("test.csv", index=False)


@pytest.fixture
def run(capsys):
    def command(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


@pytest.mark.parametrize("name", ["simulate", "fit", "estimate", "evaluate", "inspect"])
def test_help_shows_an_example_that_parses(run, name):
    status, text, _ = run(f"{name} --help")
    assert status == 0
    assert parse(shlex.split(text.split("example:\n  kmhe ")[1])).command == name


def test_version(run):
    assert run("--version") == (0, f"kmhe {version('kmhe')}\n", "")


def test_fit_then_estimate_equals_the_library(run):
    status, summary, _ = run(f"{FIT} --out new.kmhe")
    assert status == 0 and "NH4" in summary
    status, text, errors = run("estimate new.kmhe test.csv --out -")
    assert (status, errors) == (0, "")
    result = pd.read_csv(io.StringIO(text), parse_dates=["time"])
    pd.testing.assert_frame_equal(result, tank.model().estimate(tank.record(100)), check_dtype=False, rtol=1e-9)
    assert "15 min" in run("inspect new.kmhe")[1]


def test_bounds_and_missing_markers_stay_with_the_model(run):
    assert run(f"{FIT} --bounds NH4=9.5:10.5 --bounds 'NO*=:20' --missing -2e2 --out new.kmhe")[0] == 0
    frame = tank.record(100)
    frame.loc[50, "DO"] = -200
    frame.to_csv("test.csv", index=False, sep=";", decimal=",")
    assert run("estimate new.kmhe test.csv --out out.xlsx")[0] == 0
    for result in (pd.read_excel("out.xlsx"), kmhe.load("new.kmhe").estimate(frame)):
        assert "missing:DO" in result["status"][50]
        assert (result["NH4"].min(), result["NH4"].max(), result["NO3"].max()) == pytest.approx((9.5, 10.5, 20))


def test_evaluate_scores_the_true_values_there_are(run):
    frame = tank.record(100).drop(columns="NO3")
    frame.loc[frame.index % 10 != 5, "NH4"] = np.nan
    frame.to_parquet("sparse.parquet")
    scores = json.loads(run("evaluate tank.kmhe sparse.parquet --json")[1])
    result = tank.model().estimate(frame)
    mean, std = tank.model().scaling.states
    error = (result["NH4"] - frame["NH4"]).dropna()
    assert scores["rmse"] == {"NH4": pytest.approx((error**2).mean() ** 0.5)}
    assert scores["rmse_of_mean"] == {"NH4": pytest.approx(((frame["NH4"] - mean[0]) ** 2).mean() ** 0.5)}
    assert scores["armse"] == pytest.approx(error.abs().mean() / std[0])
    assert scores["coverage"] == (error.abs() <= 1.96 * result["NH4_std"][error.index]).mean()
    assert (scores["values"], scores["not_scored"]) == ({"NH4": 10}, ["NO3"])
    assert f"ARMSE {scores['armse']:.4g}" in run("evaluate tank.kmhe sparse.parquet")[1]


def test_simulate_takes_its_length_from_the_controls(run):
    assert run("simulate --steps 7 --seed 1 --out first.csv")[0] == 0
    assert run("simulate --controls first.csv --seed 2 --out second.parquet")[0] == 0
    inputs = list(columns.COLUMNS.inputs)
    first = pd.read_csv("first.csv")
    second = pd.read_parquet("second.parquet")
    assert len(second) == 7
    np.testing.assert_allclose(second[inputs], first[inputs])


def test_notes_go_to_standard_error(run):
    tank.record(20)[::2].to_csv("slow.csv", index=False)
    status, text, notes = run("estimate tank.kmhe slow.csv --resume state --out -")
    assert (status, len(text.splitlines())) == (0, 11)
    assert notes.startswith("kmhe: note: slow.csv: is sampled every 30 min")
    assert len(run("estimate tank.kmhe slow.csv --resume state --out -")[1].splitlines()) == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate absent.kmhe test.csv --out o.csv", "absent.kmhe"),
        ("estimate test.csv tank.kmhe --out o.csv", "not a kmhe model"),
        ("estimate tank.kmhe absent.csv --out o.csv", "absent.csv: no such file"),
        ("estimate tank.kmhe test.csv --out ./test.csv", "would overwrite the input"),
        ("estimate tank.kmhe test.csv --out tank.kmhe", "would overwrite the input"),
        ("estimate tank.kmhe test.csv --resume o.csv --out o.csv", "would overwrite the input"),
        ("estimate tank.kmhe test.csv --resume tank.kmhe --out o.csv", "where a state file is needed"),
        ("estimate tank.kmhe test.csv --out o.json", "cannot write '.json'"),
        ("estimate tank.kmhe test.csv --out test.csv/o.csv", "cannot be written"),
        ("estimate tank.kmhe test.csv --time when --out o.csv", "no column 'when'"),
        (f"{FIT} --out train.csv", "would overwrite the input"),
        (f"{FIT} --out test.csv", "names the model file"),
        (f"{FIT} --out .", "cannot be written"),
        (f"{FIT} --bounds NH4=5 --out m.kmhe", "not NAME=LOW:HIGH"),
        (f"{FIT} --horizon 0 --out m.kmhe", "whole number of 1 or more"),
        ("fit train.csv --sensors DO --states NH3 --out m.kmhe", "no column 'NH3'"),
        (f"{FIT} --out m.kmhe --report train.csv", "would overwrite the input"),
        (f"{FIT} --out m.html --report ./m.html", "would overwrite the model"),
        (f"{FIT} --out m.kmhe --report test.csv", "ends in .html"),
        (f"{FIT} --out m.kmhe --report ''", "ends in .html"),
        (f"{FIT} --out m.kmhe --report test.csv/r.html", "cannot be written"),
        ("evaluate tank.kmhe test.csv --report tank.kmhe", "would overwrite the model"),
        ("evaluate tank.kmhe test.csv --labs train.csv --report train.csv", "would overwrite the input"),
        ("simulate --controls test.csv --out test.csv", "would overwrite the input"),
        ("estimate tank.kmhe", "required: TABLE, --out"),
    ],
)
def test_mistakes_get_one_line_and_harm_no_file(run, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, text, errors = run(line)
    assert status in (1, 2) and text == ""
    assert re.fullmatch(rf"kmhe: error: .*{re.escape(message)}.*\n", errors)
    assert {path: path.read_bytes() for path in Path().iterdir() if path.suffix != ".lock"} == before


def test_an_interrupt_gets_one_line(run, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "inspect", interrupt)
    assert run("inspect tank.kmhe") == (130, "", "kmhe: error: interrupted.\n")


def test_a_closed_pipe_gets_one_line():
    line = [sys.executable, "-m", "kmhe", "estimate", "tank.kmhe", "train.csv", "--out", "-"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.close()
        assert process.stderr.read() == "kmhe: error: standard output was closed before the end.\n"
    assert process.returncode == 141


def test_estimating_imports_nothing_heavy():
    script = (
        "import sys; from kmhe.cli import main; main('estimate tank.kmhe test.csv --out o.csv'.split());"
        "print({'torch', 'mlflow', 'prefect', 'cvxpy', 'openpyxl', 'plotly', 'jinja2'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
    assert len(pd.read_csv("o.csv")) == 100
