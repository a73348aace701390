import copy
from dataclasses import replace

import numpy as np
import pytest
from systems import linear_run, unscaled_model

from kmhe.mhe.lift import Lift
from kmhe.mhe.network import SILU, Layer, network_of
from kmhe.mhe.tuning import NoiseVariances, PaperWeights
from kmhe.online.engine import Engine
from kmhe.online.guess import guess_covariance
from kmhe.online.uncertainty.inflation import no_inflation

# Eight slow states, of which the sensors see six directions.
PLANT = {"a": 0.98 * np.eye(8), "b": 0.2 * np.eye(8), "c": np.random.default_rng(0).normal(size=(6, 8))}
TRIALS = [(run.cut(200), x[200:]) for run, x in (linear_run(220, seed, 0.01, **PLANT) for seed in range(1, 13))]
INFLATION = no_inflation(6, 8, 8)._replace(after_start=np.ones((4, 8)))


def model_with(tuning):
    model = unscaled_model([linear_run(4000, 0, 0.01, **PLANT)[0]], tuning)
    return replace(model, calibration=model.calibration._replace(variance=np.full(8, 1e-4), inflation=INFLATION))


@pytest.fixture(scope="module")
def model():
    return model_with(NoiseVariances(1, prior=1e-4, state=1e-6, sensor=1e-2))


def error(model, guess):
    runs = [Engine(model, guess(x[0])).run(run.inputs, run.sensors).x - x for run, x in TRIALS]
    return np.sqrt(np.mean(np.square(runs)))


def test_a_good_guess_is_used_and_a_bad_one_does_no_harm(model):
    without = error(model, lambda x: None)
    rng = np.random.default_rng(0)
    assert error(model, lambda x: x) < 0.15 * without
    assert error(model, lambda x: x + 0.03 * rng.normal(size=8)) < 0.3 * without
    for bad in (lambda x: x + 5 * rng.normal(size=8), lambda x: np.zeros(8), lambda x: np.full(8, 1e9)):
        assert error(model, bad) < 1.3 * without


def test_a_guess_of_some_states_helps(model):
    assert error(model, lambda x: np.where(np.arange(8) < 4, x, np.nan)) < 0.3 * error(model, lambda x: None)


def test_only_a_good_guess_narrows_the_first_intervals(model):
    run, x = TRIALS[0]
    without, good, bad = (
        Engine(model, g).run(*run.cut(0, 5)[:2]).std for g in (None, x[0], x[0] + 9 * (-1) ** np.arange(8))
    )
    assert np.all(good < 0.2 * without) and np.all(bad > 0.9 * without)


def test_a_nearly_exact_model_with_latent_states_takes_a_guess():
    rng = np.random.default_rng(0)
    exact = linear_run(4000, 0, 1e-6, **PLANT)[0]
    lifter = network_of([Layer(rng.normal(size=(9, 20)), SILU)])
    lift = Lift(lifter, network_of(), np.eye(8, 28) + 1e-3 * rng.normal(size=(8, 28)), True, False)
    model = unscaled_model([exact], NoiseVariances(1, state=1e-8), lift)
    model = replace(model, calibration=model.calibration._replace(variance=np.full(8, 1e-12), inflation=INFLATION))
    np.testing.assert_allclose(Engine(model, exact.states[9]).step(exact.sensors[9]).x, exact.states[9], atol=0.02)


def test_the_papers_estimator_gives_every_guess_its_fixed_weight():
    model = model_with(PaperWeights(2))
    run, x = TRIALS[0]
    np.testing.assert_allclose(Engine(model, x[0] + 3).step(run.sensors[0]).x, x[0] + 3, atol=0.7)


def test_steps_batches_and_copies_agree(model):
    run, x = TRIALS[0]
    sensors = np.where(np.arange(6) == 2, np.nan, run.sensors)
    expected = Engine(model, x[0]).run(run.inputs, sensors)
    engine = Engine(model, x[0])
    for k, (y, u) in enumerate(zip(sensors, [None, *run.inputs], strict=False)):
        engine = copy.deepcopy(engine)
        np.testing.assert_allclose(engine.step(y, u)[:2], (expected.x[k], expected.std[k]), atol=1e-12)


@pytest.mark.parametrize("share", [0.01, 0.1, 1.0])
def test_the_size_of_the_error_is_found(share):
    sizes = np.linspace(5, 10, 60)
    rng = np.random.default_rng(0)
    found = guess_covariance(share * sizes * rng.normal(size=60), 1e-4 * np.eye(60), sizes, np.ones((60, 60)) / 100)
    assert np.linalg.eigvalsh(found / np.outer(sizes, sizes))[30] == pytest.approx(share**2, rel=0.05)
