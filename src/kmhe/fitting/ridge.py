"""Ridge regression from its normal equations (Hoerl and Kennard, 1970)."""

import numpy as np

from kmhe.arrays import Array


def solve_ridge(gram: Array, cross: Array, penalty: float, prior_mean: Array | float = 0.0) -> Array:
    """The coefficients B that minimise ‖Y − X·B‖² + penalty·‖B − prior_mean‖².

    `gram` is XᵀX, (features, features). `cross` is XᵀY, (features,) or (features, targets), and B has its shape.
    """
    return np.asarray(np.linalg.solve(gram + penalty * np.eye(len(gram)), cross + penalty * prior_mean), float)
