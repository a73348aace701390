"""The moments of a normal variable that is known to lie past a limit, such as a lab result of "<0.1".

For a standard normal Z with density φ and distribution function Φ (Greene, Econometric Analysis, "Truncation"):

    E[Z | Z > a]   = λ(a) = φ(a) / (1 − Φ(a))        the inverse Mills ratio
    Var[Z | Z > a] = 1 − λ(a) (λ(a) − a)

For X ~ N(μ, σ²) past a limit c, with s = +1 for X > c and s = −1 for X < c, take a = s (c − μ) / σ. Then X has the
mean μ + s σ λ(a) and the variance σ² Var[Z | Z > a].
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from kmhe.arrays import Array

_SERIES_FROM = 30.0  # φ and 1 − Φ underflow near 38, and the variance loses its digits to cancellation
_erfc = np.frompyfunc(math.erfc, 1, 1)  # importing scipy's would slow the start of every estimate


def upper_tail_moments(limit: ArrayLike) -> tuple[Array, Array]:
    """The mean and the variance of a standard normal Z given Z > `limit`, elementwise, for any finite limit."""
    a = np.asarray(limit, dtype=np.float64)
    near = np.minimum(a, _SERIES_FROM)
    density = np.exp(-(near**2) / 2) / math.sqrt(2 * math.pi)
    probability = np.asarray(_erfc(near / math.sqrt(2)), dtype=np.float64) / 2
    mean = density / probability
    variance = 1 - mean * (mean - near)
    is_far = a > _SERIES_FROM
    if not is_far.any():
        return mean, variance
    far_mean, far_variance = _asymptotic_moments(np.maximum(a, _SERIES_FROM))
    return np.where(is_far, far_mean, mean), np.where(is_far, far_variance, variance)


def _asymptotic_moments(a: Array) -> tuple[Array, Array]:
    """The series of λ(a) for large a, and the variance as 1 − λ′(a)."""
    u = a**-2
    mean = a * (1 + u - 2 * u**2 + 10 * u**3 - 74 * u**4 + 706 * u**5)
    variance = u - 6 * u**2 + 50 * u**3 - 518 * u**4 + 6354 * u**5
    return mean, variance
