"""How far to trust a guess of the first state: as far as the first readings bear it out.

A guess can be wrong by one factor common to all states, by a share of each state, or by being the state of another
time. The sizes of these three are those under which its distance from what the readings say is most likely.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from kmhe.arrays import Array
from kmhe.mhe.condensing import Condensed, condense, joint_covariance
from kmhe.online.context import Constants
from kmhe.online.fitted import Fitted

_COMMON, _OWN, _STALE = (0.0, 0.03, 0.3, 3.0), (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 10.0), (0.0, 0.1, 0.3, 1.0)
# These keep the weight invertible. The first is a share of the model's, for what the guess does not tell.
_LEAST_WEIGHT, _LEAST_VARIANCE = 1e-2, 1e-4
_MOST_FACTOR = 5.0
_FARTHEST = 30.0  # standard deviations


def guess_covariance(miss: Array, spread: Array, sizes: Array, plant: Array) -> Array:
    """Of the guess's error.

    `miss` is the guess less the estimate without it, and `spread` the covariance that a perfect guess would give that.
    `sizes` are the guess's distances from zero, and `plant` is their covariance over the record.
    """
    # Any guess is some multiple of a state near zero, so the readings must point to a likely factor.
    is_multiple = 1 / _MOST_FACTOR < 1 - miss @ sizes / (sizes @ sizes + 1e-300) < _MOST_FACTOR
    candidates = [
        common**2 * np.outer(sizes, sizes) + own**2 * np.diag(sizes**2 + plant.diagonal()) + stale**2 * plant
        for common, own, stale in product(_COMMON if is_multiple else (0.0,), _OWN, _STALE)
    ]

    def misfit(error: Array) -> float:
        return miss @ np.linalg.solve(spread + error, miss) + np.linalg.slogdet(spread + error)[1]

    return min(candidates, key=misfit)


def first_window(model: Fitted, guess: Array, sensors: Array) -> Condensed:
    """The window of one row, with the weight that the guess deserves. Both are standardised, and NaN if unknown."""
    problem, given, read = model.problem, np.flatnonzero(np.isfinite(guess)), np.flatnonzero(np.isfinite(sensors))
    joint, known, (z,) = joint_covariance(problem, 0)
    y, rows, unit = known[read], problem.reconstruction[given], model.constants.variance_unit
    with_readings, plant = rows @ joint[np.ix_(z, y)], rows @ joint[np.ix_(z, z)] @ rows.T
    gain = np.linalg.solve(joint[np.ix_(y, y)], with_readings.T).T
    estimate, scale = gain @ np.clip(sensors[read], -_FARTHEST, _FARTHEST), model.scaling.states
    guess = np.clip(guess[given], -_FARTHEST, _FARTHEST)
    # Even a true state differs from the estimator's own by its usual error.
    usual = np.diag(np.maximum(model.constants.usual_variance[given], _LEAST_VARIANCE))
    error = usual + guess_covariance(
        guess - estimate,
        unit * (plant - gain @ with_readings.T) + usual,
        guess + (scale.mean / scale.std)[given],
        unit * plant,
    )
    weight = _LEAST_WEIGHT * problem.weights.guess + unit * rows.T @ np.linalg.solve(error, rows)
    return condense(replace(problem, weights=problem.weights._replace(guess=(weight + weight.T) / 2)), 0)


def lifted_guess(model: Fitted, guess: Array) -> Array:
    """ψ of the guess, moved so that D gives the guess back. An unknown state is taken at its mean."""
    known = np.clip(np.nan_to_num(guess, posinf=0, neginf=0), -_FARTHEST, _FARTHEST)
    reconstruction = model.problem.reconstruction
    z = model.lift.lifted_states(known[None])[0]
    return z + np.linalg.lstsq(reconstruction, known - reconstruction @ z)[0]


def doubt_left(model: Fitted, window: Condensed) -> float:
    """The variance of the first estimate with the guess, as a share of that without."""
    states = slice(window.lifted, window.lifted + window.states)
    with_guess, without = (each.covariance.diagonal()[states].sum() for each in (window, model.windows[0]))
    return float(np.clip(with_guess / without, 0, 1))


def after_guess(constants: Constants, share: float) -> Constants:
    if share == 1:
        return constants
    return constants._replace(doubts=constants.doubts._replace(after_start=share * constants.doubts.after_start))
