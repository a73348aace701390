"""The instruments' errors as a table, for `kmhe estimate --instrument-errors` and `Model.instrument_errors`."""

import pandas as pd

from kmhe.errors import KmheError
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.errors import NOT_LEARNED, InstrumentError


def require_self_calibration(model: Fitted) -> None:
    if model.calibration.instruments is None:
        raise KmheError(NOT_LEARNED)


def instrument_table(errors: list[InstrumentError]) -> pd.DataFrame:
    return pd.DataFrame(errors, columns=list(InstrumentError._fields))
