"""`linear`: z = x and no scheduling, as in Wolff, Lopez and Müller, with the horizon and weights searched on a grid.

Without bounds, the estimator is a linear recursion over the window w_k = [y_{k−N} … y_k, u_{k−N} … u_{k−1}]:

    x̂_k = F·w_k + A·x̂_{k−N},        [F A] (n_x, len(w) + n_x) from `final_gain`

So a point of the grid is scored by a few matrix products, and no model is built for it.

Under feedback an input follows the sensors, so some directions of w hold nothing but rounding noise. With tiny
variances the fit gives that noise a huge gain. Held-out rows cannot show this, but the first row run by hand does. So
a variance below `safe_variance` is kept only where it is clearly better.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kmhe.arrays import Array
from kmhe.checks import require_positive
from kmhe.errors import KmheError
from kmhe.fitting.cross_validation import CrossValidation, Learned
from kmhe.fitting.data import Fold, View
from kmhe.fitting.folds import is_large
from kmhe.fitting.methods.base import Method, TrainingJob
from kmhe.fitting.settings import ROUTE
from kmhe.mhe.condensing import final_gain
from kmhe.mhe.hankel import MAX_HORIZON, Layout, gram_of
from kmhe.mhe.lift import Lift
from kmhe.mhe.problem import Problem
from kmhe.mhe.tuning import NoiseVariances
from kmhe.online.fitted import Fitted
from kmhe.scoring import armse
from kmhe.threads import in_threads


@dataclass(frozen=True)
class LinearSearch:
    horizons: tuple[int, ...] = (1, 2, 3, 5, 8, 12)

    def __post_init__(self) -> None:
        if not self.horizons:
            raise KmheError("horizons is empty; give one or more")
        require_positive(self)


@dataclass(frozen=True)
class _Grid:
    """Chosen to span what records have needed. Variances are relative to the record's."""

    horizons: tuple[int, ...] = (1, 2, 3, 5, 8, 12, 20, 30, 40)  # rows, where params.yaml lists none
    reading_variances: tuple[float, ...] = (1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0)
    prior_variances: tuple[float, ...] = (1e6, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-7)  # the first gives ridge regression
    guess_variance: float = 10.0
    state_variance: float = 1e-6
    safe_variance: float = 1e-3  # of the readings; a direction that varies less than this gets next to no gain
    coarse_stride: int = 2  # a rough search takes every so many of those variances
    folds: int = 2  # that score each point
    negligible_feedback: float = 1e-6  # a power of A with no larger entry ends the sum over the past
    most_scored_rows: int = 20_000  # of each, to save time
    # A horizon is tried only with:
    most_hankel_rows: int = 1600  # to stay quick,
    least_full_windows: float = 0.6  # this share of the rows in a full window,
    least_windows_per_row: int = 10  # and so many windows for each row of the horizon


_GRID = _Grid()
_Place = tuple[int, int]  # in the grid's prior variances and in its reading variances
_PLACES = list(product(range(len(_GRID.prior_variances)), range(len(_GRID.reading_variances))))
_COARSE_PLACES = [place for place in _PLACES if not any(index % _GRID.coarse_stride for index in place)]
_FIRST_PLACES = [place for place in _PLACES if not place[1] % _GRID.coarse_stride]  # The prior's valleys are narrow.


class Linear(Method):
    name = "linear"
    Settings = LinearSearch

    def tune(self, cv: CrossValidation, longest: int = MAX_HORIZON) -> NoiseVariances:
        views = [fold.centred for fold in cv.with_progress(cv.folds, "filling in between lab values")]
        tie = 0.0
        if cv.horizon:
            horizons = [cv.horizon]
        elif self.section in cv.settings:
            horizons = cv.settings[self.section].horizons
        else:
            horizons = _suitable_horizons(cv, longest)
            tie = ROUTE.tie
        searches = in_threads(partial(_search, views[: _GRID.folds]), horizons)
        errors = {point: error for found in searches for point, error in found.items()}
        # Among equals the longest wins: it rides out missing readings better, which filled episodes cannot show.
        good_enough = (1 + tie) * min(errors.values())
        equals = [point for point, error in errors.items() if error <= good_enough]
        best = min(equals, key=lambda point: (-point.horizon, errors[point]))
        return best if self.section in cv.settings else _regularised(best, views[: _GRID.folds])

    def rough_error(self, cv: CrossValidation, longest: int) -> float:
        """The least ARMSE on the first fold, over a coarse grid."""
        horizon = _suitable_horizons(cv, longest)[-1]
        loop = _ClosedLoop(cv.folds[0].centred, horizon)
        return min(loop.error(_point(horizon, place)) for place in _COARSE_PLACES)

    def build(self, fold: Fold, tuning: NoiseVariances, learned: Learned) -> Fitted:
        """The problem has no constant, so it is always centred on its own Hankel record."""
        return super().build(fold, tuning, self.train(fold, TrainingJob())._replace(provenance=learned.provenance))


def _suitable_horizons(cv: CrossValidation, longest: int) -> list[int]:
    columns = cv.data.signals.columns
    layout = Layout(len(columns.sensors), len(columns.states), len(columns.inputs), 0)
    horizons = [
        horizon
        for horizon in _GRID.horizons
        if horizon <= longest and all(_suits(horizon, layout, fold) for fold in cv.folds)
    ]
    # A slow sensor must be in the window more than once, which lab values taken at its readings cannot show.
    cycles = cv.data.signals.cycles
    slowest = 1 if cycles is None else cycles.max(initial=1)
    shortest = 2 * slowest if slowest > 1 else 1
    return [horizon for horizon in horizons if horizon >= shortest] or horizons[-1:]


def _suits(horizon: int, layout: Layout, fold: Fold) -> bool:
    lengths = np.array([rows.stop - rows.start for rows in fold.stretches])
    windows = np.maximum(lengths - horizon, 0).sum()
    needed = max(_GRID.least_full_windows * lengths.sum(), _GRID.least_windows_per_row * horizon)
    return horizon == 1 or (layout.height(horizon) <= _GRID.most_hankel_rows and windows >= needed)


def _regularised(best: NoiseVariances, views: Sequence[View]) -> NoiseVariances:
    """Raise the variances to the safe one, or else that of the inputs alone, unless that costs more than a tie."""
    if best.input >= _GRID.safe_variance:
        return best
    loops = [_ClosedLoop(view, best.horizon) for view in views]

    def error(point: NoiseVariances) -> float:
        return sum(loop.error(point) for loop in loops)

    good_enough = (1 + ROUTE.tie) * error(best)
    for sensor in (_GRID.safe_variance, best.sensor):
        points = [
            replace(best, prior=prior, sensor=sensor, input=_GRID.safe_variance) for prior in _GRID.prior_variances
        ]
        safer = min(points, key=error)
        if error(safer) <= good_enough:
            return safer
    return best


def _point(horizon: int, place: _Place) -> NoiseVariances:
    prior = _GRID.prior_variances[place[0]]
    reading = _GRID.reading_variances[place[1]]
    return NoiseVariances(horizon, _GRID.guess_variance, prior, _GRID.state_variance, sensor=reading, input=reading)


def _search(views: Sequence[View], horizon: int) -> dict[NoiseVariances, float]:
    """The errors on the grid. A large record gets half of it, and then the best point's neighbours in turn.

    That is quicker, but can end in a local minimum.
    """
    loops = [_ClosedLoop(view, horizon) for view in views]
    errors: dict[_Place, float] = {}
    untried = _FIRST_PLACES if is_large(views[0].fold.data) else _PLACES
    while untried:
        for place in untried:
            total = sum(loop.error(_point(horizon, place)) for loop in loops)
            errors[place] = np.nan_to_num(total, posinf=np.inf)
        best = min(errors, key=errors.__getitem__)
        untried = [place for place in _PLACES if place not in errors and math.dist(place, best) < 2]
    return {_point(horizon, place): errors[place] for place in sorted(errors)}


class _ClosedLoop:
    """The recursion on a fold's held-out rows."""

    def __init__(self, view: View, horizon: int) -> None:
        identity = Lift.identity(len(view.fold.data.spans))
        self._gram = gram_of(map(identity, view.training()), horizon)
        self._windows = []
        labels = []
        rows_left = _GRID.most_scored_rows
        for episode in view.testing():
            if rows_left:
                scored = episode.cut(0, rows_left)
                rows_left -= scored.rows
                sensors = _lagged(scored.sensors, horizon, horizon + 1)
                inputs = _lagged(scored.inputs, horizon, horizon)
                self._windows.append(np.hstack([sensors, inputs]))
                labels.append(scored.states)
        self._labels = np.concatenate(labels)

    def error(self, variances: NoiseVariances) -> float:
        gram = self._gram
        states = gram.layout.z
        free = np.full(states, np.inf)
        gain = final_gain(Problem(gram, variances.weights(gram), np.eye(states), -free, free), gram.horizon)
        forcing = gain[:, :-states].T
        feedback = gain[:, -states:].T
        if np.abs(np.linalg.eigvals(feedback)).max() >= 1:
            return np.inf
        estimates = [_add_feedback(windows @ forcing, feedback, gram.horizon) for windows in self._windows]
        return armse(np.concatenate(estimates), self._labels)


def _lagged(values: Array, horizon: int, count: int) -> Array:
    """For each row k, `count` rows from k − horizon on, side by side. The first row stands in for those before it."""
    padded = np.concatenate([np.repeat(values[:1], horizon, axis=0), values])
    windows = sliding_window_view(padded, count, axis=0)[: len(values)]
    return windows.transpose(0, 2, 1).reshape(len(values), -1)


def _add_feedback(x: Array, feedback: Array, horizon: int) -> Array:
    """From F·w to x̂, in place. The first N rows are taken to be at rest.

    x̂_k = Σ_j Aʲ·F·w_{k−jN}, and each pass doubles the number of terms that are summed.
    """
    x[:horizon] = np.linalg.solve(np.eye(len(feedback)) - feedback.T, x[:horizon].T).T
    lag = horizon
    while lag < len(x) and np.abs(feedback).max() > _GRID.negligible_feedback:
        x[lag:] += x[:-lag] @ feedback
        feedback = feedback @ feedback
        lag *= 2
    return x


METHOD = Linear()
