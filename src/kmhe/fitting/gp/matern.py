"""The Matérn kernel with ν = 3/2, as `mhe/readout.py` evaluates it: k(r) = (1 + r)·e^(−r).

Points are rows, scaled beforehand so that r is their Euclidean distance.
"""

import numpy as np

from kmhe.arrays import Array


def distances(a: Array, b: Array) -> Array:
    """(n, m) between the points a, (n, d), and b, (m, d)."""
    squares = a @ b.T  # The work is in place, since memory traffic would take most of the time.
    squares *= -2
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.sqrt(np.abs(squares, out=squares), out=squares)  # Rounding can leave a tiny negative square.


def matern(a: Array, b: Array) -> Array:
    """(n, m) the kernel between the points a, (n, d), and b, (m, d)."""
    distance = distances(a, b)
    decay = np.negative(distance)
    np.exp(decay, out=decay)
    distance += 1
    distance *= decay
    return distance
