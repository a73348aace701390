"""Fit the rule of `mhe/fallback.py`, by which a readout falls back where its filters leave their training range.

    ρ_j ∝ corr(filter j, state)² + floor          caution = c·q⁴

q is the held-out error over that of the mean. So a plant that the sensors explain well is followed far beyond the
record, and one that they explain badly is not.
"""

from dataclasses import dataclass

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.data import Fold
from kmhe.fitting.gp.features import OLD_LAG
from kmhe.mhe.fallback import Fallback


@dataclass(frozen=True)
class FallbackSettings:
    caution: float = 4.0  # c; tuned on the validation part of the real records, with and without failing probes
    margin: float = 0.1  # widths of a filter's range, by which chance alone takes it further; chosen
    relevance_floor: float = 0.01  # since a filter can matter and yet have no correlation; chosen


SETTINGS = FallbackSettings()


def fit_fallback(fold: Fold, unexplained: Array) -> Fallback:
    """`unexplained` is q², (n_x,)."""
    features = fold.data.features
    relevances = np.column_stack([_relevances(fold, state) for state in range(len(unexplained))])
    ranges = features.as_filters(fold.feature_ranges, np.arange(len(features.mean)))
    margin = SETTINGS.margin * np.ptp(ranges, axis=0)
    return Fallback(
        ranges=ranges + np.array([-margin, margin]),
        weights=relevances * features.inverse_std[:, None] ** 2,
        caution=SETTINGS.caution * np.minimum(unexplained, 1) ** 2,
    )


def _relevances(fold: Fold, state: int) -> Array:
    """ρ, (features,). Old lags are left out, since they only repeat the reading."""
    features = fold.data.features
    labels = fold.labels_of(state).affordable(np.random.default_rng(fold.data.seed))
    scores = (labels.values - labels.values.mean()) / max(labels.values.std(), 1e-12)
    correlations = scores.astype(np.float32) @ features.values[labels.rows] / len(scores)
    relevances = np.where(features.kind == OLD_LAG, 0.0, correlations.astype(float) ** 2 + SETTINGS.relevance_floor)
    return relevances / relevances.sum()
