"""Eliminate α and the slacks, once for each window length.

The cost is the negative log density of a Gaussian: H·α has covariance H·Hᵀ/λ_α, and each slack is noise whose
covariance is its inverse weight. So with θ = (y, u, v, z̄), the outputs w and their joint covariance C,

    K = C_wθ·C_θθ⁻¹        Σ = C_ww − K·C_θw        Λ = C_θθ⁻¹

The optimum without bounds is the conditional mean K·θ; the bounds project it in the metric of the conditional
covariance Σ; and dropping a term marginalises its entry of θ. This form of the problem is kmhe's own.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.mhe.problem import Problem
from kmhe.mhe.settings import SETTINGS
from kmhe.mhe.tiles import Tiles, to_tiles


class Condensed(NamedTuple):
    """One window length. The outputs are ẑ and D·ẑ at the window's end, then the bounded states before it."""

    gain: Array  # K, (outputs, n_θ)
    gain_by_entry: Array  # Kᵀ
    lifted_gain: Tiles  # the rows of K for ẑ
    quantised_gain: Tiles  # the rows of K before the window's end, as 16-bit integers so that they stay in the cache
    quantisation_step: Array  # what 1 stands for in each of those rows
    quantisation_error: Array  # a bound on the error of each row's product with θ, if ‖θ‖ = 1
    loo_gain: Tiles  # (n_y, n_θ) from θ to the newest readings' leave-one-out residuals, in standard deviations
    covariance: Array  # Σ, (outputs, outputs)
    precision: Array  # Λ, (n_θ, n_θ)
    checking_precision: Array  # Λ with the late entries marginalised, for the sensor checks
    lower: Array  # (outputs,)
    upper: Array
    reconstruction: Tiles  # D
    lifted: int  # n_z
    states: int  # n_x


def joint_covariance(problem: Problem, length: int) -> tuple[Array, Indices, Indices]:
    """The covariance of (y, ẑ, u, v, z̄); the indices of θ in it, (n_θ,); and those of ẑ, (length + 1, n_z)."""
    layout = problem.gram.layout
    weights = problem.weights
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
    prior_noise = np.linalg.inv(problem.prior_weight(length))
    joint[np.ix_(prior, prior)] += (prior_noise + prior_noise.T) / 2  # Rounding must not cost it its symmetry.
    return joint, np.concatenate([y.ravel(), inputs, prior]), z


def final_gain(problem: Problem, length: int) -> Array:
    """(n_z, n_θ): from θ to the estimate at the window's end when no bound is active."""
    joint, known, z = joint_covariance(problem, length)
    return np.linalg.solve(joint[np.ix_(known, known)], joint[np.ix_(known, z[-1])]).T


def late_entries(problem: Problem, length: int) -> Indices:
    """The indices in θ of the part of v that is computed from the newest readings, and so cannot check them."""
    layout = problem.gram.layout
    stop = (length + 1) * layout.y + length * (layout.u + layout.v)
    return np.arange(stop - (problem.late if length else 0), stop)


def _marginalise(precision: Array, entries: Indices) -> Array:
    """The precision with these entries marginalised, and zeros in their place."""
    if not len(entries):
        return precision
    rows = precision[entries]
    reduced = precision - rows.T @ np.linalg.solve(rows[:, entries], rows)
    reduced[entries] = 0.0
    reduced[:, entries] = 0.0
    return reduced


def _quantise(gain: Array) -> tuple[np.ndarray, Array, Array]:
    """Each row as 16-bit integers, its step, and a bound on the error of its product with a vector of norm 1."""
    step = np.abs(gain).max(axis=1, initial=1e-300) / np.iinfo(np.int16).max
    integers = np.rint(gain / step[:, None])
    error = np.linalg.norm(gain - step[:, None] * integers, axis=1)
    # The product is summed in single precision, which rounds once for each term and a few times more.
    error += (gain.shape[1] + 4) * float(np.finfo(np.float32).eps) * np.linalg.norm(gain, axis=1)
    return integers.astype(np.int16), step, error


def condense(problem: Problem, length: int) -> Condensed:
    joint, known, z = joint_covariance(problem, length)
    reconstruction = problem.reconstruction
    states, lifted = reconstruction.shape
    bounded = problem.bounded

    def outputs(rows: Array) -> Array:
        """From one row for each variable of `joint` to one for each output."""
        earlier = [reconstruction[bounded] @ rows[j] for j in z[:-1]]
        return np.vstack([rows[z[-1]], reconstruction @ rows[z[-1]], *earlier])

    def bounds(of_states: Array, no_bound: float) -> Array:
        return np.concatenate([np.full(lifted, no_bound), of_states, np.tile(of_states[bounded], length)])

    whitening = np.linalg.inv(np.linalg.cholesky(joint[np.ix_(known, known)]))
    cross_covariance = outputs(joint)
    explained = cross_covariance[:, known] @ whitening.T
    gain = explained @ whitening
    precision = whitening.T @ whitening
    quantised, step, error = _quantise(gain[lifted + states :])

    # Entry i of θ has the leave-one-out residual (Λ·θ)_i / Λ_ii, whose variance is 1 / Λ_ii.
    checking = _marginalise(precision, late_entries(problem, length))
    newest = slice(length * problem.gram.layout.y, (length + 1) * problem.gram.layout.y)
    loo_gain = checking[newest] / np.sqrt(checking.diagonal()[newest, None])
    return Condensed(
        gain=gain,
        gain_by_entry=np.ascontiguousarray(gain.T),
        lifted_gain=to_tiles(gain[:lifted]),
        quantised_gain=to_tiles(quantised),
        quantisation_step=step,
        quantisation_error=error,
        loo_gain=to_tiles(loo_gain.astype(np.float32)),
        covariance=outputs(cross_covariance.T) - explained @ explained.T,
        precision=precision,
        checking_precision=checking,
        lower=bounds(problem.lower, -np.inf),
        upper=bounds(problem.upper, np.inf),
        reconstruction=to_tiles(np.asarray(reconstruction, float)),
        lifted=lifted,
        states=states,
    )


class CondensedWindows:
    """A problem's windows by length. The short ones serve only after a start, so they are kept only while small."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._short: dict[int, Condensed] = {}
        self._cached_bytes = 0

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
        if self._cached_bytes < SETTINGS.max_cached_window_bytes:
            self._cached_bytes += sum(np.asarray(field).nbytes for field in window)
            self._short[length] = window
        return window
