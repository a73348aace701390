"""The Python API as of 0.1.0."""

import inspect
import logging
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released.program import INPUTS, ROLES, SENSORS, STATES, STDS, error, record

import kmhe
from kmhe.fitting.methods import paper

QUICK = {"method": "linear", "horizon": 2}


def test_names():
    names = {"Estimator", "KmheError", "Model", "Result", "fit", "load"}
    assert names <= set(kmhe.__all__) and all(callable(getattr(kmhe, name)) for name in names)
    assert re.match(r"\d+\.\d+", kmhe.__version__)
    assert issubclass(kmhe.KmheError, ValueError)


def test_the_defaults_of_fit():
    defaults = {name: value.default for name, value in inspect.signature(kmhe.fit).parameters.items()}
    released = {
        "inputs": (),
        "time": None,
        "bounds": None,
        "method": None,
        "horizon": None,
        "seed": 0,
        "progress": False,
    }
    assert {name: defaults[name] for name in released} == released


def test_fit_with_every_argument(today, capsys):
    bounds = {"NH4": (9.5, None), "NO*": (None, 20.3)}
    model = kmhe.fit(frames=record(400, 0), **ROLES, time="time", bounds=bounds, **QUICK, seed=3, progress=True)
    estimates = model.estimate(today)
    assert isinstance(model, kmhe.Model) and capsys.readouterr().out == ""
    assert estimates["NH4"].min() == pytest.approx(9.5) and estimates["NO3"].max() == pytest.approx(20.3)


def test_fit_episodes_and_a_lab_table(today):
    episodes = [record(300, 2), record(300, 3, "2024-06-01")]
    lab = pd.concat(episodes)[["time", *STATES]].iloc[::3]
    frames = [*(episode.drop(columns=STATES) for episode in episodes), lab]
    model = kmhe.fit(frames, inputs=INPUTS, sensors=SENSORS, states=["N*"], time=["time"], **QUICK)
    assert model.states == tuple(STATES) and error(model.estimate(today), today) < 0.3


def test_fit_with_no_inputs_time_or_horizon(today):
    model = kmhe.fit(record(400, 0).drop(columns="time"), sensors=SENSORS, states=STATES, method="linear")
    assert model.inputs == () and error(model.estimate(today[SENSORS]), today) < 0.3
    assert model.estimator().step(today[SENSORS].to_numpy()[0]).x.shape == (2,)


@pytest.mark.parametrize("method", ["koopman", "paper"])
def test_the_learned_methods(method, today, monkeypatch):
    monkeypatch.setattr(paper, "_QUICK", replace(paper._QUICK, updates=200))  # only to save time
    kmhe.fit(record(240, 0), **ROLES, method=method, horizon=1).save("plant.kmhe")
    assert error(kmhe.load("plant.kmhe").estimate(today), today) < 0.7


def test_columns(model):
    assert (model.inputs, model.sensors, model.states) == (("air",), ("DO", "pH"), ("NH4", "NO3"))


def test_estimate(model, today):
    frame = today.drop(columns=STATES)
    estimates, released = model.estimate(frame), ["time", *STATES, *STDS, "status"]
    assert [name for name in estimates.columns if name in released] == released
    assert list(estimates["time"]) == list(today["time"]) and error(estimates, today) < 0.2
    assert (estimates[STDS] > 0).all(axis=None) and (estimates["status"][10:] == "ok").all()
    pd.testing.assert_frame_equal(frame, today.drop(columns=STATES))
    pd.testing.assert_frame_equal(model.estimate(frame=today, initial=None), estimates)


def test_steps_give_what_estimate_gives(model, today):
    estimates, y, u = model.estimate(today), today[SENSORS].to_numpy(), today[INPUTS].to_numpy()
    by_array, by_list, by_name = model.estimator(), kmhe.Estimator(model), kmhe.Estimator(model=model, initial=None)
    assert isinstance(by_array, kmhe.Estimator)
    results = [
        [by_array.step(y[0].copy(), None), by_list.step(list(y[0])), by_name.step(y=dict(today[SENSORS].loc[0]))]
    ]
    for k in range(1, len(today)):
        named = by_name.step(y={"pH": y[k, 1], "DO": y[k, 0]}, u_prev={"air": u[k - 1, 0]})
        results.append([by_array.step(y[k].copy(), u[k - 1].copy()), by_list.step(list(y[k]), list(u[k - 1])), named])
    for stream in zip(*results, strict=True):
        np.testing.assert_allclose([result.x for result in stream], estimates[STATES], rtol=1e-6)
        np.testing.assert_allclose([result.std for result in stream], estimates[STDS], rtol=1e-6)
        assert [result.status for result in stream] == list(estimates["status"])


def test_a_result_is_a_tuple_of_three(model):
    result = model.estimator().step([5.0, 7.0])
    x, std, status = result
    assert isinstance(result, kmhe.Result) and isinstance(result, tuple) and isinstance(status, str)
    assert x is result.x is result[0] and std is result.std and status == result.status == result[-1]
    assert isinstance(x, np.ndarray) and isinstance(std, np.ndarray) and x.shape == std.shape == (2,)
    assert kmhe.Result(x, std, "ok").status == kmhe.Result(x=x, std=std, status="ok").status == "ok"


def test_the_initial_guess(model):
    # With no reading, the guess is all that there is to go on.
    blind, guess, named = [np.nan, np.nan], [11.0, 19.5], {"NO3": 19.5, "NH4": 11.0}
    frame = pd.DataFrame(np.nan, index=[0], columns=INPUTS + SENSORS)
    first = model.estimator(guess).step(blind).x
    assert first[0] > model.estimator().step(blind).x[0]
    for estimator in (model.estimator(initial=named), kmhe.Estimator(model, np.array(guess))):
        np.testing.assert_allclose(estimator.step(blind).x, first)
    for estimates in (model.estimate(frame, guess), model.estimate(frame, initial=named)):
        np.testing.assert_allclose(estimates[STATES].iloc[0], first)


@pytest.mark.parametrize("y", [[np.nan, 7.0], [None, 7.0], {"DO": None, "pH": 7.0}])
def test_a_missing_value(model, y):
    estimator = model.estimator()
    for k in range(6):
        estimator.step([5.0 + 0.01 * k, 7.0 - 0.01 * k], [50.0 + 0.01 * k])
    x, std, status = estimator.step(y, [50.0])
    assert np.isfinite([x, std]).all() and "missing" in status and "DO" in status


@pytest.mark.parametrize("kind", [str, Path])
def test_save_and_load(model, today, kind):
    model.save(kind("a.kmhe"))
    kmhe.load(kind("a.kmhe")).save(path=kind("b.kmhe"))
    loaded = kmhe.load(source=kind("b.kmhe"))
    assert isinstance(loaded, kmhe.Model) and Path("a.kmhe").read_bytes() == Path("b.kmhe").read_bytes()
    pd.testing.assert_frame_equal(loaded.estimate(today), model.estimate(today))


def test_threads_share_a_model(model, today):
    with ThreadPoolExecutor(2) as pool:
        assert all(estimates.equals(model.estimate(today)) for estimates in pool.map(model.estimate, [today] * 4))


def test_notes_go_to_the_logger(model, today, caplog):
    with caplog.at_level(logging.INFO, "kmhe"):
        model.estimate(today[::2])  # at twice the period of the model
    assert any(note.name.split(".")[0] == "kmhe" for note in caplog.records)


def test_bad_input_raises_kmhe_error(model, today):
    for call, place in [
        (lambda: kmhe.fit(today, sensors=["ORP"], states=STATES), "ORP"),
        (lambda: kmhe.fit(today, **ROLES, method="magic"), "magic"),
        (lambda: kmhe.load("absent.kmhe"), "absent.kmhe"),
        (lambda: kmhe.load("models:/kmhe@champion"), "models:/kmhe@champion"),
        (lambda: model.estimate(today.drop(columns="pH")), "pH"),
        (lambda: model.estimator().step([1.0, 2.0, 3.0]), None),
    ]:
        with pytest.raises(kmhe.KmheError, match=place):
            call()
