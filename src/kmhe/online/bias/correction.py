"""How a model's error moves between lab results, and the part of correcting it that every step pays.

    lab − estimate = Σ_f h_f·b_f + noise,    b_f(k + 1) = e^(−1/τ_f)·b_f(k) + a Gaussian change

The features h are 1 for each offset, then the size of a recent upset, a few directions of the readings, and the
estimate itself. The coefficients b of different states are correlated. All is in standardised units.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, clamp, clear, copy, dot

KEPT_ROWS = 8192  # of each ring
UPSET_ROWS = 500.0  # how long an upset's trace lasts
FEATURE_LIMIT = 4.0


class BiasModel(NamedTuple):
    spans: Array  # (features,) τ in rows. The last offset is the slowest.
    variances: Array  # (features, n_x) of b
    directions: Array  # (r, channels)
    noise: Array  # (n_x,) the variance that does not last from one result to the next
    own_noise: Array  # its part that `std` covers; the rest is the lab's
    correlation: Array  # (n_x, n_x)

    @property
    def offsets(self) -> int:
        return len(self.spans) - len(self.directions) - 2


def default_bias_model(variance: Array, channels: int, day: float) -> BiasModel:
    """For a model that has not learned the sizes: they are shares of its error's variance. `day` is in rows."""
    spans = np.array([0.3 * day, 2 * day, 15 * day, 500 * day, UPSET_ROWS, 100 * day])
    variances = np.outer([0.2, 0.2, 0.15, 0.1, 1.0, 0.05], variance)
    return BiasModel(spans, variances, np.zeros((0, channels)), 0.5 * variance, 0.5 * variance, np.eye(len(variance)))


class Past(NamedTuple):
    """What was estimated earlier, for a result that comes late: one ring of every row, and one of every `stride`-th.

    A row holds the estimates, the upset, the directions, and how much more doubtful than usual the estimate was.
    """

    rows: NDArray[np.float32]  # (2, KEPT_ROWS, width)
    steps: Indices  # (2, KEPT_ROWS) from 1; 0 is empty
    stride: int


class Correction(NamedTuple):
    """What the results so far say of b, at the time of the newest sample."""

    step: Indices  # (1,) that time, or 0 with no result yet
    means: Array  # (features, n_x)
    known: Array  # (features, features, n_x): the prior's covariance less the posterior's; off the diagonal, twice
    factors: Array  # (n_x,) how the results' surprises compare with what was expected
    shared: Array  # (features,) scratch, as is the next
    sums: Array  # (3, n_x)


def empty_past(drift: BiasModel, stride: int) -> Past:
    width = len(drift.noise) + len(drift.directions) + 2
    return Past(np.zeros((2, KEPT_ROWS, width), np.float32), np.zeros((2, KEPT_ROWS), np.int64), stride)


def no_correction(drift: BiasModel) -> Correction:
    features, states = drift.variances.shape
    blocks = (np.zeros((features, states)), np.zeros((features, features, states)), np.ones(states))
    return Correction(np.zeros(1, np.int64), *blocks, np.zeros(features), np.zeros((3, states)))


@compiled_in_place
def remember(drift: BiasModel, past: Past, step: int, x: Array, readings: Array, upset: float, doubt: float) -> None:
    row = past.rows[0, step % KEPT_ROWS]
    copy(x, row)
    row[len(x)], row[-1], past.steps[0, step % KEPT_ROWS] = np.sqrt(upset), doubt, step
    for j in range(len(drift.directions)):
        row[len(x) + 1 + j] = clamp(dot(drift.directions[j], readings), -FEATURE_LIMIT, FEATURE_LIMIT)
    if step % past.stride == 0:
        slot = step // past.stride % KEPT_ROWS
        copy(row, past.rows[1, slot])
        past.steps[1, slot] = step


@compiled_in_place
def correct(drift: BiasModel, past: Past, correction: Correction, step: int, x: Array, variance: Array) -> None:
    """Add the expected error to x, and shrink its variance by the share that the results explain."""
    row, known, last = past.rows[0, step % KEPT_ROWS], correction.known, len(drift.spans) - 1
    h, prior, explained, with_last = correction.shared, correction.sums[0], correction.sums[1], correction.sums[2]
    offsets = last - len(drift.directions) - 1
    copy(drift.own_noise, prior)
    clear(explained)
    clear(with_last)
    for f in range(last):  # All but the last feature are the same for every state.
        value = 1.0 if f < offsets else row[len(x) + f - offsets]
        h[f] = value * np.exp((correction.step[0] - step) / drift.spans[f])
        add_scaled(prior, value * value, drift.variances[f])
        add_scaled(x, h[f], correction.means[f])
        add_scaled(with_last, h[f], known[last, f])
        for g in range(f + 1):
            add_scaled(explained, h[f] * h[g], known[f, g])
    fading = np.exp((correction.step[0] - step) / drift.spans[last])
    for i in range(len(x)):
        estimate = clamp(row[i], -FEATURE_LIMIT, FEATURE_LIMIT)
        own, whole = fading * estimate, prior[i] + estimate * estimate * drift.variances[last, i]
        left = whole - explained[i] - own * (with_last[i] + own * known[last, last, i])
        x[i] += own * correction.means[last, i]
        variance[i] *= correction.factors[i] * max(left, drift.own_noise[i]) / whole
