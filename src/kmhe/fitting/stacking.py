"""Stacking: the weighted sum of several predictors that has the least held-out error (Breiman 1996, Stacked
regressions, Machine Learning 24).

For one state, let E (predictors, rows) hold the held-out residuals of a block of rows. The weights w solve

    min  wᵀ·(C + s·diag C)·w    s.t.  w ≥ 0,  Σw = 1,        C = Σ E·Eᵀ / median(diag E·Eᵀ)

The sum runs over a few blocks, and the division makes each count equally. It takes every block three times: as it is,
less its mean, and as changes from one lab value to the next. That is kmhe's own guard against a predictor that chases
a drift, which does well on a block between two that it knows and badly afterwards. The shrinkage s spreads the weights.
"""

import numpy as np
from scipy.optimize import nnls

from kmhe.arrays import Array
from kmhe.fitting.settings import ROUTE


def stacking_weights(residuals: Array) -> Array:
    """From held-out residuals (predictors, rows, n_x) to weights (predictors, n_x). Rows with a NaN are left out."""
    predictors, _, states = residuals.shape
    weights = np.zeros((predictors, states))
    for state in range(states):
        is_complete = ~np.isnan(residuals[:, :, state]).any(axis=0)
        found = _least_variance_weights(_error_covariance(residuals[:, is_complete, state]))
        weights[:, state] = np.where(found >= ROUTE.least_weight * found.sum(), found, 0)
    return weights / weights.sum(axis=0)


def _error_covariance(errors: Array) -> Array:
    predictors, rows = errors.shape
    covariance = 1e-9 * np.eye(predictors)
    if rows:
        blocks = np.clip(rows // ROUTE.least_block_size, 1, ROUTE.stacking_blocks)
        for block in np.array_split(errors, blocks, axis=1):
            for terms in (block, block - block.mean(axis=1, keepdims=True), np.diff(block)):
                typical = np.median((terms**2).sum(axis=1))
                covariance += terms @ terms.T / (typical + 1e-300)
    return covariance + ROUTE.shrinkage * np.diag(covariance.diagonal())


def _least_variance_weights(covariance: Array) -> Array:
    """Up to their sum, they minimise wᵀ·C·w − 2·Σw over w ≥ 0: with C = L·Lᵀ, that is ‖Lᵀ·w − L⁻¹·1‖²."""
    root = np.linalg.cholesky(covariance)
    return nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
