"""The weight of the user's guess of the first state: the worse it agrees with the first readings, the less it counts.

The method is empirical Bayes, with kmhe's own model of the guess's error. That has three parts: one factor common to
all states, a share of each state, and the plant's own variation, as if the guess were the state of another time:

    E = a²·g·gᵀ + b²·diag(g² + Σ_ii) + c²·Σ

Here g (n_x,) is the guess, measured from the plant's zero, and Σ (n_x, n_x) the states' covariance over the record.
The guess less the estimate from the readings alone is then d ~ N(0, S + E), where S is what a perfect guess would give.
The a, b and c on a grid that make d most likely set E, and E⁻¹ weights the prior of the first window.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from kmhe.arrays import Array
from kmhe.mhe.condensing import Condensed, condense, joint_covariance
from kmhe.online.context import ModelConstants
from kmhe.online.fitted import Fitted, state_variances
from kmhe.online.settings import STEP_SETTINGS


def guess_covariance(difference: Array, difference_covariance: Array, guess: Array, plant_covariance: Array) -> Array:
    """E, from d, S, g and Σ."""
    # Any guess is some multiple of a state near zero, so the readings must point to a likely factor.
    factor = 1 - difference @ guess / (guess @ guess + 1e-300)
    is_multiple = 1 / STEP_SETTINGS.max_common_factor < factor < STEP_SETTINGS.max_common_factor
    common_errors = STEP_SETTINGS.common_errors if is_multiple else (0.0,)
    common = np.outer(guess, guess)
    own = np.diag(guess**2 + plant_covariance.diagonal())
    grid = product(common_errors, STEP_SETTINGS.own_errors, STEP_SETTINGS.stale_errors)
    candidates = [a**2 * common + b**2 * own + c**2 * plant_covariance for a, b, c in grid]

    def deviance(error_covariance: Array) -> float:
        total = difference_covariance + error_covariance
        return difference @ np.linalg.solve(total, difference) + np.linalg.slogdet(total)[1]

    return min(candidates, key=deviance)


def first_window(model: Fitted, guess: Array, sensors: Array) -> Condensed:
    """The window of one row, with the guess weighted by E⁻¹. Guess and sensors are standardised, and NaN if unknown."""
    problem = model.problem
    unit = model.constants.variance_unit
    guessed = np.flatnonzero(np.isfinite(guess))
    read = np.flatnonzero(np.isfinite(sensors))
    reconstruction = problem.reconstruction[guessed]

    # The estimate of the guessed states from the readings alone, and its covariance, in the problem's units.
    joint, theta_rows, (z_rows,) = joint_covariance(problem, 0)
    y_rows = theta_rows[read]
    plant_covariance = reconstruction @ joint[np.ix_(z_rows, z_rows)] @ reconstruction.T
    cross_covariance = reconstruction @ joint[np.ix_(z_rows, y_rows)]
    gain = np.linalg.solve(joint[np.ix_(y_rows, y_rows)], cross_covariance.T).T
    estimate = gain @ _clamp(sensors[read])
    estimate_covariance = plant_covariance - gain @ cross_covariance.T

    # Even a true state differs from the estimator's own by its usual error.
    usual = np.diag(np.maximum(model.constants.usual_variance[guessed], STEP_SETTINGS.min_guess_variance))
    values = _clamp(guess[guessed])
    scale = model.scaling.states
    error_covariance = usual + guess_covariance(
        difference=values - estimate,
        difference_covariance=unit * estimate_covariance + usual,
        guess=values + (scale.mean / scale.std)[guessed],
        plant_covariance=unit * plant_covariance,
    )
    weight = unit * reconstruction.T @ np.linalg.solve(error_covariance, reconstruction)
    weight += STEP_SETTINGS.min_guess_weight * problem.weights.guess
    weights = problem.weights._replace(guess=(weight + weight.T) / 2)
    return condense(replace(problem, weights=weights), 0)


def lift_guess(model: Fitted, guess: Array) -> Array:
    """ψ of a standardised guess, with an unknown state at its mean.

    For a model that weighs its guess, the result is moved so that D gives the guess back.
    """
    x = np.nan_to_num(guess, posinf=0, neginf=0)
    if not model.weighs_guess:
        return model.lift.lifted_states(x[None])[0]
    x = _clamp(x)
    z = model.lift.lifted_states(x[None])[0]
    reconstruction = model.problem.reconstruction
    return z + np.linalg.lstsq(reconstruction, x - reconstruction @ z)[0]


def start_variance_share(model: Fitted, window: Condensed) -> float:
    """The variance of the first estimate with the guess's window, as a share of that with the model's own."""
    with_guess = state_variances(window).sum()
    without = state_variances(model.windows[0]).sum()
    return float(np.clip(with_guess / without, 0, 1))


def scale_start_variance(constants: ModelConstants, share: float) -> ModelConstants:
    """The constants with only this share of the variance that follows a start."""
    inflation = constants.inflation._replace(after_start=share * constants.inflation.after_start)
    return constants._replace(inflation=inflation)


def _clamp(standardised: Array) -> Array:
    return np.clip(standardised, -STEP_SETTINGS.max_guess, STEP_SETTINGS.max_guess)
