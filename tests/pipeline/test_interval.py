import numpy as np
import pytest
from scipy import signal, stats

from kmhe.evaluation.bootstrap import block_bootstrap_interval
from kmhe.evaluation.trials import Scores


@pytest.mark.parametrize("errors", [[0.01, 2.0], [0.2, 0.21, 0.19]])
def test_an_armses_interval_is_students_but_never_negative(errors):
    summary = Scores(np.array(errors), np.ones(1), np.ones(1), np.ones((1, 1))).summary()
    low, high = stats.ttest_1samp(errors, 0).confidence_interval()
    assert (summary["armse_low"], summary["armse_high"]) == pytest.approx((max(low, 0), high))


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_bootstrap_covers_the_mean_of_errors_whose_neighbours_are_alike(memory):
    noise = np.random.default_rng(0).normal(size=(200, 700))
    errors = np.abs(signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, 200:])
    true_mean = np.sqrt(2 / np.pi)
    intervals = np.array([block_bootstrap_interval(series) for series in errors])
    covered = (intervals[:, 0] < true_mean) & (true_mean < intervals[:, 1])
    assert 0.88 < covered.mean() < 0.99
    true_width = 2 * 1.96 * errors.mean(axis=1).std()
    assert np.diff(intervals).mean() == pytest.approx(true_width, rel=0.25)


@pytest.mark.parametrize("errors", [[0.3], [0.3, 0.3, 0.3], [0.3, np.inf]])
def test_errors_that_show_no_spread_give_their_mean(errors):
    assert block_bootstrap_interval(np.array(errors)) == (np.mean(errors),) * 2
