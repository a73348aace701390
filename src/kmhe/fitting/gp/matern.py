"""The Matérn kernel with ν = 3/2, as `mhe/readout.py` evaluates it: k(r) = (1 + r)·e^(−r).

Points are rows, scaled beforehand so that r is their Euclidean distance.
"""

import numpy as np

from kmhe.arrays import Array


def distances(a: Array, b: Array) -> Array:
    """(n, m) between the points a, (n, d), and b, (m, d)."""
    squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    return np.sqrt(np.maximum(squares, 0))


def matern(a: Array, b: Array) -> Array:
    """(n, m) the kernel between the points a, (n, d), and b, (m, d)."""
    distance = distances(a, b)
    return (1 + distance) * np.exp(-distance)
