"""The columns that a model reads from a table, and those that it writes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.online.fitted import Fitted


def signal_names(model: Fitted) -> tuple[str, ...]:
    """The inputs, then the sensors: the order of the columns in every array of readings."""
    return model.signals.measured


def output_names(model: Fitted, labels: Sequence[object]) -> list[str]:
    """The output's columns. `labels` names those of time and batch, which are copied from the table."""
    states = model.columns.states
    names = [*map(str, labels), *states, *(f"{name}_std" for name in states), "status"]
    for position, name in enumerate(names):
        if name in names[:position]:
            raise KmheError(f"The estimates would have two columns named '{name}'. Rename that column and fit again.")
    return names


def output_frame(model: Fitted, labels: pd.DataFrame, estimates: Array, status: np.ndarray) -> pd.DataFrame:
    """The output, with the index of `labels`. `estimates` is (rows, 2·n_x): states, then standard deviations."""
    names = output_names(model, list(labels.columns))
    parts = [
        labels.reset_index(drop=True),
        pd.DataFrame(estimates, columns=names[labels.shape[1] : -1]),
        pd.Series(status, name="status", dtype=str),
    ]
    frame = pd.concat(parts, axis=1)
    frame.attrs = {}
    return frame.set_axis(labels.index)


def prepend_status(word: str, status: np.ndarray) -> np.ndarray:
    """Put `word` at the front of each status, or in the place of "ok"."""
    return np.where(status == "ok", word, word + ";" + status)
