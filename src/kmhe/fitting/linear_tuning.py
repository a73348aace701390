"""Choose the linear method's horizon and weights on validation rows."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kmhe.arrays import Array
from kmhe.mhe.condensing import final_gain
from kmhe.mhe.hankel import Gram, gram_of, layout_of
from kmhe.mhe.lift import Lift
from kmhe.mhe.problem import Problem
from kmhe.mhe.tuning import NoiseVariances
from kmhe.records.record import Episode
from kmhe.scoring import armse

Split = tuple[Sequence[Episode], Sequence[Episode]]

_HORIZONS = (1, 2, 3, 5, 8, 12, 20, 30, 40)
_RIDGES = (1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0)
_PRIORS = (1e6, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-7)  # the first makes it a windowed ridge regression
_MOST_WINDOW_ROWS = 1600
_MOST_SCORED_ROWS = 20_000


def horizons_for(training: Sequence[Episode]) -> list[int]:
    """Those that stay quick and leave most rows with a full window."""
    layout = layout_of(Lift.identity(training[0].states.shape[1])(training[0].cut(0, 1)))
    rows = np.array([episode.rows for episode in training])

    def fits(horizon: int) -> bool:
        windows = np.maximum(rows - horizon, 0).sum()
        return layout.height(horizon) <= _MOST_WINDOW_ROWS and windows >= max(0.6 * rows.sum(), 10 * horizon)

    return [horizon for horizon in _HORIZONS if horizon == 1 or fits(horizon)]


def tune_linear(splits: Sequence[Split], horizons: Sequence[int], tie: float = 0.0) -> NoiseVariances:
    """Each split is training and validation episodes: standardised, and complete but for the validation labels.

    Of the horizons whose error is within the share `tie` of the best, the longest wins: it rides out missing readings
    better, which complete episodes cannot show.
    """
    lift, errors = Lift.identity(splits[0][0][0].states.shape[1]), {}
    for horizon in horizons:
        loops = [_ClosedLoop(gram_of(map(lift, training), horizon), validation) for training, validation in splits]
        for prior, ridge in product(_PRIORS, _RIDGES):
            slacks = NoiseVariances(horizon, guess=10.0, prior=prior, state=1e-6, sensor=ridge, input=ridge)
            errors[slacks] = np.nan_to_num(sum(loop.error(slacks) for loop in loops), posinf=np.inf)
    good_enough = (1 + tie) * min(errors.values())
    return min((s for s in errors if errors[s] <= good_enough), key=lambda s: (-s.horizon, errors[s]))


class _ClosedLoop:
    """The estimator without bounds, N rows at a time. An episode's first row stands in for the rows before it."""

    def __init__(self, gram: Gram, validation: Sequence[Episode]) -> None:
        self._gram, self._windows, labels, rows_left = gram, [], [], _MOST_SCORED_ROWS
        for episode in validation:
            if rows_left:
                episode = episode.cut(0, rows_left)
                rows_left -= episode.rows
                self._windows.append(np.hstack([self._stacked(episode.sensors, 1), self._stacked(episode.inputs, 0)]))
                labels.append(episode.states)
        self._labels = np.concatenate(labels)

    def _stacked(self, rows: Array, newest: int) -> Array:
        horizon = self._gram.horizon
        padded = np.pad(rows, ((horizon, 0), (0, 0)), mode="edge") if rows.size else np.empty((len(rows) + horizon, 0))
        return (
            sliding_window_view(padded, horizon + newest, axis=0)[: len(rows)].transpose(0, 2, 1).reshape(len(rows), -1)
        )

    def error(self, slacks: NoiseVariances) -> float:
        horizon, states = self._gram.horizon, self._gram.layout.z
        free = np.full(states, np.inf)
        gain = final_gain(Problem(self._gram, slacks.weights(self._gram), np.eye(states), -free, free), horizon)
        forcing, feedback = gain[:, :-states].T, gain[:, -states:].T
        if np.abs(np.linalg.eigvals(feedback)).max() >= 1:
            return np.inf
        estimates = []
        for windows in self._windows:
            x = windows @ forcing
            x[:horizon] = np.linalg.solve(np.eye(states) - feedback.T, x[:horizon].T).T  # as if at rest
            for start in range(horizon, len(x), horizon):
                block = x[start : start + horizon]
                block += x[start - horizon : start - horizon + len(block)] @ feedback
            estimates.append(x)
        return armse(np.concatenate(estimates), self._labels)
