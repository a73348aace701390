"""Eliminate α and the slacks, once for each window length.

The cost is the negative log density of a Gaussian: H·α has covariance H·Hᵀ/λ, and each slack is noise whose covariance
is its inverse weight. So the optimum without bounds is a conditional mean, K·θ with θ = (y, u, v, z̄); the bounds
project it in the metric of the conditional covariance; and dropping a term marginalises its entry of θ.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.mhe.problem import Problem
from kmhe.mhe.tiles import Tiles, tiled


class Condensed(NamedTuple):
    """One window length. The outputs are ẑ and D·ẑ at the window's end, then the bounded states before it."""

    gain: Array  # K, (outputs, θ)
    gain_by_entry: Array  # Kᵀ
    lifted_gain: Tiles  # the rows of K for ẑ
    rough_gain: Tiles  # those before the window's end, in 16 bits so that they stay in the cache
    rough_scale: Array  # rows: the unit of each, and its error bound for each unit of ‖θ‖
    disagreement: Tiles  # from θ to the newest readings' leave-one-out residuals, in standard deviations
    covariance: Array  # (outputs, outputs)
    precision: Array  # the inverse covariance of θ
    checking_precision: Array  # the same without the entries of v that depend on the newest readings
    lower: Array  # (outputs,)
    upper: Array
    reconstruction: Tiles  # D
    lifted: int  # n_z
    states: int  # n_x


def joint_covariance(problem: Problem, length: int) -> tuple[Array, Indices, Indices]:
    """The covariance of (y, ẑ, u, v, z̄), where θ stands in it, and where each ẑ_j does."""
    layout, weights = problem.gram.layout, problem.weights
    y, z, u, v = (layout.rows(signal, length) for signal in "yzuv")
    height = layout.height(length)
    prior = height + np.arange(layout.z)
    joint = np.empty((height + layout.z,) * 2)
    joint[:height, :height] = problem.gram.matrix[:height, :height] / weights.alpha
    for samples, weight in ((y, weights.sensor), (z, weights.state)):
        noise = np.linalg.inv(weight)
        for rows in samples:
            joint[np.ix_(rows, rows)] += noise
    inputs = np.concatenate([u.ravel(), v.ravel()])
    joint[inputs, inputs] += 1 / weights.input
    joint[prior, :height] = joint[z[0], :height]
    joint[:, prior] = joint[:, z[0]]
    spread = np.linalg.inv(problem.prior_weight(length))
    joint[np.ix_(prior, prior)] += (spread + spread.T) / 2  # Rounding must not cost it its symmetry.
    return joint, np.concatenate([y.ravel(), inputs, prior]), z


def final_gain(problem: Problem, length: int) -> Array:
    """(n_z, θ): the estimate at the window's end when no bound is active."""
    joint, known, z = joint_covariance(problem, length)
    return np.linalg.solve(joint[np.ix_(known, known)], joint[np.ix_(known, z[-1])]).T


def late_entries(problem: Problem, length: int) -> Indices:
    """Where θ holds the part of v that is computed from the newest readings, and so cannot vouch for them."""
    layout = problem.gram.layout
    stop = (length + 1) * layout.y + length * (layout.u + layout.v)
    return np.arange(stop - (problem.late if length else 0), stop)


def _without(precision: Array, entries: Indices) -> Array:
    """The precision with these entries marginalised, and zeros in their place."""
    if not len(entries):
        return precision
    rows = precision[entries]
    reduced = precision - rows.T @ np.linalg.solve(rows[:, entries], rows)
    reduced[entries], reduced[:, entries] = 0.0, 0.0
    return reduced


def condense(problem: Problem, length: int) -> Condensed:
    joint, known, z = joint_covariance(problem, length)
    reconstruction, bounded = problem.reconstruction, problem.bounded

    def outputs(rows: Array) -> Array:
        return np.vstack(
            [rows[z[-1]], reconstruction @ rows[z[-1]], *(reconstruction[bounded] @ rows[j] for j in z[:-1])]
        )

    def bounds(of_states: Array, free: float) -> Array:
        return np.concatenate([np.full(z.shape[1], free), of_states, np.tile(of_states[bounded], length)])

    whitening = np.linalg.inv(np.linalg.cholesky(joint[np.ix_(known, known)]))
    with_all = outputs(joint)
    explained = with_all[:, known] @ whitening.T
    gain = explained @ whitening
    earlier, precision = gain[sum(reconstruction.shape) :], whitening.T @ whitening
    unit = np.abs(earlier).max(axis=1, initial=1e-300) / np.iinfo(np.int16).max
    rough = np.rint(earlier / unit[:, None])
    error = np.linalg.norm(earlier - unit[:, None] * rough, axis=1)
    error += (len(known) + 4) * float(np.finfo(np.float32).eps) * np.linalg.norm(earlier, axis=1)
    newest = slice(length * problem.gram.layout.y, (length + 1) * problem.gram.layout.y)
    checking = _without(precision, late_entries(problem, length))
    return Condensed(
        gain=gain,
        gain_by_entry=np.ascontiguousarray(gain.T),
        lifted_gain=tiled(gain[: z.shape[1]]),
        rough_gain=tiled(rough.astype(np.int16)),
        rough_scale=np.array([unit, error]),
        disagreement=tiled((checking[newest] / np.sqrt(checking.diagonal()[newest, None])).astype(np.float32)),
        covariance=outputs(with_all.T) - explained @ explained.T,
        precision=precision,
        checking_precision=checking,
        lower=bounds(problem.lower, -np.inf),
        upper=bounds(problem.upper, np.inf),
        reconstruction=tiled(np.asarray(reconstruction, float)),
        lifted=z.shape[1],
        states=len(reconstruction),
    )


class CondensedWindows:
    """A problem's windows by length. The short ones serve only after a start, so they are kept only while small."""

    _MOST_KEPT_BYTES = 256 * 2**20

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._short: dict[int, Condensed] = {}
        self._kept_bytes = 0

    def __reduce__(self) -> tuple[type, tuple[Problem]]:
        return type(self), (self.problem,)

    @cached_property
    def full(self) -> Condensed:
        return condense(self.problem, self.problem.horizon)

    def __getitem__(self, length: int) -> Condensed:
        if length == self.problem.horizon:
            return self.full
        if length in self._short:
            return self._short[length]
        window = condense(self.problem, length)
        if self._kept_bytes < self._MOST_KEPT_BYTES:
            self._kept_bytes += sum(np.asarray(field).nbytes for field in window)
            self._short[length] = window
        return window
