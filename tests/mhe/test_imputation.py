import numpy as np

from kmhe.mhe.imputation import impute, no_missing


def test_the_conditional_mean_is_right_whatever_was_missing_before():
    rng = np.random.default_rng(0)
    size = 4
    root = rng.normal(size=(size, 2 * size))
    covariance = root @ root.T
    kept = (no_missing(size), np.zeros((size, size)), np.zeros(size))
    for is_missing in [np.arange(size) == 0, *(rng.random((500, size)) < 0.5)]:
        theta = np.where(is_missing, np.nan, rng.normal(size=size))
        is_read = ~is_missing
        weights = np.linalg.solve(covariance[np.ix_(is_read, is_read)], theta[is_read])
        assert impute(np.linalg.inv(covariance), theta, *kept) == is_missing.sum()
        np.testing.assert_allclose(theta, covariance[:, is_read] @ weights, atol=1e-10)
