"""Standard deviations and the status, on a system with six sensors for three states."""

import numpy as np
import pytest
from systems import ROLES, linear_run, table

import kmhe

SENSORS = np.random.default_rng(0).normal(size=(6, 3))


def run(rows, seed):
    episode, truth = linear_run(rows, seed, 0.2, c=SENSORS, disturbance=0.1)
    return table(episode), truth


@pytest.fixture(scope="module")
def model():
    return kmhe.fit(run(4000, 0)[0], **ROLES, method="linear", horizon=4)


def states(estimates, suffix=""):
    return estimates[[f"x{i}{suffix}" for i in (1, 2, 3)]].to_numpy()


def test_intervals_cover_the_truth_and_healthy_sensors_pass(model):
    frame, truth = run(3000, 1)
    estimates = model.estimate(frame)
    assert 0.9 < (np.abs(states(estimates) - truth) < 1.96 * states(estimates, "_std")).mean() < 0.995
    assert (estimates["status"] != "ok").mean() < 0.005


def test_missing_values_are_named_and_widen_the_interval(model):
    frame, _ = run(100, 2)
    holed = frame.copy()
    held = frame.copy()
    holed.loc[50, ["y1", "y2", "y3", "y4"]] = np.nan
    clean = model.estimate(frame)
    estimates = model.estimate(holed)
    assert estimates["status"][50] == "missing:y1;missing:y2;missing:y3;missing:y4"
    assert (states(estimates, "_std")[50] > 1.02 * states(clean, "_std")[50]).all()

    holed = frame.assign(u1=frame["u1"].mask(frame.index == 70))
    held.loc[70, "u1"] = frame.loc[69, "u1"]
    assert "missing:u1" in model.estimate(holed)["status"][71]
    np.testing.assert_array_equal(states(model.estimate(holed)), states(model.estimate(held)))


@pytest.mark.parametrize("size", [5, 1e3, -1e12])
def test_a_spike_is_treated_as_a_missing_reading(model, size):
    frame, _ = run(100, 3)
    spiked = frame.copy()
    holed = frame.copy()
    spiked.loc[50, "y3"] = frame.loc[50, "y3"] + size
    holed.loc[50, "y3"] = np.nan
    estimates = model.estimate(spiked)
    assert estimates["status"][50] == "spike:y3" and set(estimates["status"][51:]) == {"ok"}
    np.testing.assert_allclose(states(estimates), states(model.estimate(holed)), atol=1e-12)


def test_stuck_and_drifting_sensors_are_named(model):
    frame, _ = run(300, 4)
    stuck = frame.copy()
    drifting = frame.copy()
    stuck.loc[100:, "y2"] = frame.loc[100, "y2"]
    drifting.loc[100:, "y5"] += np.linspace(0, 1, 200)
    assert all("stuck:y2" in text for text in model.estimate(stuck)["status"][115:])
    status = model.estimate(drifting)["status"]
    assert set(status[:100]) == {"ok"} and all("drift:y5" in text for text in status[-30:])


def test_operation_outside_the_training_range_is_named(model):
    frame, _ = run(60, 5)
    frame.loc[40, "u2"] = 12.0
    assert "outside:u2" in model.estimate(frame)["status"][41]
