"""The fast solver: the optimum of a condensed window, exact with missing entries and with active bounds.

`condensing.py` leaves a problem in the outputs w alone, with the gain K and the covariance Σ:

    min  (w − K·θ)ᵀ·Σ⁻¹·(w − K·θ)     s.t.  lower ≤ w ≤ upper

For the set A of active bounds, with sides s_j (+1 for a lower bound, −1 for an upper) and multipliers μ_j ≥ 0,

    w = K·θ + Σ[:, A]·(s∘μ)

The dual active set method finds A (Goldfarb and Idnani 1983, "A numerically stable dual method for solving strictly
convex quadratic programs"). It starts with A empty, and adds the most violated bound until none is left.

Two things are kmhe's own. If the entries m of θ are missing, they are imputed and Σ grows by K_m·Λ_mm⁻¹·K_mᵀ, which
equals dropping their terms from the cost. And the outputs before the window's end matter only if they reach a bound,
so they are first computed with a 16-bit K and an error bound, and in full only where that leaves a violation possible.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, clear, copy, dot, extend_cholesky, solve_upper
from kmhe.mhe.condensing import Condensed
from kmhe.mhe.imputation import missing_effect, no_missing
from kmhe.mhe.settings import SETTINGS
from kmhe.mhe.tiles import multiply


class Workspace(NamedTuple):
    """Scratch arrays, so that a step allocates nothing. No result depends on what an earlier step left there."""

    theta: Array  # (n_θ,)
    theta_float32: NDArray[np.float32]  # θ in single precision
    missing: Indices  # (n_θ,) starts with m, the entries of θ that were NaN
    missing_factor: Array  # (n_θ, n_θ) starts with the Cholesky factor of Λ_mm
    missing_vector: Array  # (n_θ,)
    unconstrained: Array  # (outputs,) K·θ
    error_bound: Array  # (outputs,) on each entry of that; zero once it is computed in full
    shift: Array  # (outputs,) Σ[:, A]·(s∘μ); zero between steps
    may_violate: NDArray[np.bool_]  # (outputs,)
    # The rest have room for every output, and start with one entry or row for each active bound.
    active: Indices  # A
    sides: Array  # s
    multipliers: Array  # μ
    dual_direction: Array  # Σ[A, A]⁻¹·Σ[A, new bound]
    columns: Array  # Σ[:, A]ᵀ
    active_factor: Array  # the Cholesky factor of Σ[A, A]


def workspace_for(window: Condensed) -> Workspace:
    outputs, entries = window.gain.shape
    return Workspace(
        theta=np.zeros(entries),
        theta_float32=np.zeros(entries, np.float32),
        missing=no_missing(entries),
        missing_factor=np.empty((entries, entries)),
        missing_vector=np.zeros(entries),
        unconstrained=np.zeros(outputs),
        error_bound=np.zeros(outputs),
        shift=np.zeros(outputs),
        may_violate=np.zeros(outputs, bool),
        active=np.zeros(outputs, np.int64),
        sides=np.zeros(outputs),
        multipliers=np.zeros(outputs),
        dual_direction=np.zeros(outputs),
        columns=np.empty((outputs, outputs)),
        active_factor=np.empty((outputs, outputs)),
    )


@compiled_in_place
def _solve_unconstrained(window: Condensed, work: Workspace) -> None:
    """K·θ: in full at the window's end, and with the 16-bit gain before it."""
    theta = work.theta
    first_earlier = window.lifted + window.states
    z = work.unconstrained[: window.lifted]
    multiply(window.lifted_gain, theta, z)
    multiply(window.reconstruction, z, work.unconstrained[window.lifted : first_earlier])

    earlier = work.unconstrained[first_earlier:]
    error_bound = work.error_bound[first_earlier:]
    copy(theta, work.theta_float32)
    multiply(window.quantised_gain, work.theta_float32, earlier)
    norm = math.sqrt(dot(theta, theta))
    for i in range(len(earlier)):
        earlier[i] *= window.quantisation_step[i]
        error_bound[i] = window.quantisation_error[i] * norm


@compiled_in_place
def _screen_bounds(window: Condensed, work: Workspace) -> bool:
    """Mark the outputs that may violate a bound, and return whether there is one. This loop vectorises."""
    first = window.lifted  # ẑ itself has no bounds.
    unconstrained = work.unconstrained[first:]
    error_bound = work.error_bound[first:]
    shift = work.shift[first:]
    may_violate = work.may_violate[first:]
    lower = window.lower[first:]
    upper = window.upper[first:]
    any_marked = False
    for i in range(len(unconstrained)):
        value = unconstrained[i] + shift[i]
        is_marked = (value - error_bound[i] < lower[i]) | (value + error_bound[i] > upper[i])
        may_violate[i] = is_marked
        any_marked |= is_marked
    return any_marked


@compiled_in_place
def _most_violated(window: Condensed, work: Workspace, count: int) -> tuple[int, float]:
    """The output that is furthest past a bound (−1 if none is), and the bound's side. `count` bounds are active."""
    worst = SETTINGS.bound_tolerance
    output = -1
    side = 0.0
    if not _screen_bounds(window, work):
        return output, side
    unconstrained = work.unconstrained
    error_bound = work.error_bound
    shift = work.shift
    may_violate = work.may_violate
    lower = window.lower
    upper = window.upper
    for i in range(len(unconstrained)):
        if not may_violate[i]:
            continue
        if error_bound[i] != 0:
            unconstrained[i] = dot(window.gain[i], work.theta)
            error_bound[i] = 0.0
        value = unconstrained[i] + shift[i]
        violation = max(lower[i] - value, value - upper[i])
        if violation <= worst:
            continue
        for j in range(count):
            if work.active[j] == i:
                violation = 0.0
        if violation > worst:
            worst = violation
            output = i
            side = 1.0 if value < lower[i] else -1.0
    return output, side


@compiled_in_place
def _covariance_column(window: Condensed, work: Workspace, output: int, missing: int, out: Array) -> None:
    """One column of Σ + K_m·Λ_mm⁻¹·K_mᵀ, where m has `missing` entries."""
    copy(window.covariance[output], out)
    if missing:
        effect = work.missing_vector[:missing]
        missing_effect(window.gain[output], work.missing, work.missing_factor, effect)
        solve_upper(work.missing_factor, effect)
        for i in range(missing):
            add_scaled(out, effect[i], window.gain_by_entry[work.missing[i]])


@compiled_in_place
def _activate(window: Condensed, work: Workspace, count: int, output: int, side: float, missing: int) -> int:
    """Move one output to its bound while the `count` active ones stay at theirs. Returns how many are active then.

    Its multiplier grows until it gets there. If another multiplier reaches zero first, that bound is released.
    """
    active = work.active
    sides = work.sides
    multipliers = work.multipliers
    direction = work.dual_direction
    columns = work.columns
    factor = work.active_factor
    shift = work.shift

    active[count] = output
    sides[count] = side
    multipliers[count] = 0.0
    _covariance_column(window, work, output, missing, columns[count])
    bound = window.lower[output] if side > 0 else window.upper[output]
    while True:
        variance_given_active = extend_cholesky(factor, count, columns[count], active)
        copy(factor[count, :count], direction)
        solve_upper(factor, direction[:count])

        step = side * (bound - work.unconstrained[output] - shift[output]) / variance_given_active
        released = -1
        for j in range(count):
            decrease = side * sides[j] * direction[j]
            if decrease > 0 and multipliers[j] < step * decrease:
                step = multipliers[j] / decrease
                released = j

        multipliers[count] += step
        add_scaled(shift, side * step, columns[count])
        for j in range(count):
            multipliers[j] -= step * side * sides[j] * direction[j]
            add_scaled(shift, -side * step * direction[j], columns[j])
        if released < 0:
            return count + 1

        for j in range(released, count):  # The later bounds move up, and their rows of the factor change.
            active[j] = active[j + 1]
            sides[j] = sides[j + 1]
            multipliers[j] = multipliers[j + 1]
            copy(columns[j + 1], columns[j])
            extend_cholesky(factor, j, columns[j], active)
        count -= 1


@compiled_in_place
def optimise(window: Condensed, work: Workspace, missing: int, z: Array, x: Array) -> int:
    """Write the optimum at the window's end into z, (n_z,), and D·z into x, (n_x,).

    `impute` has filled in `missing` entries of `work.theta`. Returns the number of active bounds, or −1 if rounding
    kept the method from finishing.
    """
    _solve_unconstrained(window, work)
    outputs = work.unconstrained
    count = 0
    outcome = -1
    for _ in range(SETTINGS.iterations_per_output * len(outputs)):
        output, side = _most_violated(window, work, count)
        if output < 0:
            outcome = count
            break
        count = _activate(window, work, count, output, side, missing)
    if count:
        add_scaled(outputs, 1.0, work.shift)
        clear(work.shift)
    copy(outputs[: len(z)], z)
    copy(outputs[len(z) : len(z) + len(x)], x)
    return outcome
