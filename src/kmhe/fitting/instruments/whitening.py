"""Learn the matrices T that turn a block's features into white noise, as long as the instruments are as in the record.

Starts of the estimator are played through from many rows. In each stage, the features f of a block are regressed on
those of the block before and on their running mean, p:

    r = L⁻¹·(f − W·p),     L·Lᵀ = the covariance of f − W·p on held-out starts

The ridge of W is the one that makes that covariance smallest. In the first stage p is zero, so r measures f against
the whole record. Later it measures f against the recent past, and a lasting error shows only through the relations
and through how the plant returns to its usual state.
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from scipy.linalg import solve_triangular

from kmhe.arrays import Array
from kmhe.fitting.instruments.settings import SETTINGS
from kmhe.online.instruments.evidence import block_length, mean_rate, stage_of
from kmhe.online.instruments.settings import INSTRUMENTS


def learn_whitening(sums: Array, jacobian: Array) -> Array:
    """T, (stages, 2n, 6n), from the features' `running_sums`. A short record repeats its last stage."""
    record_rows = len(sums) - 1
    width = sums.shape[1]
    floor = SETTINGS.min_variance * np.eye(width)
    # The ridge acts on decorrelated features, so that it spares the small residuals of exact relations.
    basis = _inverse_root(_second_moments_of_means(sums, SETTINGS.relation_rows) + floor)

    rows = min(2**INSTRUMENTS.stages, record_rows // SETTINGS.folds)
    starts = np.arange(0, record_rows - rows, (record_rows - rows) // SETTINGS.max_starts + 1)
    stages = [stage for stage, _, _ in play_blocks(sums, starts[:1], rows)]

    matrices = []
    for stage, played in groupby(play_blocks(sums @ basis.T, starts, rows), key=lambda block: block[0]):
        # A stage of many blocks takes fewer starts, so that each has about as many samples.
        samples = [blocks[:: stages.count(stage)].copy() for _, _, blocks in played]
        stacked = np.stack(samples, axis=1).reshape(-1, 3 * width)
        weights, covariance = _predict(stacked[:, width:], stacked[:, :width])
        # With few independent blocks, some directions are quiet only by chance.
        independent = record_rows / block_length(2**stage)
        covariance += min(width / independent, 1) * np.diag(covariance.diagonal())
        whitening = _inverse_root(covariance + basis @ floor @ basis.T) @ np.hstack([np.eye(width), -weights.T])
        matrices.append(_turn(whitening @ np.kron(np.eye(3), basis), jacobian))
    return np.array(matrices + matrices[-1:] * (INSTRUMENTS.stages - len(matrices)))


def running_sums(features: Array) -> Array:
    """(rows + 1, 2n), from 0."""
    sums = np.zeros((len(features) + 1, features.shape[1]))
    np.cumsum(features, axis=0, out=sums[1:])
    return sums


def play_blocks(sums: Array, starts: np.ndarray, rows: int) -> Iterator[tuple[int, int, Array]]:
    """For each block within `rows` of a start: its stage, its length, and [f, p] for all starts, (starts, 6n)."""
    previous = np.zeros((len(starts), sums.shape[1]))
    mean = np.zeros_like(previous)
    age = 0
    while (end := age + block_length(age)) <= rows:
        newest = (sums[starts + end] - sums[starts + age]) / (end - age)
        yield stage_of(end), end - age, np.hstack([newest, previous, mean])
        mean = mean + mean_rate(end - age, end) * (newest - mean)
        previous = newest
        age = end


def _second_moments_of_means(sums: Array, length: int) -> Array:
    """(2n, 2n) of the features' means over every run of `length` rows."""
    totals = sums[length:] - sums[:-length]
    return totals.T @ totals / (len(totals) * length**2)


def _predict(past: Array, newest: Array) -> tuple[Array, Array]:
    """W, and the held-out covariance of what it leaves. The rows are in the order of time."""
    parts = np.array_split(np.arange(len(past)), SETTINGS.folds)
    moments = [past[part].T @ past[part] for part in parts]
    crosses = [past[part].T @ newest[part] for part in parts]
    all_moments = np.sum(moments, axis=0)
    all_crosses = np.sum(crosses, axis=0)
    identity = len(past) * np.eye(past.shape[1])

    def held_out_covariance(ridge: float) -> Array:
        total = np.zeros((newest.shape[1], newest.shape[1]))
        for part, own_moments, own_cross in zip(parts, moments, crosses, strict=True):
            weights = np.linalg.solve(all_moments - own_moments + ridge * identity, all_crosses - own_cross)
            residuals = newest[part] - past[part] @ weights
            total += residuals.T @ residuals
        return total / len(past)

    covariances = {ridge: held_out_covariance(ridge) for ridge in SETTINGS.ridges}
    floor = SETTINGS.ridge * np.eye(newest.shape[1])
    best = min(covariances, key=lambda ridge: np.linalg.slogdet(covariances[ridge] + floor)[1])
    return np.linalg.solve(all_moments + best * identity, all_crosses), covariances[best]


def _inverse_root(covariance: Array) -> Array:
    return np.asarray(solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True))


def _turn(whitening: Array, jacobian: Array) -> Array:
    """Rotate r so that a lasting error shows in its first n entries alone. The others then tell how well it fits."""
    rotation, _ = np.linalg.qr(whitening @ np.tile(jacobian, (3, 1)), mode="complete")
    return np.asarray(rotation.T @ whitening)
