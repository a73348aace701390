"""Positive, skewed states get positive estimates and lopsided intervals."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import kmhe
from kmhe.cli import main
from kmhe.live.files import estimate_file
from kmhe.model import parts_of
from kmhe.online.uncertainty.skew import as_symmetric, interval

ROLES = {"sensors": ["a", "b"], "states": ["gas", "level"], "method": "memory"}
ROWS = 600  # to fit on


@cache
def plant():
    rng = np.random.default_rng(0)
    a, b = lfilter([0.7], [1, -0.7], rng.normal(size=(2, 2000)))
    gas = np.exp(a + 0.3 * rng.normal(size=2000))
    return pd.DataFrame({"time": range(2000), "a": a, "b": b, "gas": gas, "level": 5 + b + rng.normal(size=2000) / 5})


@cache
def model(lower=None):
    history = plant()[:ROWS].copy()
    history.loc[history.index % 2 > 0, ["gas", "level"]] = np.nan
    return kmhe.fit(history, **ROLES, bounds={"gas": (lower, None)})


def test_estimates_are_positive_and_the_intervals_hold_at_low_and_high_values():
    fresh = plant()[ROWS:]
    estimates = model().estimate(plant())[ROWS:]
    assert (
        list(estimates.columns[-3:]) == ["status", "gas_low", "gas_high"] and "'gas' are positive" in model().notes[0]
    )
    assert (estimates["gas"] > 0).all() and (estimates["gas_low"] >= 0).all()
    assert (estimates["gas_high"] - estimates["gas"] > estimates["gas"] - estimates["gas_low"]).all()
    is_covered = fresh["gas"].between(estimates["gas_low"], estimates["gas_high"])
    assert is_covered[fresh["a"] > 0.7].mean() > 0.85 and 0.9 < is_covered.mean() < 0.99
    assert estimates["gas_std"][fresh["a"] > 1].mean() > 3 * estimates["gas_std"][fresh["a"] < -1].mean()
    # Against the exact conditional mean.
    assert np.abs(np.log(estimates["gas"]) - fresh["a"] - 0.3**2 / 2).median() < 0.1


def test_the_interval_of_a_step_is_that_of_the_table():
    result = model().estimator().step(plant().loc[0, ["a", "b"]])
    first = model().estimate(plant()[:5]).loc[0]
    low, high = model().interval(result.x, result.std)
    np.testing.assert_allclose(low, [first["gas_low"], first["level"] - 1.959964 * first["level_std"]])
    np.testing.assert_allclose(high, [first["gas_high"], first["level"] + 1.959964 * first["level_std"]])


@pytest.mark.parametrize(("x", "std"), [([1, 2], [1]), ([1], [1]), (1, 1), (["a", "b"], [1, 1])])
def test_an_interval_needs_a_number_for_each_state(x, std):
    with pytest.raises(kmhe.KmheError, match="a number for each of gas, level"):
        model().interval(x, std)


def test_a_negative_lower_bound_rules_skew_out():
    assert not parts_of(model(-100)).skewed_states and model(-100).estimate(plant()[:5]).columns[-1] == "status"


def test_a_probed_state_that_is_sampled_only_when_low_is_followed_when_high():
    rng = np.random.default_rng(0)
    hours = np.arange(4800)
    load = np.exp(0.5 * lfilter([0.14], [1, -0.99], rng.normal(size=len(hours))))
    truth = load * np.exp(-np.cos(2 * np.pi * hours / 24))
    table = pd.DataFrame({"time": hours, "probe": truth + 0.01 * rng.normal(size=len(hours))})
    # With over eight states there is only one regression, so no other makes up for it.
    states = [f"gas_{number}" for number in range(9)]
    for name in states:
        table[name] = np.where(hours % 24 == 0, truth + 0.01 * rng.normal(size=len(hours)), np.nan)

    fitted = kmhe.fit(table[:3600], sensors=["probe"], states=states, method="memory")
    errors = fitted.estimate(table.drop(columns=states))["gas_0"] - truth
    assert "gas_0" in parts_of(fitted).skewed_states
    assert errors[3600:].abs().mean() < 0.1 * truth.std()


def test_the_interval_is_symmetric_in_the_logarithm():
    shifts, x, std = np.random.default_rng(0).uniform([[0.1], [5], [0.1]], [[1], [9], [3]], (3, 50))
    low, high = interval(shifts, x, std)
    np.testing.assert_allclose((low + shifts) * (high + shifts), (x + shifts) ** 2)
    np.testing.assert_allclose(as_symmetric(shifts, x, high), 1.959964 * std)
    np.testing.assert_allclose(as_symmetric(shifts, x, low), -1.959964 * std)


@pytest.mark.parametrize("lower_bounds", [(None, -100), (-100, None)])
def test_a_growing_file_keeps_its_columns_under_a_new_model(lower_bounds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    columns = []
    for rows, lower in zip((20, 40), lower_bounds, strict=True):
        plant()[:rows].to_csv("in.csv", index=False)
        estimate_file(parts_of(model(lower)), "in.csv", "out.csv", resume="state", allow_new_model=True)
        columns.append(list(pd.read_csv("out.csv").dropna(axis=1)))
    assert columns[0] == columns[1] and len(pd.read_csv("out.csv")) == 40


def test_evaluate_counts_coverage_by_the_lopsided_interval(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model().save("m.kmhe")
    plant()[ROWS:].to_csv("fresh.csv", index=False)
    assert not main(["evaluate", "m.kmhe", "fresh.csv", "--json"])
    estimates = model().estimate(plant()[ROWS:])
    is_covered = plant()["gas"][ROWS:].between(estimates["gas_low"], estimates["gas_high"])
    assert json.loads(capsys.readouterr().out)["coverage_by_state"]["gas"] == pytest.approx(is_covered.mean())
