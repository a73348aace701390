"""The instruments' errors as a table, for `kmhe estimate --instrument-errors` and `Model.instrument_errors`."""

import pandas as pd

from kmhe.errors import KmheError
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.errors import InstrumentError


def require_self_calibration(model: Fitted) -> None:
    if model.calibration.instruments is None:
        raise KmheError(
            "This model cannot tell its instruments' errors. Fit it again, on a record with 2 to 128 signals and "
            "enough rows, by a method other than paper or wolff; see docs/instruments.md."
        )


def instrument_table(errors: list[InstrumentError]) -> pd.DataFrame:
    return pd.DataFrame(errors, columns=list(InstrumentError._fields))
