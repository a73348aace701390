"""What a report says, against what the commands print and against estimates made apart from it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank
from pages import Page, unpacked

import kmhe
from kmhe.evaluation.trials import run_trial
from kmhe.evaluation.verdicts import Errors
from kmhe.fitting import folds
from kmhe.records.assembly import make_record
from kmhe.report import page, sensor_worth
from kmhe.report.grades import Grade, grade_errors
from kmhe.report.of_trials import trial_findings
from kmhe.report.settings import SETTINGS

FIT = "fit plant.csv --inputs air --sensors DO,pH --states N* --method linear --horizon 3 --out m.kmhe --report r.html"
EVALUATE = "evaluate tank.kmhe plant.csv --json"


def rmse(estimates, truth):
    return float(np.sqrt(np.nanmean((np.asarray(estimates) - np.asarray(truth)) ** 2)))


def sparse(rows, every=5, seed=1):
    frame = tank.record(rows, seed)
    frame.loc[frame.index % every > 0, ["NH4", "NO3"]] = np.nan
    return frame


@pytest.mark.parametrize("composite", ["", "--composite 1h"])
def test_a_fit_shows_the_held_out_estimates_behind_the_printed_errors(run, composite):
    frame = sparse(900).drop(range(400, 430))
    frame.loc[700:, "NH4"] += 1  # which the model that did not see those rows cannot know
    frame["NO3"] += 30 * np.random.default_rng(0).normal(size=len(frame))
    frame.to_csv("plant.csv", index=False)
    printed = run(f"{FIT} {composite}")
    report = Page()
    for state, name in enumerate(("NH4", "NO3")):
        errors = next(line.split()[1:] for line in printed.splitlines() if line.startswith(f"  {name}"))
        assert report.summary()[name][1] == errors
        series = report.series(state)
        assert rmse(series["estimate"], series["lab"]) == pytest.approx(float(errors[0]), rel=2e-3)
        assert rmse(series["pairedEstimate"], series["pairedLab"]) == pytest.approx(float(errors[0]), rel=2e-3)
        assert report.worth(state)["None lost"] == float(errors[0])
    assert "next to nothing for NO3:" in printed and report.summary()["NO3"][0] == "Do not rely on it"
    on_own_rows = json.loads(run("evaluate m.kmhe plant.csv --json"))["rmse"]["NH4"]
    assert float(report.summary()["NH4"][1][0]) > 1.05 * on_own_rows
    assert [number for *_, number in report.data["blocks"]] == [1, 2, 3, 4, 5]
    assert series["time"] == pytest.approx((frame["time"] - pd.Timestamp(0)).dt.total_seconds(), abs=0.5)
    assert np.flatnonzero(np.diff(series["stretch"])).tolist() == [399]
    assert "split at 1 gap(s)" in report.text and report.table("sources")["plant.csv"][1:3] == ["870", "time"]


def test_a_large_fit_scores_only_the_rows_that_it_held_out(run, monkeypatch):
    monkeypatch.setattr(folds, "is_large", lambda data: True)
    sparse(1200).to_csv("plant.csv", index=False)
    run(FIT)
    report = Page()
    assert [number for *_, number in report.data["blocks"]] == [0, 1, 0, 2, 0, 3]
    series = report.series(0)
    _, errors, _, values = report.summary()["NH4"]
    held = np.any([(series["time"] >= a) & (series["time"] < b) for a, b, n in report.data["blocks"] if n], axis=0)
    assert values == "60" and not np.isnan(series["estimate"]).any()
    assert series["pairedLab"] == pytest.approx(series["lab"][held & ~np.isnan(series["lab"])])
    assert rmse(series["estimate"][held], series["lab"][held]) == pytest.approx(float(errors[0]), rel=2e-3)


@pytest.mark.parametrize("labs", ["", "--labs plant.csv --lab-delay 2h", "--composite 1h"])
def test_a_sensors_worth_is_the_error_with_its_column_emptied(run, labs):
    frame = sparse(300).drop(range(100, 120))[::-1]
    frame["NH4"] += 0.3
    frame.to_csv("plant.csv", index=False)
    scores = json.loads(run(f"{EVALUATE} {labs} --report r.html"))
    report = Page()
    verdict, errors, coverage, values = report.summary()["NH4"]
    assert errors[:2] == [f"{scores[key]['NH4']:.4g}" for key in ("rmse", "rmse_of_mean")]
    assert (coverage, values) == (f"{scores['coverage_by_state']['NH4']:.1%}", str(scores["values"]["NH4"]))
    if not labs:
        known = frame["NH4"].dropna()[::-1]
        last = known.shift().fillna(tank.model().scaling.states.mean[0])
        assert float(errors[2]) == pytest.approx(rmse(last, known), rel=1e-3)
        assert "too low" in report.text and "None of the lab values that it was fitted on" in report.text
    elif "--labs" in labs:
        assert errors[2] == f"{scores['rmse_of_last']['NH4']:.4g}" and "each from 2h after" in report.text
    for column in ("DO", "pH", "air"):
        frame.assign(**{column: np.nan}).to_csv("plant.csv", index=False)
        lost = json.loads(run(f"{EVALUATE} {labs}"))["rmse"]
        assert [report.worth(state)[column] for state in (0, 1)] == pytest.approx(list(lost.values()), rel=1e-3)


@pytest.mark.parametrize(
    "command", [FIT, f"{EVALUATE} --report r.html", f"{EVALUATE} --labs plant.csv --report r.html"]
)
def test_on_a_long_record_a_sample_gives_about_the_same_worth(run, monkeypatch, command):
    sparse(3000, every=10).to_csv("plant.csv", index=False)
    run(command)
    whole = Page()
    monkeypatch.setattr(sensor_worth, "SETTINGS", replace(SETTINGS, replay_microseconds=0))
    run(command)
    assert "spread over the record" in Page().text and "spread over the record" not in whole.text
    assert Page().worth(0) == pytest.approx(whole.worth(0), rel=0.25)


@pytest.mark.parametrize(
    ("rows", "dropped", "said"),
    [
        (slice(0, 600), [], "was fitted on all of these lab values"),
        (slice(300, 900), [], "was fitted on about 50% of these"),
        (slice(0, 600), ["NO3"], "it cannot be told whether"),
    ],
)
def test_rows_that_the_model_was_fitted_on_are_called_so(run, rows, dropped, said):
    later = tank.record(300, 2, start="2024-05-20 06:00")
    pd.concat([tank.record(600, 0), later])[rows].drop(columns=dropped).to_csv("plant.csv", index=False)
    run(f"{EVALUATE} --report r.html")
    assert said in Page().text
    assert (Page().summary()["NO3"][0] == "Not tested") == bool(dropped)


def test_a_model_of_version_1_cannot_tell_what_it_was_fitted_on(run):
    path = Path(__file__).parents[1] / "online/model_v1/koopman.kmhe"
    model = kmhe.load(path)
    rng = np.random.default_rng(0)
    names = (*model.inputs, *model.sensors, *model.states)
    mean, std = np.hstack(model.scaling)
    pd.DataFrame(mean + std * rng.normal(size=(30, len(names))), columns=names).to_csv("plant.csv", index=False)
    run("evaluate", str(path), "plant.csv", "--report", "r.html")
    assert "does not tell which rows it was fitted on" in Page().text
    assert list(Page().summary()) == list(model.states)


def test_flags_and_notes_are_all_there(run):
    frame = tank.record(200)
    frame.loc[50:59, "DO"] = np.nan
    frame.loc[120, "pH"] = 1e4
    frame.to_csv("plant.csv", index=False)
    run(f"{EVALUATE} --exclude 2024-05-15..2024-05-15 --report r.html")
    report = Page()
    assert report.table("flag-list")["missing DO"][1:] == ["10", "2024-05-14 12:30", "2024-05-14 14:45"]
    assert report.table("flag-list")["spike pH"][1:3] == ["1", "2024-05-15 06:00"]
    assert unpacked(report.data["lanes"][0]["first"]) == pytest.approx([frame["time"][50].timestamp()], abs=0.5)
    assert "left out 96 row(s)" in report.text


@pytest.mark.parametrize(("first", "said"), [(0, "no usable reading at any lab value"), (150, "from the 30 lab value")])
def test_an_error_from_missing_sensors_is_not_blamed_on_the_model(run, first, said):
    frame = sparse(300)
    frame.loc[first:, ["air", "DO", "pH"]] = np.nan
    frame.to_csv("plant.csv", index=False)
    run(f"{EVALUATE} --report r.html")
    text = Path("r.html").read_text()
    assert text.count(said) == 2 and "add next to nothing" not in text


def test_a_slipped_decimal_point_is_named(run):
    frame = sparse(200)
    frame.loc[100, "NH4"] = 104
    frame.to_csv("plant.csv", index=False)
    run(f"{EVALUATE} --report r.html")
    others = rmse(tank.model().estimate(frame)["NH4"], frame["NH4"].mask(frame.index == 100))
    assert f"one lab value, 104 at 2024-05-15 01:00. Check it: without it, the error is {others:.4g}." in Page().text
    assert Page().text.count("one lab value") == 1


def in_zone(frame):
    times = pd.date_range("2024-11-02 18:00", periods=len(frame), freq="15min", tz="America/Chicago")
    return frame.assign(time=times.tz_convert("UTC"))


@pytest.mark.parametrize(
    ("change", "options", "label", "first"),
    [
        (lambda frame: frame.drop(columns="time"), "", "Row", 1),
        (lambda frame: frame.assign(time=100 + frame.index / 96), "", "Time, in the table's unit", 100),
        (in_zone, "", "Time (UTC)", pd.Timestamp("2024-11-02 23:00").timestamp()),
        (in_zone, "--zone America/Chicago", "Time (America/Chicago)", pd.Timestamp("2024-11-02 18:00").timestamp()),
        (lambda frame: frame.assign(time=frame.index % 100, lot=frame.index // 100), "--batch lot", "Row, with", 1),
    ],
    ids=["none", "numbers", "utc", "zone", "batches"],
)
def test_every_kind_of_time_gives_a_rising_axis(run, change, options, label, first):
    change(sparse(300)).to_csv("plant.csv", index=False)
    for command in (FIT, "evaluate m.kmhe plant.csv --report r.html"):
        run(f"{command} {options}")
        report = Page()
        times = report.series(0)["time"]
        stretch = report.series(0)["stretch"]
        assert label in report.text and times[0] == pytest.approx(first, rel=1e-10) and (np.diff(times) >= 0).all()
        assert np.ptp(stretch) == 2 * ("lot" in options)


def test_a_model_with_no_sensors_and_a_state_with_few_values(run):
    frame = sparse(400)
    frame.loc[~frame.index.isin([50, 150, 250, 350]), "NO3"] = np.nan
    frame.to_csv("plant.csv", index=False)
    run(FIT.replace("--sensors DO,pH", ""))
    worth = Page().worth(0)
    assert list(worth) == ["None lost", "air"] and worth["air"] > 3 * worth["None lost"]
    assert "With only 4 lab values, that may be chance." in Page().text


@pytest.mark.parametrize(
    ("errors", "values", "grade"),
    [
        (Errors(0.5, 1, 0.6), 10, Grade.GOOD),
        (Errors(0.6, 1, None), 10, Grade.USEFUL),
        (Errors(0.1, 1, 0.09), 10, Grade.BEHIND_LAST),
        (Errors(0.91, 1, 2), 3, Grade.POOR),
        (Errors(0.1, 1, 2), 9, Grade.FEW_VALUES),
        (Errors(1e-9, 0, 0), 50, Grade.CONSTANT),
        (Errors(), 0, Grade.UNTESTED),
    ],
)
def test_grades(errors, values, grade):
    assert grade_errors(errors, values) is grade


def findings_on_test_rows(model, frame):
    record = make_record(frame, **tank.ROLES)
    runs = [run_trial(model, episode, guess=False) for episode in record.episodes]
    return trial_findings(model, record, runs, is_simulated=False)


def test_the_pipelines_report_on_tables_has_the_errors_of_its_test_rows(tmp_path):
    frame = sparse(300)
    frame.loc[:99, ["NH4", "NO3"]] = np.nan
    page.write_report(findings_on_test_rows(tank.fitted(), frame), "chosen", tmp_path / "r.html")
    report = Page(tmp_path / "r.html")
    assert report.summary()["NH4"][1][0] == f"{rmse(tank.model().estimate(frame)['NH4'], frame['NH4']):.4g}"
    assert report.data["blocks"] == [[1, 101, 0], [101, 300, 1]]


def test_the_pipelines_report_compares_a_composite_sample_with_the_mean_estimate():
    frame = sparse(300)[1:]
    usual = tank.fitted()
    model = usual.with_details(reading=replace(usual.details.reading, composite={"*": "1h"}))
    findings = findings_on_test_rows(model, frame)
    means = tank.model().estimate(frame)["NH4"].rolling(4).mean()
    assert findings.errors[0].rmse == pytest.approx(rmse(means, frame["NH4"]))


def test_a_report_that_fails_does_not_lose_the_model(run, monkeypatch):
    monkeypatch.setattr(page, "plot_data", lambda *_: 1 / 0)
    sparse(300).to_csv("plant.csv", index=False)
    assert "kmhe: error: The model is saved as m.kmhe, but its report is not" in run(FIT, status=1)
    assert kmhe.load("m.kmhe").states == ("NH4", "NO3") and not Path("r.html").exists()
