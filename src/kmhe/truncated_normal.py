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
from scipy.special import erfcx

from kmhe.arrays import Array

_SERIES_FROM = 50.0  # about where the series for the variance becomes more accurate than its formula


def upper_tail_moments(limit: ArrayLike) -> tuple[Array, Array]:
    """The mean and the variance of a standard normal Z given Z > `limit`, elementwise, for any finite limit."""
    a = np.asarray(limit, dtype=np.float64)
    # φ and 1 − Φ both underflow in the far tail. erfcx(x) = exp(x²) erfc(x) cancels their common factor.
    mean = math.sqrt(2 / math.pi) / erfcx(a / math.sqrt(2))
    # There the variance is a difference of nearly equal numbers, so its asymptotic series in 1/a² takes over.
    u = np.maximum(a, _SERIES_FROM) ** -2
    series = u * (1 - 6 * u + 50 * u**2 - 518 * u**3)
    variance = np.where(a < _SERIES_FROM, 1 - mean * (mean - a), series)
    return mean, variance
