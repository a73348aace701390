"""Records of kinds that the benchmarks lack. Each test is the case for one rule of the fit."""

import numpy as np
from systems import ROLES, linear_run, table

import kmhe
from kmhe.fitting.faults.redundancy import find_redundancy
from kmhe.model import parts_of


def test_an_analyser_that_is_blank_between_readings_is_not_missing_there():
    frame = table(linear_run(900, 0, 0.05)[0])
    frame.loc[frame.index % 4 > 0, "y2"] = np.nan
    model = kmhe.fit(frame, **ROLES, method="linear", horizon=4)
    assert parts_of(model).constants.cycles.tolist() == [1, 4]
    assert not model.estimate(frame)["status"].str.contains("missing").any()


def test_a_sensor_that_never_moved_in_training_leaves_std_finite_when_it_does():
    frame = table(linear_run(900, 0, 0.05)[0]).assign(y3=1.0)
    model = kmhe.fit(frame, **ROLES, method="linear", horizon=2)
    estimates = model.estimate(frame.assign(y3=np.linspace(1, 1.3, 900)))
    assert np.isfinite(estimates.drop(columns="status")).all(axis=None)
    assert "y3" in estimates["status"].iloc[-1]


def test_inputs_alone_do_not_vouch_for_a_sensor():
    rng = np.random.default_rng(0)
    feed, disturbance, other, noise = rng.normal(size=(4, 5000))
    trends = rng.normal(size=(3, 5000))
    sensor = feed + 0.3 * disturbance

    def has_redundancy(second_sensor):
        features = np.vstack([np.ones(5000), feed, sensor, second_sensor, trends])
        return find_redundancy(features @ features.T / 5000, 2)[0]

    assert not has_redundancy(other)
    assert has_redundancy(disturbance + 0.1 * noise)


def test_a_long_record_without_noise_is_not_taken_for_a_failed_fit():
    """Its only error is at the start, which the held-out blocks do not hold."""
    model = kmhe.fit(table(linear_run(20_100, 0)[0]), **ROLES, method="linear", horizon=2)
    details = parts_of(model).details
    assert details.method == "linear"
    assert not any("own record" in note for note in details.notes)
