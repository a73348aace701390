"""Fit the cubic NARX model of `mhe/narx.py` for one state, by ridge regression on its one-step errors.

That takes lab values in neighbouring rows, and with little noise. Where there are such, it follows a resonance or a
nonlinear spring far better than a regression on past readings alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.gp.features import Features
from kmhe.fitting.gp.regression import Labels
from kmhe.fitting.ridge import solve_ridge
from kmhe.jit import packed
from kmhe.mhe.bank import PRESENT
from kmhe.mhe.narx import NO_NARX, Narx, run_free


@dataclass(frozen=True)
class NarxSettings:
    order: int = 3  # p, in rows; tuned
    penalty: float = 1e-6  # for each row; tuned
    most_monomials: int = 300  # beyond the linear ones; chosen for time
    most_channels: int = 12  # with more it is not tried; chosen
    least_labelled_share: float = 0.5  # of the rows, or it is not tried; chosen
    reach: float = 0.5  # how far its output may pass the lab's range, in widths of that range; chosen


SETTINGS = NarxSettings()


class FreeRun(NamedTuple):
    model: Narx  # one model, with a share of 1
    outputs: Array  # (T,) in each row of the record

    def __call__(self, features: Features, rows: Indices) -> Array:
        return self.outputs[rows]


def fit_narx(features: Features, lengths: Sequence[int], labels: Labels, seed: int) -> FreeRun:
    """`lengths` are those of the record's episodes."""
    order = min(SETTINGS.order, features.bank.lags)
    channels = features.bank.shape[1]
    columns = np.arange((PRESENT + order + 1) * channels)
    filters = features.as_filters(features.values[:, columns], columns).reshape(len(features.values), -1, channels)
    ages = np.concatenate([np.arange(rows) for rows in lengths])  # of each row in its episode

    x = np.full(len(filters), np.nan)
    x[labels.rows] = labels.values
    rows = labels.affordable(np.random.default_rng(seed)).rows
    rows = rows[ages[rows] >= order]
    past = x[rows[:, None] - np.arange(1, order + 1)]
    lagged_readings = filters[rows, PRESENT:].reshape(len(rows), (order + 1) * channels)
    is_complete = ~np.isnan(past).any(axis=1)
    variables = np.vstack([np.ones(len(rows)), past.T, lagged_readings.T])[:, is_complete]

    factors = _monomials(order, channels)
    design = variables[factors[:, 0]] * variables[factors[:, 1]] * variables[factors[:, 2]]
    penalty = SETTINGS.penalty * max(is_complete.sum(), 1)
    weights = solve_ridge(design @ design.T, design @ x[rows[is_complete]], penalty)
    margin = SETTINGS.reach * np.ptp(labels.values)
    limits = np.array([[labels.values.min() - margin, labels.values.max() + margin]])
    model = Narx(order, factors, weights[None], limits, shares=np.ones(1), targets=np.zeros(1, np.int64))

    outputs = np.empty(len(filters))
    filters = np.ascontiguousarray(filters)
    run_free(packed(model), filters, ages == 0, np.zeros((1, order)), np.zeros(len(variables)), outputs)
    return FreeRun(model, outputs)


def narx_of(terms: Sequence[tuple[int, float, FreeRun]]) -> Narx:
    """The weighted sum of the terms. A term is a state, a weight and its model."""
    if not terms:
        return NO_NARX
    states, shares, runs = zip(*terms, strict=True)
    return runs[0].model._replace(
        weights=np.vstack([run.model.weights for run in runs]),
        limits=np.vstack([run.model.limits for run in runs]),
        shares=np.array(shares),
        targets=np.array(states),
    )


def _monomials(order: int, channels: int) -> Indices:
    """(n, 3) every variable by itself, and the products of as many of the newest as is affordable."""
    every = list(range(1 + order + (order + 1) * channels))
    newest = [0, 1, *range(1 + order, 1 + order + channels)]
    multiplied = next(each for each in (every, newest, [0, 1]) if comb(len(each) + 2, 3) <= SETTINGS.most_monomials)
    linear = [(0, 0, variable) for variable in every]
    return np.array(sorted({*linear, *combinations_with_replacement(multiplied, 3)}))
