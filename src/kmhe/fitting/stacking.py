"""Stacking: the weighted sum of several predictors that has the least held-out error (Breiman 1996, Stacked
regressions, Machine Learning 24).

For one state, let E (predictors, rows) hold the held-out residuals of a block of rows. The weights w solve

    min  wᵀ·(C + s·diag C)·w    s.t.  w ≥ 0,  Σw = 1,        C = Σ E·Eᵀ / median(diag E·Eᵀ)

The sum runs over a few blocks, and the division makes each count equally. It takes every block three times: as it is,
less its mean, and as changes from one lab value to the next. That is kmhe's own guard against a predictor that chases
a drift, which does well on a block between two that it knows and badly afterwards. The shrinkage s spreads the weights.

C is the sum of two such matrices: one from the blocked folds, and one from the folds that only look forward. Even those
show little of what a plant will do, so two more rules of kmhe's own go by how far a predictor can extrapolate:

- One that reaches far beyond the record gets no weight, unless it is about as good as the best on both kinds of fold.
- A bounded one gets the share min(cap, c·q²)·n/(n + n₀) first, where q is the stack's error over that of the mean.
  With few lab values n, trees are too coarse to be worth it.
"""

from collections.abc import Sequence
from enum import Enum

import numpy as np
from scipy.optimize import nnls

from kmhe.arrays import Array, Indices, Mask
from kmhe.fitting.settings import ROUTE


class Reach(Enum):
    """How far a predictor's estimates can leave the range of the lab values."""

    BOUNDED = "not at all"
    NEAR = "a little"
    FAR = "far"


def stacking_weights(by_kind: Sequence[Array], reaches: Sequence[Reach]) -> Array:
    """(predictors, n_x) from the residuals (predictors, rows, n_x) on each kind of fold. Rows with NaN are left out."""
    predictors, _, states = by_kind[0].shape
    is_far = np.array([reach is Reach.FAR for reach in reaches])
    weights = np.zeros((predictors, states))
    for state in range(states):
        errors = [_complete_rows(residuals[:, :, state]) for residuals in by_kind]
        admitted = ~is_far | np.all([_is_among_best(each) for each in errors], axis=0)
        covariance = np.sum([_error_covariance(each[admitted]) for each in errors], axis=0)
        found = _least_variance_weights(covariance)
        weights[admitted, state] = np.where(found >= ROUTE.least_weight * found.sum(), found, 0)
    return weights / weights.sum(axis=0)


def hedged(weights: Array, reaches: Sequence[Reach], unexplained: Array, lab_counts: Indices) -> Array:
    """The weights after the bounded predictor, if there is one, has taken its share. q² and n are (n_x,)."""
    if Reach.BOUNDED not in reaches:
        return weights
    share = np.minimum(ROUTE.hedge * unexplained, ROUTE.largest_hedge)
    share *= lab_counts / (lab_counts + ROUTE.labs_for_half_hedge)
    share[share < ROUTE.least_weight] = 0.0
    weights = weights * (1 - share)
    weights[reaches.index(Reach.BOUNDED)] += share
    return weights


def _complete_rows(errors: Array) -> Array:
    return errors[:, ~np.isnan(errors).any(axis=0)]


def _is_among_best(errors: Array) -> Mask:
    sizes = np.linalg.norm(errors, axis=1)
    return sizes <= ROUTE.far_reaching_slack * sizes.min()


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
