"""Regress one state on the filter bank with extremely randomised trees (Geurts, Ernst and Wehenkel 2006).

Their answer is a mean of lab values, so it is bounded where a Gaussian process follows a trend. They also recall
what repeats, and can make steps, so they can also add to a Gaussian process the detail that it smooths over.
scikit-learn grows them, and `mhe/forest.py` evaluates them without it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.gp.features import OLD_LAG, Features
from kmhe.fitting.gp.posterior import Regression
from kmhe.fitting.gp.regression import Labels, covered_rows
from kmhe.mhe.forest import LEAF, NO_FOREST, Forest


@dataclass(frozen=True)
class TreeSettings:
    """Chosen for error against time, from a few trials on the validation part of the real records."""

    trees: int = 24
    rough_trees: int = 12  # for a fold that only measures the error
    features_per_split: float = 1.5  # times the square root of their number
    leaf_labels: int = 2  # the fewest lab values in a leaf
    recency: float = 2.0  # the newest lab value counts e^this times as much as the oldest, since plants drift
    labels_to_refine: int = 512  # with fewer, a Gaussian process has inducing points enough for all their detail
    largest_detail: float = 0.1  # share of the lab values' spread; where a regression leaves more, they gain nothing


SETTINGS = TreeSettings()


class Trees(NamedTuple):
    used: Indices  # the features that they may ask about
    ensemble: Any  # an `ExtraTreesRegressor`
    of_residuals: bool = False  # whether they regress what a Gaussian process leaves, and not the state

    def __call__(self, features: Features, rows: Indices) -> Array:
        """The prediction at these rows of the record."""
        return features.predict(self.ensemble.predict, rows, self.used)


def grow_trees(features: Features, labels: Labels, seed: int, *, rough: bool = False) -> Trees:
    from sklearn.ensemble import ExtraTreesRegressor  # Its import takes half a second.

    labels = labels.affordable(np.random.default_rng(seed))
    used = np.flatnonzero(features.kind != OLD_LAG)
    values = features.values[covered_rows(labels.rows, labels.span)][:, :, used].mean(axis=1)
    ensemble = ExtraTreesRegressor(
        n_estimators=SETTINGS.rough_trees if rough else SETTINGS.trees,
        max_features=min(round(SETTINGS.features_per_split * len(used) ** 0.5), len(used)),
        min_samples_leaf=SETTINGS.leaf_labels,
        random_state=seed,
    )
    weights = np.exp(SETTINGS.recency * np.linspace(-1, 0, len(values)))
    return Trees(used, ensemble.fit(values, labels.values, sample_weight=weights))


def refine(regression: Regression, features: Features, labels: Labels, seed: int, *, rough: bool) -> Trees | None:
    """Trees for what the regression leaves of the lab values, unless that is noise and drift."""
    labels = labels.affordable(np.random.default_rng(seed))
    rows = covered_rows(labels.rows, labels.span)
    residuals = labels.values - regression(features, rows.ravel()).reshape(rows.shape).mean(axis=1)
    if residuals.std() >= SETTINGS.largest_detail * labels.values.std():
        return None
    return grow_trees(features, labels._replace(values=residuals), seed, rough=rough)._replace(of_residuals=True)


def forest_of(features: Features, terms: Sequence[tuple[int, float, Trees]], means: Array) -> Forest:
    """The weighted sum of the terms' deviations from `means`, (n_x,). A term is a state, a weight and its trees."""
    parts = [NO_FOREST]
    nodes = 0
    for state, weight, (used, ensemble, of_residuals) in terms:
        mean = 0.0 if of_residuals else means[state]
        for estimator in ensemble.estimators_:
            tree = estimator.tree_
            is_leaf = tree.children_left < 0
            filters = used[np.where(is_leaf, 0, tree.feature)]
            thresholds = features.as_filters(tree.threshold, filters)
            leaf_values = weight / len(ensemble.estimators_) * (tree.value[:, 0, 0] - mean)
            part = Forest(
                roots=np.array([nodes]),
                targets=np.array([state]),
                filters=np.where(is_leaf, LEAF, filters).astype(np.int32),
                right=np.where(is_leaf, 0, nodes + tree.children_right).astype(np.int32),
                values=np.where(is_leaf, leaf_values, thresholds).astype(np.float32),
            )
            parts.append(part)
            nodes += tree.node_count
    return Forest._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))
