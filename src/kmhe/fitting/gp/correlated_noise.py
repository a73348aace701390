"""The drift in a regression's lab values: a fast and a slow offset that fade exponentially, under white noise."""

import numpy as np
from scipy.linalg import solveh_banded

from kmhe.arrays import Array
from kmhe.jit import compiled


@compiled
def whiten(columns: Array, times: Array, variances: Array, spans: Array, noise: float) -> Array:
    """Replace each column by its innovations under two drifts and noise. Returns the drifts' last estimates."""
    drifts = np.zeros((2, columns.shape[1]))
    fast, both, slow = variances[0], 0.0, variances[1]  # their covariance
    for k in range(len(columns)):
        passed = times[k] - times[max(k - 1, 0)]
        a, b = np.exp(-passed / spans[0]), np.exp(-passed / spans[1])
        fast, slow = variances[0] + a * a * (fast - variances[0]), variances[1] + b * b * (slow - variances[1])
        both *= a * b
        total = fast + 2 * both + slow + noise
        to_fast, to_slow, scale = (fast + both) / total, (slow + both) / total, 1 / np.sqrt(total)
        for j in range(columns.shape[1]):
            innovation = columns[k, j] - a * drifts[0, j] - b * drifts[1, j]
            drifts[0, j] = a * drifts[0, j] + to_fast * innovation
            drifts[1, j] = b * drifts[1, j] + to_slow * innovation
            columns[k, j] = innovation * scale
        fast, both, slow = fast - to_fast**2 * total, both - to_fast * to_slow * total, slow - to_slow**2 * total
    return drifts


def smoothed(residuals: Array, times: Array, variances: Array, spans: Array, noise: float) -> Array:
    """The mean of both offsets together at each time, given all residuals. Their joint precision is banded."""
    bands = np.zeros((3, len(times), 2))  # the diagonal, between the two offsets, and from one time to the next
    fading = np.exp(-np.diff(times)[:, None] / spans)
    link = fading / (1 - fading**2)
    bands[0] = 1.0
    bands[0, :-1] += fading * link
    bands[0, 1:] += fading * link
    bands[2, :-1] = -link
    bands /= np.maximum(variances, 1e-12)
    bands[0] += 1 / noise
    bands[1, :, 0] = 1 / noise
    return solveh_banded(bands.reshape(3, -1), np.repeat(residuals / noise, 2), lower=True).reshape(-1, 2).sum(axis=1)
