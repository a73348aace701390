"""One row of a user's signals as the model's channels, for `Estimator.step`."""

import numpy as np

from kmhe.arrays import Array
from kmhe.online.fitted import Fitted
from kmhe.online.values import Values, as_vector
from kmhe.records.conversions import Converter


class RowConverter:
    """Each column is converted on its own, so the inputs may be a row behind the sensors."""

    def __init__(self, model: Fitted) -> None:
        self._signals = model.signals
        self._input_channels = model.layout.u
        self._converter = Converter(model.conversions, self._signals.measured)

    def convert(self, y: Values, u_prev: Values | None) -> tuple[Array, Array]:
        signals = self._signals
        sensors = as_vector(y, signals.sensors, "y")
        inputs = np.full(len(signals.inputs), np.nan) if u_prev is None else as_vector(u_prev, signals.inputs, "u_prev")
        channels = self._converter.convert(np.concatenate([inputs, sensors])[None])[0]
        return channels[self._input_channels :], channels[: self._input_channels]
