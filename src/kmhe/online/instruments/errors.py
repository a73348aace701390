"""The instruments' errors as users see them: in plant units, and with the one to calibrate first at the top.

The estimator takes instruments for exact until the evidence says otherwise. A list must not call one exact that nothing
has checked, so it uses the same evidence with a wider prior: Student's t about the usual size of a field instrument's
error. That is found by expectation maximisation, S_i ← (ν·size² + b̂_i² + P_ii) / (ν + 1).
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.online.instruments.model import InstrumentModel
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.state import InstrumentState
from kmhe.records.record import Columns

OFF, OK, UNKNOWN = "off", "ok", "unknown"
NOT_LEARNED = (
    "This model cannot estimate its instruments' errors. Fit it again on a record with 2 to 128 signals and at least "
    "a few hundred rows, by a method other than paper or wolff."
)
_ITERATIONS = 20


class InstrumentError(NamedTuple):
    """How much higher an instrument reads than it did in the training record.

    Attributes:
        name: The sensor or input.
        error: In its own unit. A negative one means that it reads low.
        std: The standard deviation of that: error ± 1.96·std is a 95% interval.
        level: The usual reading, at which these two hold: error / level is the share by which it reads high. NaN for a
            signal that can be negative, whose error is the same at every reading.
        status: "off" if the error is beyond doubt, "unknown" if nothing has checked the instrument, and else "ok".
    """

    name: str
    error: float
    std: float
    level: float
    status: str


def instrument_errors(instruments: InstrumentModel, state: InstrumentState, columns: Columns) -> list[InstrumentError]:
    counts = [len(columns.sensors), len(columns.inputs)]
    usual_sizes = np.repeat([INSTRUMENTS.usual_sensor_size, INSTRUMENTS.usual_input_size], counts)
    errors, variances = _posterior(state, usual_sizes)
    is_distrusted = state.offsets != 0
    errors = np.where(instruments.is_gain, np.expm1(errors), errors)
    errors = np.where(is_distrusted, state.offsets, errors) * instruments.levels
    variances = variances * instruments.levels**2

    names = (*columns.sensors, *columns.inputs)
    std = np.sqrt(variances)
    is_off = is_distrusted | (np.abs(errors) > INSTRUMENTS.off_score * std)
    is_unknown = std > INSTRUMENTS.unknown_share * usual_sizes * instruments.levels
    status = np.select([is_off, is_unknown], [OFF, UNKNOWN], OK)
    levels = np.where(instruments.is_gain, instruments.levels, np.nan)

    def urgency(channel: int) -> tuple[int, float]:
        return (OFF, UNKNOWN, OK).index(status[channel]), -abs(errors[channel] / instruments.levels[channel])

    channels = sorted(np.flatnonzero(instruments.levels).tolist(), key=urgency)
    return [InstrumentError(names[i], errors.item(i), std.item(i), levels.item(i), status.item(i)) for i in channels]


def _posterior(state: InstrumentState, usual_sizes: Array) -> tuple[Array, Array]:
    """b̂ and the diagonal of P."""
    information = (state.evidence + state.lab_evidence)[:, :-1]
    score = (state.evidence + state.lab_evidence)[:, -1] + state.lab_evidence[:, :-1] @ state.steps
    freedom = INSTRUMENTS.degrees_of_freedom
    floor = np.maximum(usual_sizes, state.kind_sizes) ** 2
    prior = floor
    for _ in range(_ITERATIONS):
        covariance = np.linalg.inv(information + np.diag(1 / prior))
        errors = covariance @ score
        prior = np.maximum((freedom * floor + errors**2 + covariance.diagonal()) / (freedom + 1), floor)
    return errors, covariance.diagonal()
