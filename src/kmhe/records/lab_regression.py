"""A quick ridge regression of lab values on the readings, for the decisions that come before any method."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.records.record import Scale
from kmhe.records.settings import CENSORING


def running_means(readings: Array, rows: np.ndarray) -> Array:
    """The features at these rows: exponentially weighted means of the standardised readings."""
    standardised = np.clip(Scale.of(readings).apply(readings), -CENSORING.feature_limit, CENSORING.feature_limit)
    filled = pd.DataFrame(standardised).ffill().fillna(0)
    return np.hstack([filled.ewm(alpha=weight).mean().to_numpy()[rows] for weight in CENSORING.smoothing_weights])


class Ridge(NamedTuple):
    """Ridge regression by the SVD U S Vᵀ of the centred features: x̂ = U diag(d) Uᵀ x and β = V S⁻¹ diag(d) Uᵀ x."""

    basis: Array  # U, (n, r)
    shrinkage: Array  # d = s² / (s² + nλ), (r,); its sum is the degrees of freedom
    to_coefficients: Array  # S⁻¹ Vᵀ, (r, p)

    def smooth(self, centred: Array) -> Array:
        return self.basis @ (self.shrinkage * (self.basis.T @ centred))

    def coefficients(self, centred: Array) -> Array:
        return (self.shrinkage * (self.basis.T @ centred)) @ self.to_coefficients


def choose_ridge(features: Array, values: Array) -> Ridge:
    """Choose λ by generalised cross-validation (Golub, Heath and Wahba 1979). The larger λ wins a tie."""
    u, s, vt = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    count = len(values)
    centred = values - values.mean()
    projections = u.T @ centred

    def gcv_score(shrinkage: Array) -> float:
        residual_dof = count - 1 - CENSORING.gcv_inflation * shrinkage.sum()
        residual_squares = float(centred @ centred - (2 * shrinkage - shrinkage**2) @ projections**2)
        return residual_squares / residual_dof**2 if residual_dof > 0 else np.inf

    candidates = [s**2 / (s**2 + ridge * count) for ridge in np.logspace(*CENSORING.log_ridges)[::-1]]
    return Ridge(u, min(candidates, key=gcv_score), vt / np.where(s > 1e-9, s, np.inf)[:, None])
