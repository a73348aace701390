"""Measure a model on held-out rows: its errors, its standard deviations, and what a healthy sensor looks like."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.fitting.methods import METHODS
from kmhe.online.details import Validation
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.online.monitor import DRIFT_MEMORY, Limits
from kmhe.records.record import Episode, joined
from kmhe.scoring import state_errors, step_errors

_MOST_ROWS = 50_000
_FEWEST_PAIRS = 200
_SHORTEST_STUCK_RUN = 8
_UPSET = 36.0  # the sensors disagree six times as much as usual


class HeldOut(NamedTuple):
    """Row by row over the validation episodes, with a row of NaN between them."""

    estimates: Array
    labels: Array
    disagreement: Array


def replay(model: Fitted, validation: Sequence[Episode]) -> HeldOut:
    """Run the estimator over episodes in plant units."""
    estimates: list[Array] = []
    disagreement: list[Array] = []
    labels: list[Array] = []
    rows_left = _MOST_ROWS
    for episode in validation:
        episode = episode.cut(0, rows_left)
        rows_left -= episode.rows
        batch = Engine(model).run(episode.inputs, episode.sensors, traced=True)
        scores = np.where(np.isnan(episode.sensors), np.nan, batch.disagreement)
        for blocks, block in ((estimates, batch.x), (disagreement, scores), (labels, episode.states)):
            blocks.append(np.pad(block, ((0, 1), (0, 0)), constant_values=np.nan))
    return HeldOut(np.concatenate(estimates), np.concatenate(labels), np.concatenate(disagreement))


def held_out_errors(model: Fitted, held_out: HeldOut) -> Array:
    """The error at each row that has a lab value."""
    errors = step_errors(np.nan_to_num(held_out.estimates), held_out.labels, model.scaling.states.std)
    return errors[~np.isnan(errors)]


def calibrate(model: Fitted, held_out: HeldOut, seen: Sequence[Episode]) -> Fitted:
    """`seen` is the whole record in plant units, which gives the normal ranges."""
    scale = model.scaling.states
    variance, includes_lab_noise = _error_variance(model, (held_out.estimates - held_out.labels) / scale.std)
    scores = pd.DataFrame(held_out.disagreement)
    usual = np.maximum(np.sqrt((scores**2).mean()).fillna(np.inf).to_numpy(), 1e-3)
    limits = _limits(model, scores, usual, seen)
    if not model.details.tuning.refuses_readings:
        limits = limits._replace(spike=np.full_like(usual, np.inf))

    def by_state(values: Array) -> dict[str, float | None]:
        return {
            name: float(value) if np.isfinite(value) else None
            for name, value in zip(model.columns.states, values, strict=True)
        }

    validation = Validation(
        armse=float(held_out_errors(model, held_out).mean()),
        rmse=by_state(state_errors(held_out.estimates, held_out.labels)),
        rmse_of_mean=by_state(state_errors(scale.mean, held_out.labels)),
        std_includes_lab_noise=tuple(compress(model.columns.states, includes_lab_noise)),
    )
    calibration = model.calibration._replace(variance=variance, usual_disagreement=usual, limits=limits)
    if METHODS[model.details.method].closed_loop:  # The others forget an upset by themselves.
        calibration = calibration._replace(upset_at=_UPSET)
    return replace(model, calibration=calibration).with_details(validation=validation)


def _error_variance(model: Fitted, residuals: Array) -> tuple[Array, np.ndarray]:
    """A residual is the estimate's error minus the lab's noise, and only the first belongs in `std`.

    Lab noise is taken to be independent from row to row. The error is then the part of the residual that persists to
    the next row, plus what the newest readings bring in. Sparse lab values cannot tell the two apart.
    """
    products = pd.DataFrame(residuals[1:] * residuals[:-1])
    whole = pd.DataFrame(residuals**2).mean().fillna(1.0).to_numpy()
    window, layout = model.windows.full, model.problem.gram.layout
    newest = model.problem.horizon * layout.y + np.arange(layout.y)
    gain = window.gain[layout.z : layout.z + len(whole), newest]
    innovation = np.linalg.inv(window.precision[np.ix_(newest, newest)]) * model.constants.variance_unit
    own = np.maximum(products.mean().to_numpy(), 0) + ((gain @ innovation) * gain).sum(axis=1)
    # Where the lab's share is small, leaving it in costs little and covers errors that do not persist.
    separable = (products.count().to_numpy() >= _FEWEST_PAIRS) & (own < 0.5 * whole)
    return np.where(separable, own, whole), ~separable


def _limits(model: Fitted, scores: pd.DataFrame, usual: Array, seen: Sequence[Episode]) -> Limits:
    record = model.scaling.apply(joined(seen))
    channels = np.hstack([record.sensors, record.inputs])
    spike = np.fmax(8 * usual, 3 * scores.abs().quantile(0.999).to_numpy())
    running = scores.clip(-spike, spike, axis=1).fillna(0).ewm(alpha=DRIFT_MEMORY, adjust=False).mean()
    drift = np.fmax(usual, 2 * running.abs().max().to_numpy())
    stuck = np.array([max(_SHORTEST_STUCK_RUN, 3.0 * _longest_repeat(column)) for column in record.sensors.T], float)
    return Limits(np.nanmin(channels, axis=0), np.nanmax(channels, axis=0), spike, drift, stuck)


def _longest_repeat(values: Array) -> int:
    values = values[~np.isnan(values)]
    return int(np.diff(np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)).max()) - 1
