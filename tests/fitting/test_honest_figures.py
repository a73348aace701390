"""What `fit` reports is what the saved model does, whatever the plant and whenever the lab samples."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from systems import ROLES, columns_of, linear_model, linear_run, table

import kmhe
from kmhe.fitting.checking import Candidate, check_candidate, first_validated
from kmhe.fitting.data import training_data
from kmhe.fitting.faults.rules import Rules, select_rules
from kmhe.fitting.folds import blocked_folds
from kmhe.fitting.replay import Replay, Replays
from kmhe.mhe.tuning import NoiseVariances
from kmhe.model import parts_of
from kmhe.online.engine import Engine
from kmhe.records.record import Record

CASES = Path(__file__).with_name("cases")
ROWS = 1440  # to fit on
FRESH = 600  # rows that follow them
# The error on fresh rows is within these factors of what was reported, and of least squares on a window.
OF_REPORTED = 2.0
OF_LEAST_SQUARES = 1.75


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def random_plant(kind, rng):
    rows = ROWS + FRESH
    u = lfilter([0.6], [1, -rng.uniform(0.3, 0.8)], rng.normal(size=rows)) + np.sin(np.arange(rows) * np.pi / 12)
    radius = rng.uniform(0.85, 0.95)
    angle = rng.uniform(0.3, 1.0)
    poles = {"resonant": [1, -2 * radius * np.cos(angle), radius**2], "integrating": [1, -0.998]}
    delay = rng.integers(4, 12) if kind == "dead time" else 1
    x = lfilter([0] * delay + [1], poles.get(kind, [1, -rng.uniform(0.6, 0.9)]), u + 0.1 * rng.normal(size=rows))
    x /= x.std()
    frame = pd.DataFrame({"u": u, "y1": lfilter([0.5], [1, -0.5], x), "y2": x - u / 2})
    frame[["y1", "y2"]] += 0.1 * rng.normal(size=(rows, 2))
    if kind == "several rates":
        frame["y1"] = frame["y1"].where(frame.index % 3 == 0)
        frame["y2"] = frame["y2"].where(frame.index % 4 == 0).ffill()
    roles = {"sensors": ["u"]} if kind == "drive as sensor" else {"inputs": ["u"], "sensors": ["y1", "y2"]}
    return frame.assign(x=x), roles


SCHEDULES = {
    "every row": lambda frame: frame.index >= 0,
    "one hour": lambda frame: frame.index % 24 == 9,
    "weekdays": lambda frame: (frame.index % 5 == 0) & (frame.index // 24 % 7 < 5),
    "when high": lambda frame: (frame.index % 5 == 0) & (frame["x"] > frame["x"].median()),
}


def least_squares(frame, roles, labels):
    """The best of several windows, chosen on the fresh rows themselves."""
    readings = frame[roles.get("inputs", []) + roles["sensors"]].ffill()
    errors = []
    for rows in (1, 3, 8, 16):
        window = pd.concat([readings.shift(lag) for lag in range(rows)], axis=1).fillna(0).assign(one=1).to_numpy()
        weights = np.linalg.lstsq(window[labels.dropna().index], labels.dropna())[0]
        errors.append(rmse((window @ weights - frame["x"])[ROWS:]))
    return min(errors)


@pytest.mark.parametrize("method", ["linear", "memory"])
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("kind", ["resonant", "integrating", "dead time", "drive as sensor", "several rates"])
def test_fresh_rows_bear_out_what_fit_reports(kind, schedule, method, tmp_path):
    frame, roles = random_plant(kind, np.random.default_rng([len(kind), len(schedule)]))
    lab_noise = 0.05 * np.random.default_rng(0).normal(size=ROWS)
    labels = frame["x"][:ROWS].where(SCHEDULES[schedule](frame[:ROWS])) + lab_noise
    kmhe.fit(frame[:ROWS].assign(x=labels), **roles, states=["x"], method=method).save(tmp_path / "model.kmhe")
    model = kmhe.load(tmp_path / "model.kmhe")
    estimates = model.estimate(frame)[ROWS:]
    errors = estimates["x"] - frame["x"][ROWS:]
    assert rmse(errors) < OF_REPORTED * parts_of(model).details.validation.rmse["x"]
    assert rmse(errors) < OF_LEAST_SQUARES * least_squares(frame, roles, labels)
    assert (errors.abs() < 1.96 * estimates["x_std"]).mean() > 0.8


def read_part(name, part):
    """A case has only the files in which it differs from the base."""
    path = CASES / name / f"{part}.csv"
    return pd.read_csv(path if path.exists() else CASES / "base" / path.name)


def fit_case(name, method):
    hist, lab, test = (read_part(name, part) for part in ("hist", "lab", "test"))
    model = kmhe.fit([hist, lab], inputs=["air"], sensors=["DO", "pH", "ORP"], states=["NH4", "NO3"], method=method)
    estimates = model.estimate(test)
    return parts_of(model).details, estimates.assign(error=estimates["NH4"] - test["NH4"])


@pytest.mark.parametrize("method", ["linear", "memory", "koopman"])
@pytest.mark.usefixtures("two_folds")
def test_a_lab_that_always_samples_at_nine(method):
    details, estimates = fit_case("lab-at-nine", method)
    assert rmse(estimates["error"]) < (0.2 if method == "koopman" else 0.12)
    assert "miss conditions" in " ".join(details.notes)
    at_nine = estimates["time"].str.contains(" 09:")
    assert estimates["NH4_std"][10:].max() > 1.3 * estimates["NH4_std"][at_nine].median()


def test_a_fair_sample_gets_no_such_note():
    frame = table(linear_run(1500, 0, 0.1)[0])
    frame.loc[frame.index % 17 > 0, ["x1", "x2", "x3"]] = np.nan
    assert "miss conditions" not in " ".join(parts_of(kmhe.fit(frame, **ROLES, method="linear")).details.notes)


@pytest.mark.parametrize("method", ["linear", "memory"])
@pytest.mark.parametrize("name", ["multi-rate-blank", "multi-rate-held"])
def test_sensors_at_slower_rates(name, method):
    details, estimates = fit_case(name, method)
    assert rmse(estimates["error"]) < 0.36
    assert 0.7 < details.validation.rmse["NH4"] / rmse(estimates["error"]) < 1.4
    assert not estimates["status"][5:].str.contains("missing|stuck|spike").any()


def oscillator(rows, seed):
    drive = np.random.default_rng(seed).normal(size=rows)
    return pd.DataFrame({"drive": drive, "position": lfilter([0, 0.4], [1, -1.45, 0.93], drive)})


@pytest.fixture(scope="module")
def resonator():
    return kmhe.fit(oscillator(4000, 0), sensors=["drive"], states=["position"], method="koopman")


def test_an_oscillator_does_as_well_as_reported(resonator):
    fresh = oscillator(2000, 1)
    errors = (resonator.estimate(fresh)["position"] - fresh["position"])[100:]
    assert rmse(errors) < 1.5 * parts_of(resonator).details.validation.rmse["position"] < 0.1 * fresh["position"].std()


def test_restarts_cannot_loop(resonator):
    """As in a file of 0.1.0, in which every start looked like an upset."""
    model = parts_of(resonator)
    fresh = oscillator(5000, 1)
    touchy = model.calibration._replace(usual_loo_residual=np.full(1, 1e-3), upset_threshold=36.0)
    batch = Engine(replace(model, calibration=touchy)).run(np.zeros((5000, 0)), fresh[["drive"]].to_numpy())
    assert sum("lost" in text for text in batch.status) <= 1


def linear_candidate(data, spoil=lambda model: model):
    def make(fold):
        return linear_model(fold, NoiseVariances(2, prior=1e6, sensor=1e-3, input=1e-3))

    return Candidate(spoil(make(data.everything)), [(fold, make(fold)) for fold in blocked_folds(data)])


def test_a_final_model_that_went_wrong_is_not_kept():
    episode = linear_run(400, 0, 0.05)[0]
    data = training_data(Record(columns_of(episode), (episode,)))

    def shifted(model):
        states = model.scaling.states._replace(mean=model.scaling.states.mean + 5)
        return replace(model, scaling=model.scaling._replace(states=states))

    bad = partial(linear_candidate, data, shifted)
    good = partial(linear_candidate, data)
    kept = first_validated([bad, good], data.everything).model.details
    assert "was not kept" in kept.notes[0]
    assert kept.validation.rmse["x1"] < 0.2
    last_resort = first_validated([bad], data.everything).model.details
    assert "far worse on its own record" in last_resort.notes[0]
    assert last_resort.validation.rmse["x1"] > 4


def test_a_rule_that_does_harm_is_switched_off():
    """The one jump of this sensor is the plant's own, and the state follows it."""
    rng = np.random.default_rng(0)
    jumps = np.where(np.arange(6000) == 900, 6.0, 0.0)
    y = (np.sin(np.arange(6000) / 50) + jumps + 0.01 * rng.normal(size=6000))[:, None]
    episode = linear_run(6000, 0)[0]._replace(sensors=y, states=2 * y + 0.01 * rng.normal(size=y.shape))
    data = training_data(Record(columns_of(episode), (episode,)))
    model = check_candidate(linear_candidate(data), data.everything).model
    assert "Spikes are not refused" in model.details.notes[0]
    assert np.abs(Engine(model).run(episode.inputs, y).x - episode.states)[900, 0] < 1


def test_a_wrongly_distrusted_sensor_is_spared_before_any_rule_is_switched_off():
    episode = linear_run(400, 0, 0.05)[0]
    data = training_data(Record(columns_of(episode), (episode,)))
    unchecked = Replay(data.whole.states + 0.1)

    def replay_with(rules):
        distrusted = np.zeros((400, 2), bool)
        distrusted[200:230, 1] = "drift" in rules.active and 1 not in rules.spared
        run = Replay(unchecked.x + distrusted[:, 1:], distrusted=distrusted)
        return Replays(run, run)

    kept, _ = select_rules(Rules(("stuck", "drift")), replay_with, Replays(unchecked, unchecked), data)
    assert kept == Rules(("stuck", "drift"), spared=(1,))
