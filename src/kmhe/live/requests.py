"""A request to the served model: one table, in which lab results may stand beside the readings.

The serving code of registered models imports `answer` from this module, so neither may be renamed.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.columns import signal_names
from kmhe.live.frames import estimate_frame
from kmhe.live.labs.source import make_labs
from kmhe.online.fitted import Fitted

_REPORTED = "lab_reported"


def lab_columns(model: Fitted) -> list[str]:
    """The optional columns of a request: the states, and the time at which their results were reported."""
    taken = (*signal_names(model), *model.columns.time)
    return [name for name in (*model.columns.states, _REPORTED) if name not in taken]


def answer(model: Fitted, table: pd.DataFrame, params: Mapping[str, Any]) -> pd.DataFrame:
    """Estimate the table's rows. The lab's columns are read only if the parameter `labs` or `lab_delay` is set."""
    readings = table.drop(columns=lab_columns(model), errors="ignore")
    delay = params.get("lab_delay") or None
    if not params.get("labs") and delay is None:
        return estimate_frame(model, readings)
    if not any(name in table for name in model.columns.states):
        raise KmheError(
            f"The request asks to use lab results, but has no column of a state, such as '{model.columns.states[0]}'."
        )
    reported = _REPORTED if _REPORTED in table else None
    return estimate_frame(model, readings, labs=make_labs(table, delay, reported))
