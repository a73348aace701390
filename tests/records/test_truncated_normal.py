import numpy as np
import pytest
from scipy.stats import truncnorm

from kmhe.truncated_normal import upper_tail_moments


def test_the_moments_are_those_of_scipy() -> None:
    limits = np.linspace(-10, 10, 41)
    mean, variance = upper_tail_moments(limits)
    np.testing.assert_allclose(mean, truncnorm.mean(limits, np.inf), rtol=1e-10)
    np.testing.assert_allclose(variance, truncnorm.var(limits, np.inf), rtol=1e-7)


def test_a_limit_far_below_the_mean_says_nothing() -> None:
    assert upper_tail_moments(-1e6) == (0, 1)


@pytest.mark.parametrize("limit", [1e3, 1e6, 1e12])
def test_the_far_tail_is_exponential(limit: float) -> None:
    mean, variance = upper_tail_moments(limit)
    np.testing.assert_allclose(mean, limit + 1 / limit, rtol=1e-11)
    np.testing.assert_allclose(variance, limit**-2, rtol=1e-5)


def test_the_moments_are_smooth_where_the_series_takes_over() -> None:
    mean, variance = upper_tail_moments([30 - 1e-12, 30 + 1e-12])
    np.testing.assert_allclose(mean[0], mean[1], rtol=1e-12)
    np.testing.assert_allclose(variance[0], variance[1], rtol=1e-6)
