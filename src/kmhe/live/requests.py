"""A request to the served model: one table, in which lab results may stand beside the readings."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.frames import estimate_frame
from kmhe.live.labs.source import labs_given
from kmhe.online.fitted import Fitted

_REPORTED = "lab_reported"


def lab_columns(model: Fitted) -> list[str]:
    columns = model.columns
    return [
        name for name in (*columns.states, _REPORTED) if name not in (*columns.inputs, *columns.sensors, *columns.time)
    ]


def answer(model: Fitted, table: pd.DataFrame, params: Mapping[str, Any]) -> pd.DataFrame:
    """The lab's columns are read only if the parameters `labs` or `lab_delay` ask for it."""
    readings, delay = table.drop(columns=lab_columns(model), errors="ignore"), params.get("lab_delay") or None
    if not params.get("labs") and delay is None:
        return estimate_frame(model, readings)
    if not any(name in table for name in model.columns.states):
        raise KmheError(
            f"The request asks to use lab results, but has no column of a state, such as '{model.columns.states[0]}'."
        )
    return estimate_frame(model, readings, labs=labs_given(table, delay, _REPORTED if _REPORTED in table else None))
