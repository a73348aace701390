"""Made-up files in the shapes of real exports. A folder's files replace those of `base`, a clean hourly tank."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kmhe
from kmhe.errors import KmheError
from kmhe.evaluation.comparison import compare
from kmhe.evaluation.table_scores import score_comparison
from kmhe.model import parts_of
from kmhe.records.assembly import make_record
from kmhe.records.record import join_episodes
from kmhe.tables.options import reading_options

CASES = Path(__file__).with_name("cases")
ROLES = {"inputs": ["air"], "sensors": ["DO", "pH", "ORP"], "states": ["NH4", "NO3"]}
SINGLE = {"inputs": ["u"], "sensors": ["y"], "states": ["x"]}
AS_CLEAN = 0.13


def files(case):
    return [
        path if (path := CASES / case / name).exists() else CASES / "base" / name for name in ("hist.csv", "lab.csv")
    ]


def record(case, **options):
    return make_record(files(case), **ROLES, options=reading_options(**options))


def values(record):
    return np.hstack(join_episodes(record.episodes))


@cache
def model(case="base"):
    return kmhe.fit(files(case), **ROLES, method="linear", horizon=4)


@pytest.mark.parametrize("today", sorted(CASES.glob("*/today.csv")), ids=lambda path: path.parent.name)
def test_every_shape_scores_as_the_clean_table(today):
    scores = score_comparison(compare(parts_of(model()), today))
    assert scores["rmse"]["NH4"] < AS_CLEAN and scores["values"]["NH4"] == scores["rows"] in (50, 200)
    if today.parent.name != "own-time-columns":  # which lacks six readings
        clean = model().estimate(CASES / "base/test.csv")["NH4"][: scores["rows"]]
        step = -1 if today.parent.name == "t-stamp-unseen" else 1
        np.testing.assert_array_equal(model().estimate(today)["NH4"][::step], clean)


@pytest.mark.parametrize(
    ("case", "options", "note"),
    [
        ("lab-two-times", {}, "took 'Sampled' for the sampling time, not 'Reported'"),
        ("lab-two-sites", {"where": "site=Tank"}, "joined by time"),
        ("zone-column", {}, "CDT (UTC-05:00) were matched with those in UTC"),
        ("zone-abbreviation", {"zone": "America/Chicago"}, "matched with those in America/Chicago"),
    ],
)
def test_labs_give_the_clean_record(case, options, note):
    found = record(case, **options)
    np.testing.assert_array_equal(values(found), values(record("base")))
    assert note in " ".join(found.notes)


@pytest.mark.parametrize(
    ("case", "message"),
    [("lab-two-sites", "'site' tells them apart.*--where site="), ("zone-abbreviation", "CDT.*--zone")],
)
def test_what_cannot_be_known_is_asked(case, message):
    with pytest.raises(KmheError, match=message):
        record(case)


@pytest.mark.parametrize("case", ["lab-nd", "lab-below-limit"])
def test_values_below_a_limit_come_close_to_what_they_were(case):
    found = record(case)
    truth = values(record("base"))[:, 4]
    errors = (values(found)[:, 4] - truth)[truth < 4]
    assert len(errors) == 44 and abs(errors.mean()) < 0.05 and errors.std() < AS_CLEAN
    assert "'NH4' has 44 below a limit" in " ".join(found.notes)


def test_a_shutdown_is_left_out_named_and_flagged():
    fitted = parts_of(model("shutdown-zeros"))
    assert "60 row(s) from 2024-05-21 08:00 to 2024-05-23 19:00" in " ".join(fitted.details.notes)
    assert score_comparison(compare(fitted, CASES / "base/test.csv"))["rmse"]["NH4"] < AS_CLEAN
    result = model().estimate(CASES / "shutdown-zeros/hist.csv")
    assert result.index[result["status"].str.contains("shutdown")].tolist() == list(range(200, 260))
    assert np.abs(result["NH4"] - model().estimate(CASES / "base/hist.csv")["NH4"])[263:].max() < 0.2


def test_held_lab_values_are_found():
    found = make_record(CASES / "single/lab_held.csv", **SINGLE)
    truth = pd.read_csv(CASES / "single/plain.csv")["x"]
    np.testing.assert_array_equal(found.episodes[0].states[:, 0], truth.where(truth.index % 12 == 0))
    assert "'x' is held between samples" in found.notes[0]


@pytest.mark.parametrize("options", [{}, {"options": reading_options(batch="batch_id"), "time": ""}])
def test_each_batch_is_an_episode(options):
    assert [episode.rows for episode in make_record(CASES / "single/batches.csv", **SINGLE, **options).episodes] == [
        50
    ] * 6


def test_no_irregular_sample_is_lost():
    found = make_record(CASES / "single/irregular.csv", **SINGLE)
    rows = values(found)
    np.testing.assert_array_equal(rows[~np.isnan(rows[:, 1])], pd.read_csv(CASES / "single/irregular.csv").iloc[:, 1:])
    assert (len(found.episodes), found.period.length) == (1, 86_400)


def test_a_finer_time_is_named():
    with pytest.raises(KmheError, match="pass --time 'minutes'"):
        make_record(CASES / "single/subsecond.csv", **SINGLE)
    assert make_record(CASES / "single/subsecond.csv", **SINGLE, time="minutes").episodes[0].rows == 300


def test_names_that_repeat_are_completed_from_the_second_row():
    found = make_record(CASES / "single/two_row_header.csv", sensors="1", states="4")
    assert found.columns.sensors == ("Cell01 SNR(dB)",) and values(found)[0].tolist() == [3.104, 3.126]


def test_the_commands_take_the_options_and_the_model_remembers_them(run):
    hist, lab = files("lab-two-sites")
    roles = "--inputs air --sensors DO,pH,ORP --states N* --method linear --horizon 4"
    assert run(f"fit {hist} {lab} {roles} --where site=tank --exclude ..2024-05-13 --period 1h --out x.kmhe")[0] == 0
    assert "left out 24 row(s)" in run("inspect x.kmhe")[1]
    scores = json.loads(run(f"evaluate x.kmhe {hist} {lab} --exclude 2024-06-06.. --json")[1])
    assert scores["values"]["NH4"] == 144 and scores["rmse"]["NH4"] < AS_CLEAN
    assert "no column 'place'" in run(f"estimate x.kmhe {hist} --where place=a --out o.csv")[2]


@pytest.mark.parametrize(
    ("file", "lines"),
    [
        ("long-format/today.csv", ["Shape: long, with the tags in 'tag'", "Period: 1 h", "1.55     3.36"]),
        ("own-time-columns/today.csv", ["a time column for each signal", "gaps: 1, the longest 7 h"]),
        ("one-tag-a-row/today.csv", ["in several rows"]),
        ("zone-column/lab.csv", ["in CDT (UTC-05:00)", "Span: 2024-05-12 19:00 CDT to", "Period: 4 h"]),
        ("shutdown-zeros/hist.csv", ["Standing still: 2024-05-21 08:00 to 2024-05-23 19:00"]),
        ("lab-two-sites/lab.csv", ["Shape: wide", "Column 'site' tells them apart"]),
        ("lab-nd/lab.csv", ["44 past a limit"]),
        ("single/lab_held.csv", ["looks held between 25 values"]),
        ("single/batches.csv", ["Runs: 6"]),
        ("single/two_row_header.csv", ["Time: no column found"]),
    ],
)
def test_inspect_shows_how_a_table_is_understood(run, file, lines):
    status, text, _ = run(f"inspect {CASES / file}")
    assert status == 0 and all(line in text for line in lines), text
