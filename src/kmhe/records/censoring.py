"""Put a number to lab values that are known only to lie past a limit, without the bias of dropping or halving them."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.record import Scale
from kmhe.tables.limits import ABOVE, BELOW

_MEMORIES = (1.0, 0.4, 0.1)  # the weights of the newest row in the running means of the readings
_RIDGES = np.logspace(-5, 1, 13)
_MOST_ITERATIONS = 2000


def uncensored(name: str, values: Array, sides: Array, readings: Array) -> tuple[Array, str]:
    """The values, with each limit replaced by the value expected past it, given the readings. Also a note."""
    rows = np.flatnonzero(~np.isnan(values))
    known, side = values[rows], sides[rows]
    if (side == 0).sum() < 3:
        raise KmheError(f"Nearly every value of '{name}' lies past a limit, so there is nothing to learn it from.")
    counts = " and ".join(
        f"{(side == which).sum()} {word} a limit"
        for which, word in ((BELOW, "below"), (ABOVE, "above"))
        if which in side
    )
    scaled = pd.DataFrame(np.clip(Scale.of(readings).apply(readings), -6, 6)).ffill().fillna(0)
    features = np.hstack([scaled.ewm(alpha=memory).mean().to_numpy()[rows] for memory in _MEMORIES])
    values = values.copy()
    if _are_unrelated(features, known, side):
        values[rows[side != 0]] = np.nan
        return values, (
            f"'{name}' has {counts}, of {len(rows)} values, but the readings show nothing low at those times. "
            "They were taken for 'not determined', and left out."
        )
    expected = _expected(features, known, side)
    values[rows] = np.maximum(expected, 0) if known.min() >= 0 else expected
    return values, (
        f"'{name}' has {counts}, of {len(rows)} values. Each was replaced by the value expected past its limit, "
        "given the readings (censored regression)."
    )


def _smoother(features: Array, values: Array) -> tuple[Array, Array, Array]:
    """Ridge regression as U, s and V of the centred features, with s the share that each direction keeps."""
    basis, sizes, axes = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    count, centred = len(values), values - values.mean()
    along = basis.T @ centred

    def cross_validated(kept: Array) -> float:
        free = count - 1 - 1.4 * kept.sum()
        return float(centred @ centred - (2 * kept - kept**2) @ along**2) / free**2 if free > 0 else np.inf

    kept = min((sizes**2 / (sizes**2 + ridge * count) for ridge in _RIDGES[::-1]), key=cross_validated)
    return basis, kept, axes / np.where(sizes > 1e-9, sizes, np.inf)[:, None]


def _are_unrelated(features: Array, values: Array, sides: Array) -> bool:
    """Whether a regression that explains the measured values puts the 'ND' ones among them rather than below."""
    measured, low = sides == 0, sides == BELOW
    if measured.sum() < 20 or low.sum() < 5 or ABOVE in sides or (values[low] != values[measured].min()).any():
        return False
    basis, kept, axes = _smoother(features[measured], values[measured])
    centred = values[measured] - values[measured].mean()
    along = kept * (basis.T @ centred)
    predicted = (features[low] - features[measured].mean(axis=0)) @ (along @ axes)
    return bool((centred - basis @ along).var() < 0.4 * centred.var() and np.median(predicted) > -0.5 * centred.std())


def _expected(features: Array, limits: Array, sides: Array) -> Array:
    """Expectation-maximisation for the Tobit model: value = features · β + N(0, σ²), seen only up to its limit."""
    past, values = sides != 0, limits.copy()
    scale, unseen = limits.std() or 1.0, 0.0
    for iteration in range(_MOST_ITERATIONS):
        if iteration in (0, 10, 40, 160):  # the ridge suits the values better as they settle
            basis, kept, _ = _smoother(features, values)
        fitted = values.mean() + basis @ (kept * (basis.T @ (values - values.mean())))
        variance = (np.sum((values - fitted) ** 2) + unseen) / max(len(values) - 1 - kept.sum(), 1)
        sigma = max(float(np.sqrt(variance)), 1e-6 * scale)
        depth = sides[past] * (fitted[past] - limits[past]) / sigma
        mills = np.exp(-0.5 * depth**2 - 0.5 * np.log(2 * np.pi) - log_ndtr(depth))
        expected = fitted[past] + sides[past] * sigma * mills
        unseen = sigma**2 * float(np.clip(1 - mills * (mills + depth), 0, 1).sum())
        change, values[past] = np.abs(expected - values[past]).max(), expected
        if change < 1e-5 * scale and iteration > 40:
            break
    return values
