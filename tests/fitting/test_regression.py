"""The fixed lift and its Gaussian process, against scipy, scikit-learn and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime
from scipy.signal import lfilter
from sklearn.gaussian_process.kernels import Matern
from systems import columns_of, nonlinear_run

from kmhe.fitting.blending import blend, stacking_weights
from kmhe.fitting.data import KERNELS
from kmhe.fitting.gp import correlated_noise as lab_drift
from kmhe.fitting.gp import hyperparameters as evidence
from kmhe.fitting.route import training_data
from kmhe.mhe.bank import BEND, PRESENT, SLOPE
from kmhe.online.engine import Engine
from kmhe.records.record import Record


def study_with_holes(share):
    episodes = [nonlinear_run(rows, seed)[0] for seed, rows in enumerate((300, 200))]
    for episode in episodes:
        episode.sensors[np.random.default_rng(0).random(episode.sensors.shape) < share] = np.nan
    return training_data(Record(columns_of(episodes[0]), tuple(episodes)))


def test_the_bank_holds_differences_lags_and_running_means():
    data = study_with_holes(0)
    features, y = data.features, pd.Series(data.whole.sensors[:300, 0])
    bank = features.bank
    filters = (features.values / features.inverse_std + features.mean).reshape(-1, *bank.shape)[:300, :, 0]
    once = lfilter([bank.rates[1]], [1, bank.rates[1] - 1], y)
    expected = {SLOPE: y.diff(), BEND: y.diff().diff(), PRESENT + 7: y.shift(7), PRESENT + bank.lags + 3: once}
    expected[PRESENT + bank.lags + 4] = lfilter([bank.rates[1]], [1, bank.rates[1] - 1], once)
    for row, values in expected.items():
        np.testing.assert_allclose(filters[100:, row], values[100:], atol=1e-5)


def test_the_kernel_is_materns():
    a, b = np.random.default_rng(0).normal(size=(2, 7, 3))
    np.testing.assert_allclose(evidence.matern(a, b), Matern(np.sqrt(3), nu=1.5)(a, b))


@pytest.mark.parametrize("prior", KERNELS, ids=lambda prior: prior.name)
def test_the_likelihoods_gradient(prior, monkeypatch):
    def compare(cost, mean, spread):
        at = mean + 0.3 * np.random.default_rng(0).normal(size=len(mean))
        differences.append(cost(at)[1] - approx_fprime(at, lambda logs: cost(logs)[0], 1e-6))
        return mean

    data, rows, differences = study_with_holes(0), np.arange(0, 500, 11), []
    monkeypatch.setattr(evidence, "map_estimate", compare)
    values = data.features.values[rows].astype(float)
    evidence.learn_hyperparameters(data.features, values, data.whole.states[rows, 1], data.times[rows], prior)
    assert np.abs(differences).max() < 5e-3


def test_the_drifts_recursions_equal_dense_algebra():
    rng = np.random.default_rng(0)
    times, columns, variances, spans = np.cumsum(rng.uniform(1, 9, 40)), rng.normal(size=(40, 3)), [0.5, 2], [4.0, 90]
    drifts = [v * np.exp(-np.abs(times[:, None] - times) / span) for v, span in zip(variances, spans, strict=True)]
    covariance, whitened = sum(drifts) + 0.1 * np.eye(40), columns.copy()
    last = lab_drift.whiten(whitened, times, np.array(variances), np.array(spans), 0.1)
    np.testing.assert_allclose(whitened, np.linalg.solve(np.linalg.cholesky(covariance), columns), atol=1e-10)
    np.testing.assert_allclose(last[1], drifts[1][-1] @ np.linalg.solve(covariance, columns), atol=1e-10)
    smoothed = lab_drift.smoothed(columns[:, 0], times, np.array(variances), np.array(spans), 0.1)
    np.testing.assert_allclose(smoothed, sum(drifts) @ np.linalg.solve(covariance, columns[:, 0]), atol=1e-10)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_hankel_estimator_reproduces_the_regressions(horizon, missing):
    data, weights = study_with_holes(missing), {KERNELS[0]: np.array([0.3, 1.0]), KERNELS[2]: np.array([0.7, 0.0])}
    model, rows = blend(data.everything, weights, horizon), np.arange(301, 500)
    expected = [
        sum(
            share[state] * data.everything.regression(prior, state)(data.features, rows)
            for prior, share in weights.items()
        )
        for state in range(2)
    ]
    estimates = data.signals.scaling.states.apply(Engine(model).run(*data.episodes[1][:2]).x[1:])
    np.testing.assert_allclose(estimates, np.transpose(expected), atol=2e-3)


def test_each_state_gets_its_own_weights():
    residuals = np.random.default_rng(0).normal(size=(3, 4000, 2)) * np.array([[1, 9], [1, 1], [9, 9]])[:, None]
    np.testing.assert_allclose(stacking_weights(residuals), [[0.5, 0], [0.5, 1], [0, 0]], atol=0.03)
