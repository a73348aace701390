"""Array types and helpers that every package shares."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def true_runs(mask: ArrayLike) -> list[slice]:
    """The maximal runs of True in a one-dimensional boolean mask, in order.

    For example, [True, True, False, True] gives [slice(0, 2), slice(3, 4)].
    """
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def are_indices(values: np.ndarray, length: int) -> bool:
    """Whether each is a place in an array of this length."""
    return bool(np.all((values >= 0) & (values < length)))
