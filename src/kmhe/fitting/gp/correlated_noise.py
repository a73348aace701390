"""The noise of a regression's lab values: two Ornstein–Uhlenbeck offsets, a fast and a slow one, plus white noise.

    K(t, t′) = Σ_i variances_i·e^(−|t − t′|/τ_i) + noise·δ(t, t′)

The offsets are Markov, so both functions take linear time where dense algebra with K would take cubic time (Särkkä and
Solin, "Applied Stochastic Differential Equations", chapter 12). `times` is (n,); `variances` and `taus`, the time
constants τ, are (2,).
"""

import numpy as np
from scipy.linalg import solveh_banded

from kmhe.arrays import Array
from kmhe.jit import compiled

FAST, SLOW = range(2)


@compiled
def whiten(columns: Array, times: Array, variances: Array, taus: Array, noise: float) -> Array:
    """Overwrite `columns`, (n, m), with L⁻¹·columns, where L·Lᵀ = K.

    These are the standardised innovations of a Kalman filter of the offsets, run on each column.

    Returns:
        (2, m) each column's filtered offsets at the last time.
    """
    offsets = np.zeros((2, columns.shape[1]))
    fast_variance = variances[FAST]
    slow_variance = variances[SLOW]
    covariance = 0.0
    for k in range(len(columns)):
        elapsed = times[k] - times[max(k - 1, 0)]
        fast_decay = np.exp(-elapsed / taus[FAST])
        slow_decay = np.exp(-elapsed / taus[SLOW])
        fast_variance = variances[FAST] + fast_decay * fast_decay * (fast_variance - variances[FAST])
        slow_variance = variances[SLOW] + slow_decay * slow_decay * (slow_variance - variances[SLOW])
        covariance *= fast_decay * slow_decay

        innovation_variance = fast_variance + 2 * covariance + slow_variance + noise
        fast_gain = (fast_variance + covariance) / innovation_variance
        slow_gain = (slow_variance + covariance) / innovation_variance
        inverse_std = 1 / np.sqrt(innovation_variance)
        for j in range(columns.shape[1]):
            innovation = columns[k, j] - fast_decay * offsets[FAST, j] - slow_decay * offsets[SLOW, j]
            offsets[FAST, j] = fast_decay * offsets[FAST, j] + fast_gain * innovation
            offsets[SLOW, j] = slow_decay * offsets[SLOW, j] + slow_gain * innovation
            columns[k, j] = innovation * inverse_std
        fast_variance -= fast_gain**2 * innovation_variance
        covariance -= fast_gain * slow_gain * innovation_variance
        slow_variance -= slow_gain**2 * innovation_variance
    return offsets


def smooth_offsets(residuals: Array, times: Array, variances: Array, taus: Array, noise: float) -> Array:
    """(n,) the posterior mean of the offsets' sum at each time, given all residuals.

    In the order fast_0, slow_0, fast_1, slow_1, ..., the offsets' posterior precision has only three bands.
    """
    bands = np.zeros((3, len(times), 2))
    diagonal, between_offsets, between_times = bands
    decay = np.exp(-np.diff(times)[:, None] / taus)
    coupling = decay / (1 - decay**2)
    diagonal[:] = 1.0
    diagonal[:-1] += decay * coupling
    diagonal[1:] += decay * coupling
    between_times[:-1] = -coupling
    bands /= np.maximum(variances, 1e-12)  # This is the prior's precision. Each residual adds to it below.
    diagonal += 1 / noise
    between_offsets[:, FAST] = 1 / noise
    offsets = solveh_banded(bands.reshape(3, -1), np.repeat(residuals / noise, 2), lower=True)
    return offsets.reshape(-1, 2).sum(axis=1)
