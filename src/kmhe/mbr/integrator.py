"""Dormand–Prince 5(4) with step control, compiled. The plant is stiff, and a fixed step fails under a large upset."""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled
from kmhe.mbr.columns import SAMPLE_DAYS
from kmhe.mbr.equations import derivative

_STAGES = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_RELATIVE, _ABSOLUTE = 1e-6, 1e-8
_MOST_STEPS = 100_000


@compiled
def advance(tanks: Array, controls: Array, influent: Array) -> Array:
    """The (5, 13) concentrations one sample later; NaN if the inputs are too violent to integrate."""
    now, trial, slopes = tanks.copy(), np.empty_like(tanks), np.empty((7, 5, 13))
    flat_now, flat_trial, flat_slopes = now.reshape(65), trial.reshape(65), slopes.reshape(7, 65)
    derivative(now, controls, influent, slopes[0])
    left, step = SAMPLE_DAYS, SAMPLE_DAYS / 200
    for _ in range(_MOST_STEPS):
        step = min(step, left)
        for stage in range(6):
            for i in range(65):
                flat_trial[i] = flat_now[i]
            for earlier in range(stage + 1):
                weight = step * _STAGES[stage, earlier]
                for i in range(65):
                    flat_trial[i] += weight * flat_slopes[earlier, i]
            derivative(trial, controls, influent, slopes[stage + 1])
        error = 1e-10
        for i in range(65):
            difference = 0.0
            for stage in range(7):
                difference += _ERROR[stage] * flat_slopes[stage, i]
            error = max(error, abs(step * difference) / (_ABSOLUTE + _RELATIVE * abs(flat_now[i])))
        if error <= 1:
            left -= step
            if left <= 0:
                return trial
            for i in range(65):
                flat_now[i], flat_slopes[0, i] = flat_trial[i], flat_slopes[6, i]
        step *= min(2.0, max(0.2, 0.85 * error**-0.2))
    return np.full_like(tanks, np.nan)


@compiled
def trajectory(start: Array, controls: Array, influent: Array, disturbances: Array) -> Array:
    """(T, 5, 13) concentrations from `start`; row k of the other arguments acts between samples k and k+1."""
    tanks = np.empty((len(controls), 5, 13))
    for tank, i in np.ndindex(5, 13):  # Assigning whole arrays would take seconds to compile.
        tanks[0, tank, i] = start[tank, i]
    for k in range(len(controls) - 1):
        later = advance(tanks[k], controls[k], influent[k])
        for tank, i in np.ndindex(5, 13):
            tanks[k + 1, tank, i] = max(later[tank, i] + disturbances[k, tank, i], 0.0)
    return tanks
