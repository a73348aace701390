"""Lab results with --resume. The truth is one unbroken run."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tank

import kmhe
from kmhe.cli import main
from kmhe.live.files import estimate_file
from kmhe.live.labs import result_log
from kmhe.live.labs.source import Labs
from kmhe.live.resume.checkpoint import Checkpoint
from kmhe.live.settings import LiveSettings
from kmhe.model import parts_of
from kmhe.storage.model_file import read_model

STATES = tank.ROLES["states"]
SAMPLES = Path(__file__).parent
PLANT = tank.record(100).assign(NH4=lambda plant: plant["NH4"] + 0.03)
LAB = PLANT[["time", *STATES]][4::6]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def call(plant, lab, delay="2h", model=None, out="out.csv", resume="state", **options):
    plant.to_csv("in.csv", index=False)
    if lab is not None:
        lab.to_csv("lab.csv", index=False)
    labs = None if lab is None else Labs("lab.csv", delay)
    estimate_file(model or tank.fitted(), "in.csv", out, resume=resume, labs=labs, **options)
    return Path(out).read_text().splitlines()


def unbroken(plant, lab, delay="2h", model=None):
    return call(plant, lab, delay, model, "whole.csv", None)


@pytest.mark.parametrize("export", ["growing", "shuffled", "new only", "ahead"])
@pytest.mark.parametrize("delay", [None, "2h"])
def test_calls_equal_one_run(export, delay):
    plant = PLANT.drop(index=[21, 22, *range(50, 60)], columns=STATES)
    lab = LAB.assign(time=LAB["time"] + pd.Timedelta("4min"), NH4=LAB["NH4"].mask(LAB.index == 34, 101.0))
    start = 0
    for stop in (3, 5, 20, 20, 33, 34, 48, 49, 70, 88):
        end = plant["time"].iloc[stop - 1]
        known = lab[lab["time"] <= end]
        given = {"growing": known, "shuffled": known.sample(frac=1, random_state=stop), "ahead": lab}
        found = call(plant[:stop], given.get(export, known[start:]), delay)
        start = len(known)
    assert found == unbroken(plant, lab, delay)
    assert (
        sum("lab-outlier:NH4" in line for line in found) == sum("lab-unmatched:NH4" in line for line in found[:55]) == 1
    )


@pytest.mark.parametrize("times", ["none", "restarting"])
@pytest.mark.parametrize("grows", [True, False])
def test_the_table_itself_with_no_dates(times, grows):
    history = tank.record(600, 0).assign(time=range(600))
    plant = PLANT.assign(time=np.arange(100) % 40)
    if times == "none":
        history = history.drop(columns="time")
        plant = plant.drop(columns="time")
    model = parts_of(kmhe.fit(history, **tank.ROLES, method="linear", horizon=3))
    for start, stop in ((0, 25), (25, 40), (40, 70), (70, 100)):
        part = plant[0 if grows else start : stop]
        found = call(part, part, 5, model)
    assert found == unbroken(plant, plant, 5, model)


def test_a_result_that_turns_up_late_or_corrected_acts_from_the_next_new_row():
    wrong = LAB[:5].assign(NH4=LAB["NH4"] + 0.02).drop(index=10)
    first = call(PLANT[:40], wrong)
    found = call(PLANT, LAB)
    whole = unbroken(PLANT, LAB)
    assert found[:41] == first != whole[:41] and found[41:] == whole[41:]


def test_results_count_for_rows_that_were_estimated_before_any_were_given():
    call(PLANT[:40], None)
    assert call(PLANT, LAB)[41:] == unbroken(PLANT, LAB)[41:]


def test_a_result_given_with_no_new_row_is_kept():
    call(PLANT[:40], LAB[:0])
    call(PLANT[:40], LAB)
    assert call(PLANT, None)[41:] == unbroken(PLANT, LAB)[41:]


@pytest.mark.parametrize("after_output", [False, True])
def test_a_kill_loses_and_repeats_no_result(monkeypatch, after_output):
    call(PLANT[:30], LAB)
    save = Checkpoint.save
    replace = Path.replace

    def die(path, target):
        if after_output and Path(target).name == "state":
            raise KeyboardInterrupt
        return replace(path, target)

    def save_and_die(state, path):
        save(state, path)
        if not after_output:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", die)
        patch.setattr(Checkpoint, "save", save_and_die)
        call(PLANT[:60], LAB)
    assert call(PLANT, LAB) == unbroken(PLANT, LAB)


def test_the_state_keeps_a_bounded_number_of_results(monkeypatch, caplog):
    monkeypatch.setattr(result_log, "LIVE", LiveSettings(max_results=8))
    for stop in (30, 60, 80, 100):
        found = call(PLANT[:stop], LAB[LAB.index < stop])
    assert len(Checkpoint.load(Path("state")).lab_arrays["value"]) <= 16
    assert found == unbroken(PLANT, LAB) and not caplog.text
    call(PLANT, pd.concat([LAB, PLANT[["time", "NH4"]][1:2]]))
    assert "1 result(s) came too long after their sampling time" in caplog.text


def test_a_last_line_with_no_end_is_named(caplog):
    call(PLANT[:40], None)
    Path("lab.csv").write_text(LAB[:3].to_csv(index=False).rstrip())
    estimate_file(tank.fitted(), "in.csv", "out.csv", resume="state", labs=Labs("lab.csv"))
    assert "lab.csv: its last line may be half-written" in caplog.text


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_a_new_model_makes_its_own_correction(shape, caplog):
    def rows(stop):
        plant = PLANT[:stop].drop(columns=STATES)
        return plant if shape == "wide" else plant.melt("time", var_name="tag").sort_values("time", kind="stable")

    earlier = len(call(rows(60), LAB))
    found = call(rows(100), LAB, model=tank.fitted(1), allow_new_model=True)
    own = unbroken(rows(100), LAB, model=tank.fitted(1))
    assert (
        found[earlier] == own[earlier].replace(",ok", ",new-model")
        and found[earlier + 1 :] == own[earlier + 1 : len(found)]
    )
    assert f"its own lab correction from the {earlier - 1} earlier rows" in caplog.text


def test_a_new_model_with_no_earlier_rows_starts_clean(caplog):
    call(PLANT[:60], LAB[:8])
    found = pd.DataFrame(
        line.split(",") for line in call(PLANT[60:], LAB[:8], model=tank.fitted(1), allow_new_model=True)
    )
    np.testing.assert_allclose(found[1][-10:].astype(float), tank.model(1).estimate(PLANT)["NH4"][-10:], atol=1e-4)
    assert "starts with no lab correction" in caplog.text


def test_a_model_and_a_state_of_version_1_take_results(tmp_path, caplog):
    os.chdir(shutil.copytree(SAMPLES / "state_v1", tmp_path / "old"))
    model = read_model("tank.kmhe")
    estimate_file(model, "in.csv", "plain.csv")
    plain = pd.read_csv("plain.csv")
    plain[["time"]].assign(NH4=plain["NH4"] + 0.02).iloc[[5, 36, 38, 40]].to_csv("lab.csv", index=False)
    assert estimate_file(model, "in.csv", "out.csv", resume="state", labs=Labs("lab.csv")) == 29
    change = pd.read_csv("out.csv")["NH4"] - plain["NH4"]
    assert change[:37].abs().max() < 1e-7 and change[37:].between(0.003, 0.02).all()
    assert "1 result(s) were sampled before the first estimate that is kept" in caplog.text


def test_the_commands(capsys):
    tank.model().save("m.kmhe")
    expected = unbroken(PLANT, LAB)
    assert main(["estimate", "m.kmhe", "in.csv", "--labs", "lab.csv", "--lab-delay", "2h", "--out", "cli.csv"]) == 0
    assert Path("cli.csv").read_text().splitlines() == expected
    assert main(["estimate", "m.kmhe", "in.csv", "--labs", "lab.csv", "--out", "lab.csv"]) == 1
    assert main(["evaluate", "m.kmhe", "in.csv", "--labs", "in.csv"]) == 0
    assert "of the last value" in capsys.readouterr().out


def test_one_long_table_holds_readings_and_results():
    wide = PLANT.drop(columns=STATES).join(LAB[STATES])
    long = wide.melt("time", var_name="tag").dropna().sort_values("time", kind="stable")
    for stop in (2, 50, 51, 170, len(long)):
        found = call(long[:stop], long[:stop])
    assert found == unbroken(wide, LAB)


def test_a_repeated_hour_lets_no_result_act_early():
    utc = pd.date_range("2024-11-02 20:00", periods=60, freq="15min", tz="America/Chicago")
    plant = PLANT[:60].assign(time=utc.tz_localize(None))
    lab = plant[["time", "NH4"]][25:26]  # 01:15 in its second pass
    for stop in (22, 26, 60):
        found = call(plant[:stop], lab, None)
    plain = unbroken(plant, None)
    assert found == unbroken(plant, lab, None) and found[:29] == plain[:29] and found[29] != plain[29]


def test_a_result_from_a_shutdown_is_not_used(caplog):
    plant = PLANT.copy()
    plant.loc[40:69, ["air", "DO", "pH"]] = 0
    found = unbroken(plant, LAB.loc[[58]])
    assert "shutdown;lab-unmatched:NH4;lab-unmatched:NO3" in found[67]
    assert found[68:] == unbroken(plant, None)[68:] and "2 result(s) were sampled in a shutdown" in caplog.text
