"""Estimate the rows of a DataFrame."""

from typing import Any

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.stream import Stream, make_plan, measured, output_frame, time_columns
from kmhe.online.fitted import Fitted
from kmhe.tables.names import Wanted
from kmhe.tables.reading import labelled, numeric, source_of
from kmhe.tables.spelling import Spelling
from kmhe.tables.stamps import read_times, settle


def estimate_frame(
    model: Fitted, frame: pd.DataFrame, initial: Any = None, *, time: Wanted | None = None
) -> pd.DataFrame:
    """One row for each row of `frame`, in its order and with its index: time, states, `<state>_std` and `status`.

    Rows are estimated in time order, each from itself and earlier ones. No state column is read.
    """
    if not isinstance(frame, pd.DataFrame):
        raise KmheError(f"Estimating needs a pandas DataFrame with named columns, not a {type(frame).__name__}.")
    table = labelled(frame)
    readings = numeric(table, measured(model))
    readings[np.isin(readings, Spelling(missing=model.details.reading.missing).codes)] = np.nan
    clock = time_columns(model, table, time)
    times = read_times(table, clock) if clock or time is None else None
    stamps = None if times is None else settle([times], source_of(table))
    plan = make_plan(model.period, stamps, len(table), source_of(table))
    numbers, status = Stream(model, initial).feed(readings[plan.rows], plan)
    back = np.argsort(plan.rows)
    shown = [name for name in clock if name in map(str, frame.columns)]
    return output_frame(model, table[shown], numbers[back], status[back])
