"""The fixed lift and its Gaussian process, against scipy, scikit-learn and dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime
from scipy.signal import lfilter
from sklearn.gaussian_process.kernels import Matern
from systems import columns_of, nonlinear_run

from kmhe.fitting.data import KERNELS, SMOOTH_KERNEL, training_data
from kmhe.fitting.gp.correlated_noise import smooth_offsets, whiten
from kmhe.fitting.gp.hyperparameters import MarginalLikelihood
from kmhe.fitting.gp.matern import matern
from kmhe.fitting.methods import memory
from kmhe.fitting.methods.base import TrainingJob
from kmhe.fitting.predictors import PREDICTORS, SMOOTH
from kmhe.fitting.ridge import solve_ridge
from kmhe.fitting.stacking import Reach, stacking_weights
from kmhe.mhe.bank import FIRST_DIFFERENCE, PRESENT, SECOND_DIFFERENCE
from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.engine import Engine
from kmhe.online.uncertainty.skew import Skew
from kmhe.records.record import Episode, Record


def data_with_gaps(share):
    episodes = [nonlinear_run(rows, seed)[0] for seed, rows in enumerate((300, 200))]
    for episode in episodes:
        episode.sensors[np.random.default_rng(0).random(episode.sensors.shape) < share] = np.nan
    return training_data(Record(columns_of(episodes[0]), tuple(episodes)))


def test_the_bank_holds_differences_lags_and_running_means():
    data = data_with_gaps(0)
    features = data.features
    y = pd.Series(data.whole.sensors[:300, 0])
    bank = features.bank
    filters = (features.values / features.inverse_std + features.mean).reshape(-1, *bank.shape)[:300, :, 0]
    once = lfilter([bank.rates[1]], [1, bank.rates[1] - 1], y)
    expected = {
        FIRST_DIFFERENCE: y.diff(),
        SECOND_DIFFERENCE: y.diff().diff(),
        PRESENT + 7: y.shift(7),
        PRESENT + bank.lags + 3: once,
    }
    expected[PRESENT + bank.lags + 4] = lfilter([bank.rates[1]], [1, bank.rates[1] - 1], once)
    for row, values in expected.items():
        np.testing.assert_allclose(filters[100:, row], values[100:], atol=1e-5)


def test_the_kernel_is_materns():
    a, b = np.random.default_rng(0).normal(size=(2, 7, 3))
    np.testing.assert_allclose(matern(a, b), Matern(np.sqrt(3), nu=1.5)(a, b))


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
def test_the_likelihoods_gradient(kernel):
    data = data_with_gaps(0)
    rows = np.arange(0, 500, 11)
    values = data.features.values[rows].astype(float)
    likelihood = MarginalLikelihood(data.features, values, data.whole.states[rows, 1], data.times[rows], kernel)
    prior_mean, _ = likelihood.prior()
    logs = prior_mean + 0.3 * np.random.default_rng(0).normal(size=len(prior_mean))
    _, gradient = likelihood.cost(logs)
    numerical = approx_fprime(logs, lambda logs: likelihood.cost(logs)[0], 1e-6)
    assert np.abs(gradient - numerical).max() < 5e-3


def test_the_offsets_recursions_equal_dense_algebra():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(1, 9, 40))
    columns = rng.normal(size=(40, 3))
    variances = np.array([0.5, 2.0])
    taus = np.array([4.0, 90.0])
    time_apart = np.abs(times[:, None] - times)
    fast, slow = variances[:, None, None] * np.exp(-time_apart / taus[:, None, None])
    covariance = fast + slow + 0.1 * np.eye(40)

    whitened = columns.copy()
    last_offsets = whiten(whitened, times, variances, taus, 0.1)
    np.testing.assert_allclose(whitened, np.linalg.solve(np.linalg.cholesky(covariance), columns), atol=1e-10)
    np.testing.assert_allclose(last_offsets[1], slow[-1] @ np.linalg.solve(covariance, columns), atol=1e-10)
    smoothed = smooth_offsets(columns[:, 0], times, variances, taus, 0.1)
    np.testing.assert_allclose(smoothed, (fast + slow) @ np.linalg.solve(covariance, columns[:, 0]), atol=1e-10)


def test_ridge_equals_least_squares_with_the_prior_as_extra_rows():
    rng = np.random.default_rng(0)
    regressors = rng.normal(size=(20, 3))
    targets = rng.normal(size=(20, 2))
    prior_mean = rng.normal(size=(3, 2))
    expected = np.linalg.lstsq(np.vstack([regressors, 2 * np.eye(3)]), np.vstack([targets, 2 * prior_mean]))[0]
    np.testing.assert_allclose(solve_ridge(regressors.T @ regressors, regressors.T @ targets, 4, prior_mean), expected)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize(("missing", "every_predictor"), [(0, True), (0.1, False)])
def test_the_hankel_estimator_reproduces_the_regressions(horizon, missing, every_predictor):
    data = data_with_gaps(missing)
    data = replace(data, signals=replace(data.signals, skew=Skew(np.array([0.0, 50.0]), np.ones(2))))
    shares = [[0.2, 0.5], [0.0, 0.1], [0.3, 0.0], [0.0, 0.0], [0.3, 0.2], [0.2, 0.2]]
    if not every_predictor:
        shares = [[0.3, 1.0], [0, 0], [0.7, 0.0], [0, 0], [0, 0], [0, 0]]
    weights = dict(zip(PREDICTORS, np.array(shares), strict=True))
    stack = memory.Stack(NoiseVariances(horizon, prior=1.0), weights, unexplained=np.ones(2))
    model = memory.METHOD.build(data.everything, stack, memory.METHOD.train(data.everything, TrainingJob()))
    rows = np.arange(301, 500)
    expected = np.zeros((len(rows), 2))
    for name, shares in weights.items():
        for state, share in enumerate(shares):
            expected[:, state] += share * PREDICTORS[name].estimate(data.everything, state, rows)
    assert data.everything.regression(KERNELS[0], 1).exponential
    estimates = data.signals.scaling.states.apply(Engine(model).run(*data.episodes[1][:2]).x[1:])
    np.testing.assert_allclose(estimates, expected, atol=2e-3)


def test_trees_add_the_steps_that_a_smooth_regression_misses_and_the_estimator_reproduces_both():
    y = np.sin(np.arange(3000)[:, None] / 100)
    truth = 5 + y + 0.3 * np.sign(np.sin(12 * y))
    labs = np.where(np.arange(3000)[:, None] < 2500, truth, np.nan)
    episode = Episode(np.zeros((3000, 0)), y, labs)
    data = training_data(Record(columns_of(episode), (episode,)))
    stack = memory.Stack(NoiseVariances(1, prior=1.0), {SMOOTH: np.ones(1)}, unexplained=np.zeros(1))
    model = memory.METHOD.build(data.everything, stack, memory.METHOD.train(data.everything, TrainingJob()))
    rows, scale = np.arange(2500, 3000), data.signals.scaling.states
    estimates = scale.apply(Engine(model).run(episode.inputs, y).x[rows])[:, 0]
    np.testing.assert_allclose(estimates, PREDICTORS[SMOOTH].estimate(data.everything, 0, rows), atol=2e-3)
    smooth_alone = data.everything.regression(SMOOTH_KERNEL, 0)(data.features, rows)
    errors = np.linalg.norm([estimates, smooth_alone] - scale.apply(truth[rows])[:, 0], axis=1)
    assert errors[0] < 0.8 * errors[1]


def test_each_state_gets_its_own_weights():
    residuals = np.random.default_rng(0).normal(size=(3, 4000, 2)) * np.array([[1, 9], [1, 1], [9, 9]])[:, None]
    np.testing.assert_allclose(stacking_weights([residuals], [Reach.NEAR] * 3), [[0.5, 0], [0.5, 1], [0, 0]], atol=0.03)
