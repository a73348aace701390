"""Find conditions that the sensors show and the lab values miss, as when the lab always samples at one hour."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from kmhe.arrays import Array
from kmhe.fitting.data import KERNELS, Fold
from kmhe.fitting.gp.features import readings_of
from kmhe.fitting.gp.regression import Labels, probe_rows
from kmhe.records.record import Scale
from kmhe.tables.names import listed

_MOST_COMPONENTS, _VALUES_PER_COMPONENT = 8, 6
_DRAWS, _BEYOND_CHANCE, _LEAST_RATIO = 20, 1.5, 3.0
_MOST_DIRECTIONS = 4
_SAFETY = 2.0


class Unsampled(NamedTuple):
    directions: Array  # (n, channels + 1) in plant units; each gives a distance in the lab values' own spread
    states: np.ndarray  # which are concerned
    per_distance: Array  # as in `VarianceInflation`, in the training data's units
    notes: list[str]


def principal_directions(readings: Array, most: int) -> tuple[Array, Array]:
    """The variances and directions, (n, channels), of the largest principal components."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(readings.T)))
    kept = np.flatnonzero(variances > 1e-3 * max(variances[-1], 1e-9))[::-1][:most]
    return variances[kept], directions[:, kept].T


def unsampled(fold: Fold) -> Unsampled:
    data, known = fold.data, ~np.isnan(fold.labels)
    columns, scaling, readings = data.signals.columns, data.signals.scaling, readings_of(data.whole)
    schedules: dict[tuple[int, bytes], list[int]] = {}
    for state, span in enumerate(data.spans):
        schedules.setdefault((span, known[:, state].tobytes()), []).append(state)
    found, concerned = np.zeros((0, readings.shape[1] + 1)), np.zeros(len(data.spans), bool)
    for (span, _), states in schedules.items():
        rows = np.flatnonzero(known[:, states[0]] & data.usable)
        at_lab = readings[Labels(rows, np.zeros(0), np.zeros(0), span).covered()].mean(axis=1)
        directions = _missed_directions(readings[data.usable], at_lab, np.random.default_rng(data.seed))
        concerned[states] = len(directions) > 0
        found = max(found, directions, key=lambda d: np.mean((readings @ d[:, :-1].T + d[:, -1]) ** 2, axis=0).sum())
    if not concerned.any():
        return Unsampled(found, concerned, np.zeros(len(concerned)), [])

    # The regression's own doubt tells how fast the error grows: slowly if the plant looks linear, else quickly.
    excess = np.maximum(
        ((readings[probe_rows(len(readings))] @ found[:, :-1].T + found[:, -1]) ** 2 - 1).sum(axis=1), 0
    )
    per_distance, centred = np.zeros(len(concerned)), excess - excess.mean()
    for state in np.flatnonzero(concerned).tolist():
        per_distance[state] = (
            _SAFETY * fold.regression(KERNELS[0], state).doubt @ centred / max(centred @ centred, 1e-9)
        )
    names = np.array([*columns.sensors, *columns.inputs])
    shares = np.abs(readings.T @ (readings @ found[0, :-1]))
    note = (
        f"The lab values of {listed(np.array(columns.states)[concerned].tolist(), 4)} miss conditions that the "
        f"readings show, above all in {listed(names[np.argsort(-shares)[:2]].tolist())}, as when samples are always "
        "taken at one hour. There the estimates are extrapolated: `std` is wider, and far out the status is "
        "`unsampled`. Sample at other times too."
    )
    scale = Scale(*np.hstack([scaling.sensors, scaling.inputs]))
    slopes = found[:, :-1] / scale.std
    return Unsampled(np.column_stack([slopes, found[:, -1] - slopes @ scale.mean]), concerned, per_distance, [note])


def _missed_directions(readings: Array, at_lab: Array, rng: np.random.Generator) -> Array:
    """Those in which all rows spread around the lab's rows far more than around as many rows drawn by chance."""
    variances, directions = principal_directions(readings, min(_MOST_COMPONENTS, len(at_lab) // _VALUES_PER_COMPONENT))
    if not len(variances) or len(at_lab) == len(readings):
        return np.zeros((0, readings.shape[1] + 1))
    whitening, identity, centre = (
        directions / np.sqrt(variances)[:, None],
        np.eye(len(variances)),
        readings.mean(axis=0),
    )

    def ratios(sample: Array) -> tuple[Array, Array]:
        shift = whitening @ (sample.mean(axis=0) - centre)
        return eigh(identity + np.outer(shift, shift), np.cov(whitening @ sample.T) + 0.01 * identity)

    by_chance = [ratios(readings[rng.integers(len(readings), size=len(at_lab))])[0][-1] for _ in range(_DRAWS)]
    sizes, vectors = ratios(at_lab)
    missed = np.flatnonzero(sizes > max(_LEAST_RATIO, _BEYOND_CHANCE * np.quantile(by_chance, 0.9)))[::-1]
    slopes = vectors[:, missed[:_MOST_DIRECTIONS]].T @ whitening
    return np.column_stack([slopes, -slopes @ at_lab.mean(axis=0)])
