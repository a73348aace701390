"""A confidence interval for the mean of a series whose neighbours are alike, such as a model's errors row by row.

It is the circular block bootstrap (Politis and Romano 1992): blocks of L neighbouring values are drawn with replacement
until they make a series as long as the real one, and the means of many such series show how the real mean may vary.

    τ = 1 + 2·Σ ρ_k      over the lags k before the autocorrelation ρ_k first falls to zero
    L = max(n^⅓, 2τ)     but short enough for m = n / L ≥ 3 blocks

With few blocks the percentiles lie too close together. So their distances from the mean are multiplied by
√(m / (m − 1)) · t_{m−1} / z, as Student's interval widens the normal one. That is done in logarithms, since errors
are positive.
"""

import math

import numpy as np

from kmhe.arrays import Array
from kmhe.scoring import Z_95

_RESAMPLES = 2000
_FEWEST_BLOCKS = 3
_MOST_BLOCKS = 1000  # which bounds the work for a long series


def block_bootstrap_interval(values: Array) -> tuple[float, float]:
    """The 95% interval of the mean of `values`, (n,), which are in time order and not negative. It is seeded."""
    from scipy import stats

    count = len(values)
    mean = float(values.mean())
    if not np.isfinite(mean) or np.ptp(values) == 0:
        return mean, mean
    wanted_length = max(count ** (1 / 3), 2 * _correlation_time(values), count / _MOST_BLOCKS)
    length = max(min(math.ceil(wanted_length), count // _FEWEST_BLOCKS), 1)
    blocks = count // length

    sums = np.cumsum(np.concatenate([[0], values, values[:length]]))
    block_means = (sums[length : length + count] - sums[:count]) / length
    drawn = np.random.default_rng(0).integers(count, size=(_RESAMPLES, blocks))
    percentiles = np.percentile(block_means[drawn].mean(axis=1), [2.5, 97.5])
    widening = math.sqrt(blocks / (blocks - 1)) * stats.t.ppf(0.975, blocks - 1) / Z_95
    low, high = mean * (percentiles / mean) ** widening
    return float(low), float(high)


def _correlation_time(values: Array) -> float:
    """τ: the number of neighbouring values that are worth one independent value."""
    spectrum = np.fft.rfft(values - values.mean(), 2 * len(values))
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: len(values)]
    first_unrelated = int(np.argmax(covariances <= 0))
    return float(1 + 2 * covariances[1:first_unrelated].sum() / covariances[0])
