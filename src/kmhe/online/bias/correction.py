"""The model of the bias, and the part of correcting it that runs at every step.

With b̂ and P the filter's posterior at the newest sample, P₀ the prior, and h̃_f = h_f·e^(−age/τ_f), for each state:

    estimate += h̃·b̂,     variance ×= 1 − h̃ᵀ·(P₀ − P)·h̃ / (hᵀ·P₀·h + noise)
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, clamp, clear, copy, dot
from kmhe.online.bias.settings import BIAS
from kmhe.online.uncertainty.settings import UNCERTAINTY

FULL_RING, THINNED_RING = range(2)


class BiasModel(NamedTuple):
    time_constants: Array  # τ in rows, (features,). The offsets run from the fastest to the slowest.
    variances: Array  # (features, n_x) the stationary variance of b
    directions: Array  # (r, channels) the principal components of the readings
    noise: Array  # (n_x,) the variance that does not last from one result to the next
    estimate_noise: Array  # (n_x,) the part of that which is in `std`; the rest is the lab's
    correlation: Array  # (n_x, n_x) between the states' coefficients

    @property
    def offsets(self) -> int:
        """How many of the features are offsets."""
        return len(self.time_constants) - len(self.directions) - 2


def default_bias_model(variance: Array, channels: int, rows_per_day: float) -> BiasModel:
    """For a model that has not identified its own. The variances are chosen shares of that of its error."""
    day = max(rows_per_day, 4)
    time_constants, shares = zip(
        (0.3 * day, 0.2),  # four offsets
        (2 * day, 0.2),
        (15 * day, 0.15),
        (500 * day, 0.1),
        (UNCERTAINTY.upset_rows, 1.0),  # the upset
        (100 * day, 0.05),  # the estimate
        strict=True,
    )
    return BiasModel(
        time_constants=np.array(time_constants),
        variances=np.outer(shares, variance),
        directions=np.zeros((0, channels)),
        noise=0.5 * variance,
        estimate_noise=0.5 * variance,
        correlation=np.eye(len(variance)),
    )


class PastEstimates(NamedTuple):
    """Uncorrected estimates, for a result that comes late: a ring buffer of every step, and one of every `stride`-th.

    A row holds the n_x estimates, the upset feature, the r principal components, and last the *excess variance*: by
    what share the estimates' variance was above the usual, apart from the upset.
    """

    rows: NDArray[np.float32]  # (2, kept_rows, n_x + r + 2)
    steps: Indices  # (2, kept_rows) the step of each row, from 1; 0 is empty
    stride: int


class Correction(NamedTuple):
    """The filter's posterior at the newest sample, as the step takes it."""

    step: Indices  # (1,) the step of that sample, or 0 with no result yet
    means: Array  # b̂, (features, n_x)
    explained: Array  # P₀ − P of each state, (features, features, n_x); doubled off the diagonal, as half is read
    variance_factors: Array  # (n_x,) above 1 if innovations have been larger than `std` foretold
    # The rest does not outlive a step.
    decayed_features: Array  # h̃, (features,)
    sums: Array  # (3, n_x)


def no_past_estimates(model: BiasModel, stride: int) -> PastEstimates:
    width = len(model.noise) + len(model.directions) + 2
    return PastEstimates(
        rows=np.zeros((2, BIAS.kept_rows, width), np.float32),
        steps=np.zeros((2, BIAS.kept_rows), np.int64),
        stride=stride,
    )


def no_correction(model: BiasModel) -> Correction:
    features, states = model.variances.shape
    return Correction(
        step=np.zeros(1, np.int64),
        means=np.zeros((features, states)),
        explained=np.zeros((features, features, states)),
        variance_factors=np.ones(states),
        decayed_features=np.zeros(features),
        sums=np.zeros((3, states)),
    )


@compiled_in_place
def record_estimate(
    model: BiasModel, past: PastEstimates, step: int, x: Array, readings: Array, upset: float, excess_variance: float
) -> None:
    """Keep this step's uncorrected estimate and its features."""
    slot = step % BIAS.kept_rows
    past.steps[FULL_RING, slot] = step
    row = past.rows[FULL_RING, slot]
    copy(x, row)
    row[len(x)] = np.sqrt(upset)
    for j in range(len(model.directions)):
        row[len(x) + 1 + j] = clamp(dot(model.directions[j], readings), -BIAS.feature_limit, BIAS.feature_limit)
    row[-1] = excess_variance
    if step % past.stride == 0:
        slot = step // past.stride % BIAS.kept_rows
        past.steps[THINNED_RING, slot] = step
        copy(row, past.rows[THINNED_RING, slot])


@compiled_in_place
def forget_estimate(past: PastEstimates, step: int) -> None:
    """Undo `record_estimate`, so that a lab result for this step is not used."""
    past.steps[FULL_RING, step % BIAS.kept_rows] = 0
    if step % past.stride == 0:
        past.steps[THINNED_RING, step // past.stride % BIAS.kept_rows] = 0


@compiled_in_place
def correct(
    model: BiasModel, past: PastEstimates, correction: Correction, step: int, x: Array, variance: Array
) -> None:
    """Add the expected bias to x, and shrink its variance by the share that the results explain."""
    row = past.rows[FULL_RING, step % BIAS.kept_rows]
    age = step - correction.step[0]
    last = len(model.time_constants) - 1
    offsets = last - len(model.directions) - 1
    h = correction.decayed_features

    # All features but the last are the same for every state, so their sums run over all states at once.
    prior = correction.sums[0]
    explained = correction.sums[1]
    cross_term = correction.sums[2]  # of the last feature with the others
    copy(model.estimate_noise, prior)
    clear(explained)
    clear(cross_term)
    for f in range(last):
        feature = 1.0 if f < offsets else row[len(x) + f - offsets]
        h[f] = feature * np.exp(-age / model.time_constants[f])
        add_scaled(prior, feature * feature, model.variances[f])
        add_scaled(x, h[f], correction.means[f])
        add_scaled(cross_term, h[f], correction.explained[last, f])
        for g in range(f + 1):
            add_scaled(explained, h[f] * h[g], correction.explained[f, g])

    decay = np.exp(-age / model.time_constants[last])
    for i in range(len(x)):
        estimate = clamp(row[i], -BIAS.feature_limit, BIAS.feature_limit)
        h_last = decay * estimate
        before = prior[i] + estimate * estimate * model.variances[last, i]
        after = before - explained[i] - h_last * (cross_term[i] + h_last * correction.explained[last, last, i])
        x[i] += h_last * correction.means[last, i]
        variance[i] *= correction.variance_factors[i] * max(after, model.estimate_noise[i]) / before
