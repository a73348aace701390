"""The marginal likelihood of a Gaussian process, and its maximisation under a prior.

    L = −log p(y) = ½·yᵀ·K⁻¹·y + ½·log det K + constant,      ∂L/∂K = ½·(K⁻¹ − α·αᵀ),   α = K⁻¹·y

These are equations 5.8 and 5.9 of Rasmussen and Williams (2006).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from kmhe.arrays import Array
from kmhe.fitting.gp.settings import SETTINGS

_INFEASIBLE = 1e10  # a finite cost, from which the line search can back away
_SMALLEST_HALF = 32  # rows


def neg_log_marginal_likelihood(covariance: Array, labels: Array) -> tuple[float, Array]:
    """L without its constant, and ∂L/∂K, for K = `covariance`, (n, n), and y = `labels`, (n,)."""
    factor, failed = lapack.dpotrf(covariance.T, lower=True)  # It is symmetric, and that is LAPACK's order.
    if failed:
        return _INFEASIBLE, 0 * covariance
    whitening = _invert_lower(factor)
    whitened = whitening @ labels
    alpha = whitened @ whitening
    value = 0.5 * np.vdot(whitened, whitened) + np.log(factor.diagonal()).sum()
    gradient = whitening.T @ whitening
    gradient -= np.outer(alpha, alpha)
    gradient *= 0.5
    return float(value), gradient


def _invert_lower(factor: Array) -> Array:
    """By halves, so that the work is in products. Unlike LAPACK's routine, those let other threads run."""
    half = len(factor) // 2
    if half < _SMALLEST_HALF:
        return lapack.dtrtri(factor, lower=True)[0]
    inverse = np.zeros_like(factor)
    inverse[:half, :half] = _invert_lower(factor[:half, :half])
    inverse[half:, half:] = _invert_lower(factor[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ (factor[half:, :half] @ inverse[:half, :half])
    return inverse


def map_estimate(
    cost: Callable[[Array], tuple[float, Array]],
    prior_mean: Array,
    prior_std: Array,
    iterations: int = SETTINGS.max_iterations,
) -> Array:
    """The most probable parameters under independent normal priors.

    `cost` returns the negative log likelihood of the parameters, and its gradient. The search runs in units of the
    prior's standard deviations, and starts at its mean.
    """

    def neg_log_posterior(standardised: Array) -> tuple[float, Array]:
        value, gradient = cost(prior_mean + prior_std * standardised)
        return value + 0.5 * float(standardised @ standardised), prior_std * gradient + standardised

    result = minimize(
        neg_log_posterior,
        np.zeros(len(prior_mean)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-SETTINGS.search_radius, SETTINGS.search_radius)] * len(prior_mean),
        options={"maxiter": iterations, "ftol": SETTINGS.tolerance},
    )
    return prior_mean + prior_std * result.x
