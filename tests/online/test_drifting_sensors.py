"""A sensor that drifts or is badly recalibrated, on small plants with and without redundant sensors."""

import copy
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from systems import columns_of, linear_run

import kmhe
from kmhe.evaluation.inspection import describe
from kmhe.fitting.data import training_data
from kmhe.fitting.faults.drift_checks import most_wrongly_distrusted
from kmhe.fitting.replay import Replay
from kmhe.model import parts_of
from kmhe.online import engine, kernel
from kmhe.records.record import Record
from kmhe.storage.model_file import read_model

# What each sensor reads of the two states.
READS = {"A": (1, 0), "B": (0, 1), "C": (1, 1), "D": (1, -1), "E": (1, 0), "F": (0.5, 1)}
STATES = ["x1", "x2"]
FAULT = slice(100, 300)


def plant(rows, seed, load=0.0):
    """Each state has a disturbance of its own that nothing measures, and the feed drives the first."""
    rng = np.random.default_rng(seed)
    feed = np.repeat(rng.normal(size=rows), 5)[:rows]
    pushes = 0.4 * rng.normal(size=(rows, 2))
    x = lfilter([0, 1], [1, -0.85], pushes + np.outer(feed, [0.15, 0]) + np.outer(load, [0, 0.15]), axis=0)
    sensors = {name: x @ row + 0.05 * rng.normal(size=rows) for name, row in READS.items()}
    return pd.DataFrame({"feed": feed, **sensors, "x1": x[:, 0], "x2": x[:, 1]})


def lagging(frame):
    """Two sensors answer slowly, so that only their trends tie them to the others."""
    return frame.assign(**{name: lfilter([0.25], [1, -0.75], frame[name]) for name in "CD"})


@cache
def model(sensors, method="linear"):
    record = plant(1500, 0)
    record.loc[record.index % 10 > 0, STATES] = np.nan
    horizon = 2 if method == "linear" else None
    return kmhe.fit(record, inputs=["feed"], sensors=list(sensors), states=STATES, method=method, horizon=horizon)


def spoiled(frame, name, offset):
    offsets = np.zeros(len(frame))
    offsets[FAULT] = offset
    return frame.assign(**{name: frame[name] + offsets})


def error(estimates, frame, rows=FAULT):
    return np.sqrt(np.mean((estimates[STATES] - frame[STATES]).to_numpy()[rows] ** 2))


def covered(estimates, frame, rows=FAULT):
    std = estimates[[f"{name}_std" for name in STATES]].to_numpy()
    return np.mean((np.abs(estimates[STATES] - frame[STATES]).to_numpy() < 1.96 * std)[rows])


def items(estimates, word):
    return [{i.partition(":")[2] for i in text.split(";") if i.startswith(word)} for text in estimates["status"]]


@pytest.mark.parametrize("method", ["linear", "memory"])
@pytest.mark.parametrize("offset", [np.linspace(0, 2, 200), 1.0, -8.0], ids=["drift", "step", "large step"])
@pytest.mark.parametrize("sensor", ["A", "D"])
def test_a_sensor_with_redundancy_is_distrusted_until_it_is_mended(method, offset, sensor):
    fitted = model("ABCDEF", method)
    frame = plant(400, 1)
    clean = fitted.estimate(frame)
    estimates = fitted.estimate(spoiled(frame, sensor, offset))
    distrusted = items(estimates, "distrusted")
    assert all(names == {sensor} for names in distrusted[140:300]) and not any(distrusted[:100] + distrusted[350:])
    assert set().union(*items(estimates, "drift")) == {sensor}
    assert error(estimates, frame) < 1.6 * error(clean, frame) and covered(estimates, frame) > 0.9
    assert error(estimates, frame, slice(300, 400)) < 1.6 * error(clean, frame, slice(300, 400))


def test_two_sensors_that_cannot_be_told_apart_are_both_named_and_the_interval_allows_for_either():
    frame = plant(400, 2)
    estimates = model("ABE").estimate(spoiled(frame, "E", 1.0))
    assert all(names == {"A", "E"} for names in items(estimates, "drift")[120:300])
    assert not any(items(estimates, "distrusted")) and covered(estimates, frame) > 0.9


def test_a_sensor_that_alone_shows_a_change_in_the_plant_is_believed():
    frame = plant(400, 3, load=np.r_[np.zeros(100), np.full(300, 2.5)])
    estimates = model("AB").estimate(frame)
    assert not any(items(estimates, "distrusted")) and error(estimates, frame) < 0.1


def test_a_change_in_the_plant_that_several_sensors_show_is_no_fault():
    estimates = model("ABCDEF").estimate(plant(400, 3, load=np.r_[np.zeros(100), np.full(300, 2.5)]))
    assert not any(items(estimates, "drift"))


def test_two_sensors_that_fail_at_once_do_not_pass_in_silence():
    estimates = model("ABCDEF").estimate(spoiled(spoiled(plant(400, 6), "A", 1.0), "F", -1.0))
    assert "ok" not in set(estimates["status"][110:300])


def test_missing_readings_neither_raise_nor_hide_a_drift():
    frame = plant(400, 4)
    rng = np.random.default_rng(0)
    holed = frame.mask((rng.random(frame.shape) < 0.1) & frame.columns.isin([*READS, "feed"])).assign(F=np.nan)
    assert not any(items(model("ABCDEF").estimate(holed), "drift"))
    estimates = model("ABCDEF").estimate(spoiled(holed, "C", 1.0))
    assert set().union(*items(estimates, "distrusted")) == {"C"} and error(estimates, frame) < 0.07


def test_a_slow_sensor_is_not_blamed_for_what_its_twin_did_between_its_readings():
    frame = spoiled(plant(400, 1), "E", np.linspace(0, 2, 200))
    estimates = model("ABCDEF").estimate(frame.assign(A=frame["A"].where(frame.index % 4 == 0)))
    assert set().union(*items(estimates, "distrusted")) == {"E"}


def test_a_sensor_that_follows_the_square_of_the_others_is_checked_after_a_power_transform():
    def squared(frame):
        return frame.assign(A=(frame["A"] + 3.5) ** 2)

    record = squared(plant(1500, 0))
    record.loc[record.index % 10 > 0, STATES] = np.nan
    fitted = kmhe.fit(record, sensors=list("ABCD"), states=STATES, method="linear", horizon=1)
    estimates = fitted.estimate(spoiled(squared(plant(400, 1)), "A", 9.0))
    assert (np.abs(parts_of(fitted).calibration.parity.power_transform[0]) > 0.01).tolist() == [
        True,
        False,
        False,
        False,
    ]
    assert not any(items(estimates, "drift")[:100]) and items(estimates, "distrusted")[150:300].count({"A"}) > 120


def test_inspect_says_which_sensors_are_checked():
    text = " ".join(describe(parts_of(model("ABE"))).split())
    assert re.search(r"distrusted from an offset of 0\.\d+ in A, 0\.\d+ in E; not checked: B\.", text)


def test_a_stored_model_distrusts_in_compiled_code_as_in_python(monkeypatch):
    """Python checks every index too. The sample has the sensors' trends, and so the larger tableau."""
    stored = read_model(Path(__file__).with_name("parity_v2.kmhe"))
    frame = lagging(plant(160, 7))
    sensors = spoiled(frame, "B", 2.0)[list("ABCD")].to_numpy(copy=True)
    sensors[[30, 140], [0, 2]] = np.nan
    compiled = engine.Engine(stored).run(frame[["feed"]].to_numpy(), sensors)
    monkeypatch.setattr(engine, "packed", lambda value: value)
    monkeypatch.setattr(kernel, "run", kernel.step_through)
    plain = engine.Engine(stored).run(frame[["feed"]].to_numpy(), sensors)
    assert compiled.status == plain.status and plain.status[-1] == "drift:B;distrusted:B"
    np.testing.assert_allclose(compiled.x, plain.x, atol=1e-4)


def test_a_saved_model_and_a_resumed_estimator_go_on_distrusting(tmp_path):
    frame = spoiled(plant(330, 5), "B", np.linspace(0, 2, 200))
    model("ABCDEF").save(tmp_path / "model.kmhe")
    whole = model("ABCDEF").estimate(frame)
    estimator = kmhe.load(tmp_path / "model.kmhe").estimator()
    for k, y in enumerate(frame[list(READS)].to_numpy()):
        estimator = copy.deepcopy(estimator) if k % 25 == 3 else estimator
        x, std, status = estimator.step(y, [frame["feed"][k - 1]] if k else None)
        assert [*x, *std, status] == whole.loc[k, [*STATES, "x1_std", "x2_std", "status"]].tolist()
    assert whole["status"][250] == "drift:B;distrusted:B"


def test_the_sensor_whose_being_distrusted_did_harm_is_found():
    episode = linear_run(400, 0, 0.05)[0]
    data = training_data(Record(columns_of(episode), (episode,), None))
    plain = Replay(data.whole.states + 0.1)
    worse = plain.x.copy()
    distrusted = np.zeros((400, 2), bool)
    distrusted[50:60, 0] = distrusted[200:210, 1] = True
    assert most_wrongly_distrusted(data, [Replay(worse, distrusted=distrusted)], [plain]) is None
    worse[205:230] += 1
    assert most_wrongly_distrusted(data, [Replay(worse, distrusted=distrusted)], [plain]) == 1
