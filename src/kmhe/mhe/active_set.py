"""The condensed solver: exact with missing entries and with active bounds."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled, compiled_in_place, packed
from kmhe.mhe.algebra import add_scaled, any_nan, clear, copy, dot, extend_cholesky, solve_lower, solve_upper
from kmhe.mhe.condensing import Condensed, CondensedWindows
from kmhe.mhe.problem import Problem, Window
from kmhe.mhe.tiles import multiply

_FEASIBLE = 1e-10


class Workspace(NamedTuple):
    """Scratch arrays, so that a step allocates nothing. Nothing in them outlives a step."""

    theta: Array
    rough_theta: NDArray[np.float32]
    missing: Indices  # the entries of θ that are NaN
    missing_factor: Array  # Cholesky factor of their block of the precision
    missing_vector: Array
    free: Array  # the outputs without bounds
    doubt: Array  # how far each may be off
    shift: Array  # what the active bounds add to them; zero between steps
    at_risk: NDArray[np.bool_]
    active: Indices
    columns: Array  # the covariance's column of each active bound
    active_factor: Array
    multipliers: Array  # rows: size, side (+1 lower, −1 upper), rate of change


def workspace_for(window: Condensed) -> Workspace:
    outputs, entries = window.gain.shape
    return Workspace(
        theta=np.zeros(entries),
        rough_theta=np.zeros(entries, np.float32),
        missing=np.zeros(entries, np.int64),
        missing_factor=np.empty((entries, entries)),
        missing_vector=np.zeros(entries),
        free=np.zeros(outputs),
        doubt=np.zeros(outputs),
        shift=np.zeros(outputs),
        at_risk=np.zeros(outputs, bool),
        active=np.zeros(outputs, np.int64),
        columns=np.empty((outputs, outputs)),
        active_factor=np.empty((outputs, outputs)),
        multipliers=np.zeros((3, outputs)),
    )


@compiled_in_place
def impute(precision: Array, theta: Array, missing: Indices, factor: Array, scratch: Array) -> int:
    """Replace each NaN in θ by its conditional mean, which gives the same optimum as dropping its term. Count them."""
    if not any_nan(theta):
        return 0
    count = 0
    for i in range(len(theta)):
        if np.isnan(theta[i]):
            theta[i], missing[count] = 0.0, i
            count += 1
    values = scratch[:count]
    for i in range(count):
        extend_cholesky(factor, i, precision[missing[i]], missing)
        values[i] = -dot(precision[missing[i]], theta)
    solve_lower(factor, values)
    solve_upper(factor, values)
    for i in range(count):
        theta[missing[i]] = values[i]
    return count


@compiled_in_place
def missing_effect(gain_row: Array, missing: Indices, factor: Array, out: Array) -> None:
    """The vector whose squared length is the variance that the missing entries add to one output."""
    for i in range(len(out)):
        out[i] = gain_row[missing[i]]
    solve_lower(factor, out)


@compiled_in_place
def _fill_free(window: Condensed, work: Workspace) -> None:
    """The optimum without bounds; before the window's end, only roughly."""
    theta, free, final = work.theta, work.free, window.lifted + window.states
    lifted, earlier, earlier_doubt = free[: window.lifted], free[final:], work.doubt[final:]
    multiply(window.lifted_gain, theta, lifted)
    multiply(window.reconstruction, lifted, free[window.lifted : final])
    copy(theta, work.rough_theta)
    multiply(window.rough_gain, work.rough_theta, earlier)
    length = math.sqrt(dot(theta, theta))
    for i in range(len(earlier)):
        earlier[i] *= window.rough_scale[0, i]
        earlier_doubt[i] = window.rough_scale[1, i] * length


@compiled_in_place
def _mark_risks(window: Condensed, work: Workspace) -> bool:
    """Mark the outputs that may be past a bound. Returns whether any is."""
    first, any_marked = window.lifted, False  # ẑ itself has no bounds.
    free, doubt, shift, at_risk = work.free[first:], work.doubt[first:], work.shift[first:], work.at_risk[first:]
    lower, upper = window.lower[first:], window.upper[first:]
    for i in range(len(free)):
        value = free[i] + shift[i]
        at_risk[i] = is_at_risk = (value - doubt[i] < lower[i]) | (value + doubt[i] > upper[i])
        any_marked |= is_at_risk
    return any_marked


@compiled_in_place
def _most_violated(window: Condensed, work: Workspace, count: int) -> tuple[int, float]:
    """The output furthest past a bound (−1 if none) and the side. Only a row that may bind is computed in full."""
    free, doubt, shift, lower, upper = work.free, work.doubt, work.shift, window.lower, window.upper
    worst, row, side = _FEASIBLE, -1, 0.0
    for i in range(len(free) if _mark_risks(window, work) else 0):
        if not work.at_risk[i]:
            continue
        if doubt[i] != 0:
            free[i], doubt[i] = dot(window.gain[i], work.theta), 0.0
        value = free[i] + shift[i]
        excess = max(lower[i] - value, value - upper[i])
        if excess <= worst:
            continue
        for j in range(count):
            if work.active[j] == i:
                excess = 0.0
        if excess > worst:
            worst, row, side = excess, i, 1.0 if value < lower[i] else -1.0
    return row, side


@compiled_in_place
def _activate(window: Condensed, work: Workspace, count: int, row: int, side: float, missing: int) -> int:
    """Push one output to its bound, releasing bounds whose multiplier reaches zero. Return how many are active."""
    active, columns, factor, shift = work.active, work.columns, work.active_factor, work.shift
    size, sides, rate = work.multipliers[0], work.multipliers[1], work.multipliers[2]
    active[count], size[count], sides[count] = row, 0.0, side
    copy(window.covariance[row], columns[count])
    if missing:
        effect = work.missing_vector[:missing]
        missing_effect(window.gain[row], work.missing, work.missing_factor, effect)
        solve_upper(work.missing_factor, effect)
        for i in range(missing):
            add_scaled(columns[count], effect[i], window.gain_by_entry[work.missing[i]])
    target = window.lower[row] if side > 0 else window.upper[row]
    while True:
        curvature = extend_cholesky(factor, count, columns[count], active)
        copy(factor[count, :count], rate)
        solve_upper(factor, rate[:count])
        step, released = side * (target - work.free[row] - shift[row]) / curvature, -1
        for j in range(count):
            falling = side * sides[j] * rate[j]
            if falling > 0 and size[j] < step * falling:
                step, released = size[j] / falling, j
        size[count] += step
        add_scaled(shift, side * step, columns[count])
        for j in range(count):
            size[j] -= step * side * sides[j] * rate[j]
            add_scaled(shift, -side * step * rate[j], columns[j])
        if released < 0:
            return count + 1
        for j in range(released, count):
            active[j], size[j], sides[j] = active[j + 1], size[j + 1], sides[j + 1]
            copy(columns[j + 1], columns[j])
            extend_cholesky(factor, j, columns[j], active)
        count -= 1


@compiled_in_place
def optimise(window: Condensed, work: Workspace, missing: int, z: Array, x: Array) -> int:
    """Write the optimum for the imputed θ into z and D·z into x, by Goldfarb and Idnani's dual active set.

    Returns the number of active bounds, or −1 if rounding kept the method from finishing.
    """
    _fill_free(window, work)
    free, count, outcome = work.free, 0, -1
    for _ in range(10 * len(free)):
        row, side = _most_violated(window, work, count)
        if row < 0:
            outcome = count
            break
        count = _activate(window, work, count, row, side, missing)
    if count:
        add_scaled(free, 1.0, work.shift)
        clear(work.shift)
    copy(free[: len(z)], z)
    copy(free[len(z) : len(z) + len(x)], x)
    return outcome


@compiled
def _solve(window: Condensed, work: Workspace, z: Array, x: Array) -> int:
    missing = impute(window.precision, work.theta, work.missing, work.missing_factor, work.missing_vector)
    return optimise(window, work, missing, z, x)


class CondensedSolver:
    """One window at a time, like the reference. The estimator calls the same compiled functions directly."""

    def __init__(self, problem: Problem) -> None:
        self._windows = CondensedWindows(problem)
        self.active_bounds = 0

    def solve(self, window: Window) -> Array:
        condensed = self._windows[len(window.u)]
        work, z = workspace_for(condensed), np.empty_like(window.prior)
        work.theta[:] = np.concatenate([block.ravel() for block in window])
        self.active_bounds = _solve(packed(condensed), packed(work), z, np.empty(condensed.states))
        return z
