"""The inner loop of a product of a matrix and a vector. Each backend has its own compiled form of it."""

import numpy as np

WIDTH = 16  # numbers in a row; in single precision, one cache line


def combine_rows(rows: np.ndarray, factors: np.ndarray, out: np.ndarray, chosen: np.ndarray | None) -> None:
    """out[:WIDTH] = Σ_i factors[i]·rows[i], over all i or the chosen ones, and as far as `out` reaches.

    `rows` is (at least len(factors), WIDTH). The sums have at least the precision of the factors.
    """
    terms = np.arange(len(factors)) if chosen is None else chosen
    out[:WIDTH] = (factors[terms] @ rows[terms])[: len(out)]
