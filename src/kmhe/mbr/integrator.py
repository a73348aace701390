"""Dormand–Prince 5(4) with step control, compiled. The plant is stiff, and a fixed step fails under a large upset.

A step of size h from c, for dc/dt = f(c), is

    k_0 = f(c),   k_{s+1} = f(c + h·Σ_j A_sj·k_j) for s = 0…5,   error = h·Σ_j E_j·k_j

The argument of k_6 is the new c, so k_6 is also the next step's k_0. A step is accepted if each component's error is
within its tolerance, and the next h is proportional to (error / tolerance)^(−1/5).

Source: Dormand and Prince (1980), "A family of embedded Runge–Kutta formulae".
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_exactly
from kmhe.mbr.columns import COMPONENT_COUNT, SAMPLE_DAYS, TANKS
from kmhe.mbr.equations import derivative
from kmhe.mbr.settings import SIMULATION

_STAGE_WEIGHTS = np.array(  # A
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR_WEIGHTS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])  # E
_STAGES = len(_ERROR_WEIGHTS)
_SIZE = TANKS * COMPONENT_COUNT

# Compiled code cannot read a dataclass.
_RELATIVE_TOLERANCE = SIMULATION.relative_tolerance
_ABSOLUTE_TOLERANCE = SIMULATION.absolute_tolerance
_FIRST_STEP = SAMPLE_DAYS / SIMULATION.first_step_divisor
_SAFETY = SIMULATION.step_safety
_MIN_FACTOR, _MAX_FACTOR = SIMULATION.step_factor_range
_MAX_STEPS = SIMULATION.max_steps_per_sample


@compiled_exactly
def advance(tanks: Array, controls: Array, influent: Array) -> Array:
    """The (5, 13) concentrations one sample later; NaN if the inputs are too violent to integrate."""
    current = tanks.copy()
    trial = np.empty_like(tanks)
    slopes = np.empty((_STAGES, TANKS, COMPONENT_COUNT))
    flat_current = current.reshape(_SIZE)
    flat_trial = trial.reshape(_SIZE)
    flat_slopes = slopes.reshape(_STAGES, _SIZE)

    derivative(current, controls, influent, slopes[0])
    remaining = SAMPLE_DAYS
    step = _FIRST_STEP
    for _ in range(_MAX_STEPS):
        step = min(step, remaining)
        for stage in range(_STAGES - 1):
            for i in range(_SIZE):
                flat_trial[i] = flat_current[i]
            for earlier in range(stage + 1):
                weight = step * _STAGE_WEIGHTS[stage, earlier]
                for i in range(_SIZE):
                    flat_trial[i] += weight * flat_slopes[earlier, i]
            derivative(trial, controls, influent, slopes[stage + 1])

        error_ratio = 1e-10  # the largest error over its tolerance; never 0, which has no negative power
        for i in range(_SIZE):
            slope_error = 0.0
            for stage in range(_STAGES):
                slope_error += _ERROR_WEIGHTS[stage] * flat_slopes[stage, i]
            tolerance = _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * abs(flat_current[i])
            error_ratio = max(error_ratio, abs(step * slope_error) / tolerance)

        if error_ratio <= 1:
            remaining -= step
            if remaining <= 0:
                return trial
            for i in range(_SIZE):
                flat_current[i] = flat_trial[i]
                flat_slopes[0, i] = flat_slopes[_STAGES - 1, i]
        step *= min(_MAX_FACTOR, max(_MIN_FACTOR, _SAFETY * error_ratio**-0.2))
    return np.full_like(tanks, np.nan)


@compiled_exactly
def trajectory(start: Array, controls: Array, influent: Array, disturbances: Array) -> Array:
    """(T, 5, 13) concentrations from `start`; row k of the other arguments acts between samples k and k+1."""
    tanks = np.empty((len(controls), TANKS, COMPONENT_COUNT))
    for tank, i in np.ndindex(TANKS, COMPONENT_COUNT):  # Assigning whole arrays would take seconds to compile.
        tanks[0, tank, i] = start[tank, i]
    for k in range(len(controls) - 1):
        later = advance(tanks[k], controls[k], influent[k])
        for tank, i in np.ndindex(TANKS, COMPONENT_COUNT):
            tanks[k + 1, tank, i] = max(later[tank, i] + disturbances[k, tank, i], 0.0)
    return tanks
