"""How large a model's errors are, and what makes them larger: all that `std` is computed from."""

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.fitting.cleaning.slow_sensors import ages
from kmhe.fitting.data import TrainingData
from kmhe.mhe.condensing import late_entries
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.online.uncertainty.inflation import SURPRISE_MEMORY
from kmhe.online.uncertainty.outage import Outage
from kmhe.records.record import Episode, joined

_FEWEST_PAIRS = 200
_STARTS, _START_POWERS, _WARM_ROWS = 8, 10, 4096
_VALUES_FOR_QUANTILE, _BLOCKS, _LEAST_BLOCK = 60, 20, 4
_LOST_ROWS, _OUTAGES = 1000, 12
_LEAST_NOISE_SHARE = 0.05
_PERSISTENCE_FACTORS = (0.25, 2.0)
_FEWEST_CALM_ROWS, _STEEPEST = 2000, 2.0


def error_variance(model: Fitted, residuals: Array, rows: Episode) -> tuple[Array, np.ndarray]:
    """A residual is the estimate's error minus the lab's noise, and only the first belongs in `std`.

    Lab noise is taken to be independent from row to row. The error is then the part of the residual that persists to
    the next row, plus the noise of the newest readings. Sparse lab values cannot tell the two apart; the second
    result marks those states. `rows` are the record's, in the model's units.
    """
    products, squares = _persisting(residuals), pd.DataFrame(residuals**2)
    # As for Student's t, few values leave the variance itself in doubt.
    whole = (squares.mean() * (1 + 4 / squares.count())).fillna(1.0).to_numpy()
    own = np.maximum(products.mean().to_numpy(), 0) + _from_readings(model, rows)
    # Where the lab's share is small, leaving it in costs little and covers errors that do not persist.
    separable = (products.count().to_numpy() >= _FEWEST_PAIRS) & (own < 0.6 * whole)
    return np.where(separable, own, whole), ~separable


def _from_readings(model: Fitted, rows: Episode) -> Array:
    """The variance that the noise of the newest readings leaves in each state."""
    window, layout, horizon = model.windows.full, model.layout, model.problem.horizon
    newest = np.concatenate([horizon * layout.y + np.arange(layout.y), late_entries(model.problem, horizon)])
    gain = window.gain[layout.z : layout.z + rows.states.shape[1], newest]
    precision = window.precision[np.ix_(newest, newest)] / model.constants.variance_unit
    if model.problem.late:  # A readout foretells the readings, noise and all. So all that is new in them counts.
        return np.asarray(((gain @ np.linalg.inv(precision)) * gain).sum(axis=1))
    # Of what all else leaves open in a reading, the share that the estimate follows is signal, and the rest is noise.
    complete, followed = ~np.isnan(rows.states).any(axis=1), np.zeros(layout.y)
    if complete.sum() >= max(_FEWEST_PAIRS, 10 * len(gain)):
        states, sensors = (block[complete] - block[complete].mean(axis=0) for block in (rows.states, rows.sensors))
        followed = (np.linalg.lstsq(states.T @ states, states.T @ sensors)[0] * gain).sum(axis=0)
    return np.asarray(gain**2 @ (np.clip(1 - followed, _LEAST_NOISE_SHARE, 1) / precision.diagonal()))


def _estimates(model: Fitted, episode: Episode) -> Array:
    return model.scaling.states.apply(Engine(model).run(episode.inputs, episode.sensors).x)


def after_start(model: Fitted, data: TrainingData) -> Array:
    """`VarianceInflation.after_start`: how far an estimator that has just started is from one that has been running."""
    episode = max(data.episodes, key=lambda episode: episode.rows).cut(0, _WARM_ROWS)
    warm, squares = _estimates(model, episode), np.full((_STARTS, 2**_START_POWERS - 1, len(data.spans)), np.nan)
    for rows, start in zip(squares, np.linspace(0.2, 0.8, _STARTS) * episode.rows, strict=True):
        cold = _estimates(model, episode.cut(int(start), int(start) + len(rows)))
        rows[: len(cold)] = (cold - warm[int(start) :][: len(cold)]) ** 2
    by_age = np.split(squares.swapaxes(0, 1), 2 ** np.arange(1, _START_POWERS) - 1)
    variances = np.array([pd.DataFrame(rows.reshape(-1, warm.shape[1])).mean().fillna(0) for rows in by_age])
    # Where the record is made of many starts, as of batches, the held-out errors contain theirs already.
    return variances / np.sqrt(len(data.episodes))


def sensor_lost(model: Fitted, data: TrainingData) -> tuple[Array, Array]:
    """`sensor_lost` and `usual_absence`. The problem itself accounts for all that a readout does not see."""
    absence = np.minimum(np.isnan(joined(data.as_read).sensors).mean(axis=0), 0.999)
    losses = np.zeros((len(absence) if model.lift.readout.outputs else 0, len(data.spans)))
    episode = max(data.as_read, key=lambda episode: episode.rows).cut(-_LOST_ROWS)
    plain = _estimates(model, episode)
    for sensor, loss in enumerate(losses):
        without = episode._replace(sensors=np.where(np.arange(len(absence)) == sensor, np.nan, episode.sensors))
        loss[:] = np.mean((_estimates(model, without) - plain) ** 2, axis=0)
    return losses, absence


def outage(model: Fitted, data: TrainingData, losses: Array) -> Outage:
    """`losses` are those of each sensor alone, which `VarianceInflation` adds already."""
    episode = max(data.as_read, key=lambda episode: episode.rows).cut(-_WARM_ROWS)
    length = max(episode.rows // _OUTAGES, 4)
    out = np.arange(episode.rows) % length >= length // 4
    plain, inputs, sensors = _estimates(model, episode), *(np.where(out[:, None], np.nan, b) for b in episode[:2])
    no_sensors, no_inputs, neither = (
        np.sum((_estimates(model, episode._replace(**blank)) - plain)[out] ** 2, axis=0) / max(out.sum(), 1)
        for blank in ({"sensors": sensors}, {"inputs": inputs}, {"sensors": sensors, "inputs": inputs})
    )
    variances = [no_sensors - losses.sum(axis=0), no_inputs, neither - no_sensors - no_inputs]
    whole = joined(data.episodes)
    blanks = (np.isnan(whole.sensors) & (model.constants.cycles == 1), np.isnan(whole.inputs))
    return Outage(np.maximum(variances, 0), np.array([min(blank.sum() / max(blank.size, 1), 0.9) for blank in blanks]))


def between_readings(model: Fitted, data: TrainingData) -> Array:
    """(n_y, n_x): the variance that the lab values miss, by being taken when a slow sensor has just read.

    Leaving a reading out shows what a whole cycle without one costs, and the cost is taken to grow evenly with age.
    """
    cycles, episode = model.constants.cycles, max(data.as_read, key=lambda episode: episode.rows).cut(-_WARM_ROWS)
    missed = np.zeros((len(cycles), len(data.spans)))
    for sensor in np.flatnonzero(cycles > 1).tolist():
        age = np.concatenate([ages(each.sensors[:, [sensor]])[:, 0] for each in data.as_read]) % cycles[sensor]
        rows, sensors = np.flatnonzero(~np.isnan(episode.sensors[:, sensor]))[2::3], episode.sensors.copy()
        if (older := age.mean() - age[data.labelled].mean()) > 0 and len(rows):
            sensors[rows, sensor] = np.nan
            change = (_estimates(model, episode._replace(sensors=sensors)) - _estimates(model, episode))[rows]
            missed[sensor] = np.mean(change**2, axis=0) * older / cycles[sensor]
    return missed * (np.array(data.spans) == 1)


def coverage_factors(scores: Array) -> Array:
    """What to multiply each state's variance by, given the held-out residuals in standard deviations.

    Real errors are not normal, so their 95% quantile has a say beside their variance. And errors that last for long
    stretches come from changes in the plant, of which a record shows few, and of which later ones may be larger.
    """
    factors = np.ones(scores.shape[1])
    for state, column in enumerate(scores.T):
        if (count := len(values := column[~np.isnan(column)])) >= 4 * _LEAST_BLOCK and np.any(values):
            size = max(count // _BLOCKS, _LEAST_BLOCK)
            means = values[: count // size * size].reshape(-1, size).mean(axis=1)
            lasting = max((size * np.mean(means**2) / np.mean(values**2) - 1) / (size - 1), 0)
            by_quantile = max((np.quantile(np.abs(values), 0.95) / 1.96) ** 2, 1e-6)
            factors[state] = by_quantile ** (count / (count + _VALUES_FOR_QUANTILE)) * (1 + 2 * lasting)
    return factors


def _persisting(residuals: Array) -> pd.DataFrame:
    """In the mean, the square of the error that lasts into the next row. Lab noise does not."""
    return pd.DataFrame(residuals[1:] * residuals[:-1])


def persistence_factors(residuals: Array, scores: Array, variance: Array) -> Array:
    """Like `coverage_factors`, where lab noise hides the errors.

    `std` widens after starts and upsets, so their errors must not also count in full towards what it widens from.
    """
    as_they_are, as_if_usual = (_persisting(each).mean().to_numpy() for each in (residuals, scores * variance**0.5))
    return np.clip(1 + np.nan_to_num(as_if_usual - as_they_are) / np.maximum(variance, 1e-300), *_PERSISTENCE_FACTORS)


def calm_slopes(residuals: Array, variance: Array, surprises: Array, separable: np.ndarray) -> Array | None:
    """`Calibration.calm_slopes`, from a line through the errors of the rows with less surprise than usual.

    `surprises` are each sensor's. It takes errors that can be told from lab noise, in many rows.
    """
    products = _persisting(residuals) / np.maximum(variance, 1e-300)
    errors = products.loc[:, separable].mean(axis=1).to_numpy()
    level = pd.DataFrame(surprises[1:]).mean(axis=1).ewm(alpha=SURPRISE_MEMORY).mean().to_numpy()
    if (calm := (level < 1) & ~np.isnan(errors)).sum() < _FEWEST_CALM_ROWS or np.ptp(level[calm]) == 0:
        return None
    slope, at_usual = np.polyfit(level[calm] - 1, errors[calm], 1)
    share = np.clip(products.mean().fillna(0).to_numpy(), 0, 1)  # The readings' noise is the same in a calm.
    return share * min(slope / at_usual, _STEEPEST) if slope > 0 and at_usual > 0 else None
