"""Readings at levels that the plant cannot have, real excursions, and a record that was taken under feedback."""

import pickle

import numpy as np
import pandas as pd
import pytest

import kmhe
from kmhe.model import parts_of
from kmhe.online import engine, kernel

ROLES = {"inputs": ["feed"], "sensors": ["temp", "cond"], "states": ["conc"]}
FAULT = range(30, 120)


def plant(rows, seed, gain=0.0, extra_feed=0.0, upset=0.0):
    """With a `gain`, a controller sets the feed by `temp`. The sensor `cond` varies about zero."""
    rng = np.random.default_rng(seed)
    conc = heat = disturbance = feed = 0.0
    table = []
    for k in range(rows):
        temp = round(60 + heat + 0.05 * rng.normal(), 2)
        cond = 15 * conc + rng.normal()
        if gain or rng.random() < 0.1:
            feed = gain * (60 - temp) if gain else rng.uniform(-10, 10)
        added = extra_feed * (k in FAULT)
        table.append((round(40 + feed + added, 2), temp, cond, 12 + conc))
        disturbance = 0.9 * disturbance + 0.1 * rng.normal()
        heat = 0.85 * heat + 0.2 * conc
        conc = 0.8 * conc + 0.04 * (feed + added) + disturbance + upset * (k in FAULT)
    return pd.DataFrame(table, columns=["feed", "temp", "cond", "conc"])


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "plant.kmhe"
    kmhe.fit(plant(900, 0), **ROLES, method="linear", horizon=3).save(path)
    return kmhe.load(path)


def spoilt(column, factor, rows=FAULT):
    table = plant(160, 1)
    table.loc[rows, column] *= factor
    return table


@pytest.mark.parametrize(
    ("column", "factor", "first"),
    [
        ("temp", 1e-3, 30),
        ("temp", 1e-3, 0),
        ("temp", 1e3, 30),
        ("temp", 0.0, 30),
        ("temp", 1.8, 30),
        ("feed", 1e-3, 30),
        ("feed", 1e-2, 0),
        ("feed", 1e3, 30),
    ],
)
def test_it_is_named_and_treated_as_missing_while_it_lasts(model, column, factor, first):
    rows = range(first, FAULT.stop)
    table = spoilt(column, factor, rows)
    found = model.estimate(table)
    pd.testing.assert_frame_equal(found.iloc[:, :2], model.estimate(spoilt(column, np.nan, rows)).iloc[:, :2])
    assert set(found["status"][first + 4 : FAULT.stop]) == {f"implausible:{column}"}
    assert set(found["status"][FAULT.stop + 1 :]) == {"ok"}
    assert ((found["conc"] - table["conc"]).abs() < 2 * found["conc_std"])[rows].mean() > 0.85


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_sensor_that_passes_zero_is_found_too(model, factor):
    status = model.estimate(spoilt("cond", factor))["status"]
    assert status[45 : FAULT.stop].str.endswith(":cond").mean() > 0.95 and status[FAULT.stop - 1] == "implausible:cond"
    assert set(status[FAULT.stop + 5 :]) == {"ok"}


@pytest.mark.parametrize("excursion", [{"extra_feed": 90.0}, {"upset": 2.0}])
def test_a_real_excursion_is_used(model, excursion):
    table = plant(160, 1, **excursion)
    found = model.estimate(table)
    assert table["conc"].max() > 20 and not found["status"].str.contains("implausible").any()
    assert (found["conc"] - table["conc"])[60 : FAULT.stop].abs().max() < 0.5


def test_an_input_that_is_switched_off_is_used(model):
    assert model.estimate(spoilt("feed", 0.0))["status"][31 : FAULT.stop].str.contains("outside:feed|drift:feed").all()


def test_a_pickle_and_plain_python_go_on_within_the_fault(model, monkeypatch):
    """Python checks every index too, which compiled code does not."""
    readings = spoilt("cond", 1e-3)[["feed", "temp", "cond"]].to_numpy()
    first = engine.Engine(parts_of(model))
    first.run(readings[:60, :1], readings[:60, 1:])
    pickled = pickle.dumps(first)
    expected = first.run(readings[60:, :1], readings[60:, 1:])
    monkeypatch.setattr(engine, "packed", lambda value: value)
    monkeypatch.setattr(kernel, "run", kernel.step_through)
    found = pickle.loads(pickled).run(readings[60:, :1], readings[60:, 1:])
    assert found.status == expected.status and found.status[0] == "implausible:cond"
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)


def test_a_readout_goes_on_without_a_lost_sensor():
    history = plant(900, 0)
    history.loc[history.index % 12 > 0, "conc"] = np.nan
    memory = kmhe.fit(history, **ROLES, method="memory")
    table = spoilt("cond", 1e3)
    error = (memory.estimate(table)["conc"] - table["conc"])[FAULT]
    assert np.sqrt(np.mean(error**2)) < 0.5 * history["conc"].std()


def test_a_model_fitted_under_feedback_stays_sane_by_hand():
    history = plant(1500, 2, gain=2.0)
    history["conc"] = (history["conc"] + 0.05 * np.random.default_rng(0).normal(size=1500))[::5]
    closed = kmhe.fit(history, **ROLES, method="linear", horizon=12)
    table = plant(300, 1)
    found = closed.estimate(table)
    assert (found["conc"] - table["conc"]).abs().max() < 1
    assert found["status"].str.contains("drift:feed").mean() > 0.5
