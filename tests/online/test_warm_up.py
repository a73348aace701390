"""Going over the first rows again, on a plant with one slow state that noisy sensors show."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.signal import lfilter

from kmhe.fitting.cross_validation import Learned
from kmhe.fitting.data import training_data
from kmhe.fitting.methods.koopman import METHOD
from kmhe.mhe.lift import Lift
from kmhe.mhe.tuning import NoiseVariances
from kmhe.online import engine, kernel
from kmhe.records.record import Columns, Episode, Record
from kmhe.storage.model_file import read_model, write_model

GAIN = 0.01  # of the observer, which so needs some hundred rows to settle


def plant(rows, seed):
    rng = np.random.default_rng(seed)
    x = lfilter([np.sqrt(1 - 0.9995**2)], [1, -0.9995], rng.normal(size=(rows + 9000, 1)), axis=0)[9000:]
    return Episode(rng.normal(size=(rows, 1)), x + 2 * rng.normal(size=(rows, 2)), x)


@cache
def model():
    """As `koopman` builds it, but on the trajectory of an observer that is written down."""
    fold = training_data(Record(Columns(("u",), ("a", "b"), ("x",)), (plant(30_000, 0),), None)).everything
    scaling = fold.data.signals.scaling
    (episode,) = fold.in_units(scaling).training()
    z = lfilter([GAIN], [1, GAIN - 1], 2 * episode.sensors.mean(axis=1, keepdims=True), axis=0)
    return METHOD.build(fold, NoiseVariances(), Learned(Lift.identity(1), scaling, [z]))


def plain():
    return replace(model(), calibration=model().calibration._replace(rewind=None))


def run(fitted, trial, initial=None):
    return engine.Engine(fitted, initial).run(trial.inputs, trial.sensors).x


def test_a_saved_model_settles_sooner_and_ends_the_same(tmp_path):
    write_model(model(), tmp_path / "m.kmhe")
    saved = read_model(tmp_path / "m.kmhe")
    trials = [plant(1500, seed) for seed in range(1, 30)]
    warmed, cold = (np.array([run(each, trial) - trial.states for trial in trials]) for each in (saved, plain()))
    assert np.abs(warmed[:, 16:128]).mean() < 0.8 * np.abs(cold[:, 16:128]).mean()
    np.testing.assert_allclose(warmed[:, -1], cold[:, -1], atol=1e-3)


def test_a_guess_is_not_gone_over():
    trial = plant(100, 1)
    np.testing.assert_array_equal(run(model(), trial, trial.states[0]), run(plain(), trial, trial.states[0]))


def test_a_pickle_and_plain_python_give_the_same(monkeypatch):
    trial = plant(100, 1)
    expected = run(model(), trial)
    estimator = engine.Engine(model())
    estimator.run(*trial.cut(0, 20)[:2])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimator)).run(*trial.cut(20)[:2]).x, expected[20:])
    monkeypatch.setattr(engine, "packed", lambda value: value)
    monkeypatch.setattr(kernel, "run", kernel.step_through)
    np.testing.assert_allclose(run(model(), trial), expected, atol=1e-9)
