"""The uncertainty of a positive, skewed state, such as a concentration. It is that of a shifted lognormal variable.

With x the estimate, c the state's shift and L = max(x, 0) + c, the usual variance is multiplied by (L / usual L)². The
95% interval is symmetric in log L, and as wide as a symmetric one, whose half width is h = 1.96·std:

    x + √(L² + h²) − L ± h,        cut off at 0
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import square
from kmhe.records.record import Scale
from kmhe.scoring import Z_95


class Skew(NamedTuple):
    """In plant units. Both arrays are (n_x,), with 0 for a state that is not skewed, or empty if none is."""

    shifts: Array  # c
    usual_levels: Array  # the root mean square of L at the lab values


NO_SKEW = Skew(np.zeros(0), np.zeros(0))


@compiled_in_place
def scale_by_level(skew: Skew, scale: Scale, x: Array, variance: Array) -> None:
    """x is standardised by `scale`."""
    for i in range(len(skew.shifts)):
        if skew.shifts[i] > 0:
            level = max(x[i] * scale.std[i] + scale.mean[i], 0.0) + skew.shifts[i]
            variance[i] *= square(level / skew.usual_levels[i])


def interval(shifts: Array, x: Array, std: Array) -> tuple[Array, Array]:
    """The low and high end of the 95% intervals. All is in plant units, and the arrays broadcast."""
    half_width = Z_95 * std
    level = np.maximum(x, 0) + shifts
    is_skewed = shifts > 0
    centre = np.where(is_skewed, x + np.hypot(level, half_width) - level, x)
    return np.maximum(centre - half_width, np.where(is_skewed, 0, -np.inf)), centre + half_width


def as_symmetric(shifts: Array, x: Array, values: Array) -> Array:
    """The signed half width h of the interval around x that just reaches each value. Without skew, value − x."""
    ratio = (np.maximum(x, 0) + shifts) / np.maximum(np.maximum(values, 0) + shifts, 1e-300)
    return (values - x) * np.where(shifts > 0, (1 + ratio) / 2, 1)
