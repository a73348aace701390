"""Check the numbers of a model that has been read, whose types and shapes are already known to be right.

Each check holds for any model that a fit gives. It stands for a division, an allocation or a factorisation that would
otherwise fail in the middle of an estimate.
"""

import numpy as np

from kmhe.online.bias.correction import BiasModel
from kmhe.online.details import Validation
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.model import InstrumentModel

_PERIODS = (1e-12, 1e30)  # in seconds or any other unit
_MAX_STILL_ROWS = 2**40
_VARIANCES = (1e-30, 1e12)  # in standardised units
_ROUNDING = 1e-6


def check_model(model: Fitted) -> None:
    """Raises ValueError."""
    columns = model.columns
    problem = model.problem
    weights = problem.weights
    _require(bool(columns.states and columns.measured), "it has no states or no signals")
    _require(len(set(columns.states)) == len(columns.states), "its states' names repeat")
    if model.period is not None:
        _require(_PERIODS[0] <= model.period.length <= _PERIODS[1], "its period is out of range")
    _require(0 <= (model.details.reading.longest_still or 0) < _MAX_STILL_ROWS, "its longest_still is out of range")
    for scale in model.scaling:
        _require(np.isfinite(scale.mean).all() and _are_positive(scale.std), "its scales are not positive and finite")
    lower, upper = model.bounds
    _require((lower <= upper).all() and (lower < np.inf).all() and (upper > -np.inf).all(), "its bounds leave no room")
    _require(_are_positive([weights.input, weights.alpha, float(problem.gram.columns)]), "its weights are not positive")
    for network in (model.lift.lifter, model.lift.scheduler):
        _require(np.isfinite(network.weights).all(), "a network's weights are not finite")
    _require(np.isfinite(model.calibration.variance).all(), "its variances are not finite")
    shifts, usual_levels = model.calibration.skew
    _require(_are_positive([*shifts[shifts != 0], *usual_levels[shifts != 0]]), "its skew makes no sense")
    if model.calibration.bias is not None:
        _check_bias(model.calibration.bias)
    if model.calibration.instruments is not None:
        _check_instruments(model.calibration.instruments)
    if model.calibration.rewind is not None:
        _require(problem.horizon == 1 and not model.lift.readout.outputs, "it cannot warm up as it says")
    if model.details.validation is not None:
        _check_validation(model.details.validation, columns.states)
    for matrix in (weights.guess, weights.prior, weights.state, weights.sensor):
        _require(np.isfinite(np.linalg.cholesky(matrix)).all(), "its weights are not finite")
    # Every estimate needs this window, which is kept.
    _require(np.isfinite(model.windows.full.gain).all(), "its matrices give no estimator")


def _check_bias(bias: BiasModel) -> None:
    fault = "its model of the lab correction makes no sense"
    smallest, largest = _VARIANCES
    _require(_are_positive(bias.time_constants) and (bias.noise >= smallest).all(), fault)
    for variances in (bias.variances, bias.noise, bias.estimate_noise):
        _require(((variances >= 0) & (variances <= largest)).all(), fault)
    _require((np.abs(bias.directions) <= largest).all(), fault)  # they are scaled by the readings' variances
    _require((np.abs(bias.correlation) <= 1 + _ROUNDING).all(), fault)
    _require(np.allclose(bias.correlation, bias.correlation.T), fault)
    _require((np.linalg.eigvalsh(bias.correlation) >= -_ROUNDING).all(), fault)


def _check_instruments(instruments: InstrumentModel) -> None:
    fault = "its model of the instruments makes no sense"
    _require(all(np.isfinite(part).all() for part in instruments), fault)
    _require(_are_positive(instruments.scale[1]) and instruments.memory >= 1, fault)
    _require(((instruments.pairs >= 0) & (instruments.pairs < len(instruments.levels))).all(), fault)


def _check_validation(validation: Validation, states: tuple[str, ...]) -> None:
    for errors in (validation.rmse, validation.rmse_of_mean, validation.rmse_of_last or validation.rmse):
        _require(set(errors) == set(states), "its validation errors are not those of its states")


def _are_positive(values: np.ndarray | list[float]) -> np.bool_:
    return np.all(np.isfinite(values) & np.greater(values, 0))


def _require(holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise ValueError(fault)
