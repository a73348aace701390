"""Beyond the record: forward folds, the bounded hedge, the fallback, and a sensor at rest."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import kmhe
from kmhe import threads
from kmhe.cli import main
from kmhe.fitting.folds import forward_splits, held_blocks
from kmhe.fitting.stacking import Reach, hedged, stacking_weights
from kmhe.model import parts_of
from kmhe.online import engine, kernel
from kmhe.storage.archive import read_archive, write_archive
from kmhe.storage.model_file import VERSION, fingerprint

SAMPLE = Path(__file__).with_name("readout_v4")


def wandering(rng, rows, pole=0.9):
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=rows))


def stream(unexplained, rows=900):
    """The state follows one sensor, which falls far for a few rows now and then."""
    rng = np.random.default_rng(0)
    probe = wandering(rng, rows) - 7 * (np.arange(rows) % 200 // 3 == 30)
    other = wandering(rng, rows)
    x = probe + unexplained * wandering(rng, rows)
    return pd.DataFrame({"probe": probe, "other": other, "x": x})


def fit_stream(frame):
    return kmhe.fit(frame[:700], sensors=["probe", "other"], states=["x"], method="memory")


def test_a_failing_probe_is_not_followed_where_the_sensors_say_little():
    frame = stream(unexplained=1.5)
    model = fit_stream(frame)
    usual = model.estimate(frame)[700:]
    failed = model.estimate(frame.assign(probe=frame["probe"].where(frame.index < 700, 0.1 * frame["probe"] - 7)))[760:]
    assert (usual["status"] == "ok").mean() > 0.95
    assert failed["x"].mean() > -7 / 2  # The probe alone says −7.
    assert failed["status"].str.contains("unsampled").all()
    assert failed["x_std"].mean() > 1.3 * usual["x_std"].mean()


def test_a_plant_that_the_sensors_explain_is_followed_beyond_the_record():
    frame = stream(unexplained=0.02)
    later = frame.assign(probe=frame["probe"] + 6 * np.clip((frame.index - 700) / 30, 0, 1))
    estimates = fit_stream(frame).estimate(later)[760:]
    assert np.abs(estimates["x"] - later["probe"][760:]).mean() < 0.5
    assert estimates["status"].str.contains("unsampled").all()


def duffing(rows=1500):
    drive = np.random.default_rng(0).normal(size=rows)
    x = np.zeros(rows)
    for k in range(2, rows):
        x[k] = 1.45 * x[k - 1] - 0.92 * x[k - 2] - 0.03 * x[k - 1] ** 3 + 0.2 * drive[k - 1]
    return pd.DataFrame({"drive": drive, "x": x})


def test_a_cubic_spring_is_found_exactly_and_no_network_is_trained():
    frame = duffing()
    model = kmhe.fit(frame[:1100], sensors=["drive"], states=["x"])
    errors = (model.estimate(frame)["x"] - frame["x"])[1100:]
    assert errors.std() < 0.002 * frame["x"].std()
    assert "koopman" not in parts_of(model).details.tried and "method koopman" not in " ".join(model.notes)


def test_one_thread_and_several_give_the_same_model(monkeypatch):
    models = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        models.append(parts_of(fit_stream(stream(1.0))))
    assert fingerprint(models[0]) == fingerprint(models[1])


@pytest.mark.parametrize("labs", [40, 2000])
def test_a_forward_fold_learns_only_from_earlier_rows(labs):
    labelled = np.random.default_rng(0).random(4000) < labs / 4000
    blocks = held_blocks(labelled)
    splits = forward_splits(blocks)
    for held, tested in splits:
        assert np.flatnonzero(~held).max() + 1 == np.flatnonzero(tested).min()
    tested_rows = np.sum([blocks[0], *(tested for _, tested in splits)], axis=0)
    assert tested_rows.max() == 1 and 0.45 < tested_rows[labelled].mean() < 0.65


def test_a_far_reaching_predictor_must_also_be_good_forward():
    near, far = np.random.default_rng(0).normal(size=(2, 400, 1))
    blocked = np.array([near, 0.5 * far])
    reaches = [Reach.NEAR, Reach.FAR]
    assert stacking_weights([blocked, blocked], reaches)[1] > 0.7
    assert stacking_weights([blocked, np.array([near, 1.5 * far])], reaches)[1] == 0


def test_the_hedge_grows_with_what_is_unexplained_and_with_the_lab_values():
    unexplained, lab_counts = np.array([0.01, 0.1, 2.0, 2.0]), np.array([10**12, 10**12, 10**12, 100])
    weights = hedged(np.array([np.ones(4), np.zeros(4)]), [Reach.NEAR, Reach.BOUNDED], unexplained, lab_counts)
    np.testing.assert_allclose(weights, [[1, 0.88, 0.8, 0.9], [0, 0.12, 0.2, 0.1]])


def every_part(rows=500):
    """A record whose model has trees, a NARX model, a logarithm and a rest."""
    frame = duffing(rows)
    rng = np.random.default_rng(1)
    valve = np.maximum(wandering(rng, rows), 0)
    gas = np.exp(wandering(rng, rows, 0.5) / 3 + valve)
    return frame.assign(time=np.arange(rows), valve=valve, gas=gas)


@cache
def stored():
    return parts_of(kmhe.load(SAMPLE / "plant.kmhe"))


def test_a_stored_model_with_every_part_goes_on_from_its_stored_state(tmp_path, monkeypatch):
    readout = stored().lift.readout
    parts = (readout.forest.roots, readout.narx.targets, readout.exponentials, stored().calibration.limits.rests)
    assert all(map(len, parts))
    monkeypatch.chdir(shutil.copytree(SAMPLE, tmp_path / "copy"))
    assert not main(["estimate", "plant.kmhe", "today.csv", "--resume", "state", "--out", "new.csv"])
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), pd.read_csv("expected.csv"), rtol=1e-3, atol=1e-4)


def test_that_step_equals_the_same_code_run_by_python(monkeypatch):
    sensors = every_part()[["drive", "valve"]].to_numpy()[:25] * [1, 3]
    compiled = engine.Engine(stored()).run(np.zeros((25, 0)), sensors)
    monkeypatch.setattr(engine, "packed", lambda value: value)
    monkeypatch.setattr(kernel, "run", kernel.step_through)
    by_python = engine.Engine(stored()).run(np.zeros((25, 0)), sensors)
    np.testing.assert_allclose(compiled.x, by_python.x, atol=1e-3)
    np.testing.assert_allclose(compiled.std, by_python.std, rtol=1e-3)


@pytest.mark.parametrize(
    ("key", "place", "value"),
    [
        ("forest_right", 0, 0),
        ("forest_right", 0, 10**8),
        ("forest_filters", -1, 0),
        ("forest_filters", 0, 10**6),
        ("forest_roots", 0, -1),
        ("forest_targets", 0, 2),
        ("narx_factors", 0, 99),
        ("narx_order", (), 0),
        ("narx_targets", 0, 2),
        ("fallback_caution", 0, -1),
        ("readout_exponentials", 0, np.inf),
        ("skew_usual_levels", 1, 0),
    ],
)
def test_a_part_that_would_lead_the_step_astray_is_refused(key, place, value, tmp_path):
    header, arrays = read_archive(SAMPLE / "plant.kmhe", "model", VERSION)
    arrays[key] = arrays[key].copy()
    arrays[key][place] = value
    write_archive(tmp_path / "bad.kmhe", "model", VERSION, header, arrays)
    with pytest.raises(kmhe.KmheError, match="damaged"):
        kmhe.load(tmp_path / "bad.kmhe")


@pytest.mark.parametrize(("value", "is_stuck"), [(0.0, False), (0.7, True)])
def test_a_shut_valve_is_not_stuck_but_a_half_open_one_is(value, is_stuck):
    frame = every_part()
    frame.loc[100:, "valve"] = value
    status = kmhe.load(SAMPLE / "plant.kmhe").estimate(frame)["status"]
    assert status[130:].str.contains("stuck:valve").tolist() == [is_stuck] * 370
