"""Find conditions that the sensors show and the lab values miss, as when the lab always samples at one hour.

Let S_lab be the covariance of the readings in the lab's rows, and S_all the second moment of all readings about the
mean of the lab's rows. The unsampled directions are the solutions of S_all·a = λ·S_lab·a whose λ is far larger than
chance gives. A direction is stored with a constant, (channels + 1,), so that it maps a row of readings to its distance
from the lab's rows, in their standard deviations.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from kmhe.arrays import Array, Mask
from kmhe.fitting.data import KERNELS, Fold
from kmhe.fitting.gp.features import readings_of
from kmhe.fitting.gp.posterior import probe_rows
from kmhe.fitting.gp.regression import covered_rows
from kmhe.fitting.settings import ROUTE
from kmhe.fitting.uncertainty.settings import SETTINGS
from kmhe.records.record import Columns, Scale
from kmhe.tables.names import quote_names


class Unsampled(NamedTuple):
    directions: Array  # (n, channels + 1) for readings in plant units
    states: Mask  # (n_x,) those whose lab values miss some conditions
    per_distance: Array  # (n_x,) as in `VarianceInflation`, in the training data's units
    notes: list[str]


def find_unsampled(fold: Fold) -> Unsampled:
    """What the lab values that the fold learns from do not cover."""
    data = fold.data
    readings = readings_of(data.whole)
    directions, states = _worst_directions(fold, readings)
    if not states.any():
        return Unsampled(directions, states, np.zeros(len(states)), [])
    per_distance = _variance_slopes(fold, readings, directions, states)
    note = _note(data.signals.columns, readings, directions[0], states)

    scale = Scale(*np.hstack([data.signals.scaling.sensors, data.signals.scaling.inputs]))
    slopes = directions[:, :-1] / scale.std
    constants = directions[:, -1] - slopes @ scale.mean
    return Unsampled(np.column_stack([slopes, constants]), states, per_distance, [note])


def principal_directions(readings: Array, most: int) -> tuple[Array, Array]:
    """The variances, (n,), and directions, (n, channels), of the largest principal components."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(readings.T)))
    is_notable = variances > SETTINGS.negligible_component * max(variances[-1], 1e-9)
    kept = np.flatnonzero(is_notable)[::-1][:most]
    return variances[kept], directions[:, kept].T


def _distances(readings: Array, directions: Array) -> Array:
    """(rows, n) along each direction."""
    return readings @ directions[:, :-1].T + directions[:, -1]


def _worst_directions(fold: Fold, readings: Array) -> tuple[Array, Mask]:
    """The directions of the lab schedule that misses most, and all states whose schedule misses any."""
    data = fold.data
    known = ~np.isnan(fold.labels)
    states_by_schedule: dict[tuple[int, bytes], list[int]] = {}
    for state, span in enumerate(data.spans):
        states_by_schedule.setdefault((span, known[:, state].tobytes()), []).append(state)

    usable = readings if data.usable.all() else readings[data.usable]
    found = []
    affected = np.zeros(len(data.spans), bool)
    for (span, _), states in states_by_schedule.items():
        lab_rows = np.flatnonzero(known[:, states[0]] & data.usable)
        at_lab = readings[covered_rows(lab_rows, span)].mean(axis=1)
        directions = _missed_directions(usable, at_lab, np.random.default_rng(data.seed))
        affected[states] = len(directions) > 0
        found.append(directions)
    mean_squares = [np.mean(_distances(readings, directions) ** 2, axis=0).sum() for directions in found]
    return found[int(np.argmax(mean_squares))], affected


def _missed_directions(readings: Array, at_lab: Array, rng: np.random.Generator) -> Array:
    """Those in which all rows spread around the lab's rows far more than around as many rows drawn by chance."""
    components = min(SETTINGS.max_components, len(at_lab) // SETTINGS.labels_per_component)
    variances, directions = principal_directions(readings, components)
    if not len(variances) or len(at_lab) == len(readings):
        return np.zeros((0, readings.shape[1] + 1))
    whitening = directions / np.sqrt(variances)[:, None]
    identity = np.eye(len(variances))
    centre = readings.mean(axis=0)

    def variance_ratios(sample: Array) -> tuple[Array, Array]:
        """λ in ascending order, and the directions a as columns, in whitened coordinates."""
        shift = whitening @ (sample.mean(axis=0) - centre)
        of_all = identity + np.outer(shift, shift)
        of_sample = np.cov(whitening @ sample.T) + SETTINGS.covariance_ridge * identity
        return eigh(of_all, of_sample)

    by_chance = []
    for _ in range(SETTINGS.chance_draws):
        ratios, _ = variance_ratios(readings[rng.integers(len(readings), size=len(at_lab))])
        by_chance.append(ratios[-1])
    beyond_chance = SETTINGS.beyond_chance * np.quantile(by_chance, SETTINGS.chance_quantile)
    ratios, vectors = variance_ratios(at_lab)
    missed = np.flatnonzero(ratios > max(SETTINGS.min_variance_ratio, beyond_chance))[::-1]
    slopes = vectors[:, missed[: SETTINGS.max_directions]].T @ whitening
    return np.column_stack([slopes, -slopes @ at_lab.mean(axis=0)])


def _variance_slopes(fold: Fold, readings: Array, directions: Array, states: Mask) -> Array:
    """(n_x,) how fast the variance grows with the squared distance beyond the usual one.

    It is the slope of the Gaussian process's posterior variance, which is small if the plant looks linear.
    """
    distances = _distances(readings[probe_rows(len(readings))], directions)
    excess = np.maximum((distances**2 - 1).sum(axis=1), 0)
    centred = excess - excess.mean()
    affected = np.flatnonzero(states)
    # Each takes a Gaussian process. Of many states a few are probed, and the others get the steepest slope.
    probed = affected[:: math.ceil(len(affected) / ROUTE.many_states)]
    variances = [fold.regression(KERNELS[0], state).posterior_variance for state in probed.tolist()]
    probed_slopes = np.array(variances) @ centred / max(centred @ centred, 1e-9)
    slopes = np.zeros(len(states))
    slopes[affected] = probed_slopes.max()
    slopes[probed] = probed_slopes
    return SETTINGS.slope_safety * slopes


def _note(columns: Columns, readings: Array, direction: Array, states: Mask) -> str:
    covariances = np.abs(readings.T @ (readings @ direction[:-1]))  # of each channel with the distance, times the rows
    channels = np.array([*columns.sensors, *columns.inputs])
    main_channels = channels[np.argsort(-covariances)[:2]].tolist()
    affected = np.array(columns.states)[states].tolist()
    return (
        f"The lab values of {quote_names(affected, 4)} miss conditions that the readings show, above all in "
        f"{quote_names(main_channels)}, as when samples are always taken at one hour. There the estimates are "
        "extrapolated: `std` is wider, and far out the status is `unsampled`. Sample at other times too."
    )
