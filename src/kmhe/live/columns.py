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


def interval_names(states: Sequence[str]) -> list[str]:
    return [f"{name}_{end}" for name in states for end in ("low", "high")]


def output_names(model: Fitted, labels: Sequence[object], with_interval: Sequence[str] | None = None) -> list[str]:
    """The output's columns. `labels` names those of time and batch, which are copied from the table.

    The states `with_interval` have its ends after the status. By default those are the skewed ones.
    """
    states = model.columns.states
    ends = interval_names(model.skewed_states if with_interval is None else with_interval)
    names = [*map(str, labels), *states, *(f"{name}_std" for name in states), "status", *ends]
    for position, name in enumerate(names):
        if name in names[:position]:
            raise KmheError(f"The estimates would have two columns named '{name}'. Rename that column and fit again.")
    return names


def output_frame(
    model: Fitted,
    labels: pd.DataFrame,
    estimates: Array,
    status: np.ndarray,
    with_interval: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The output, with the index of `labels`. `estimates` is (rows, 2·n_x): states, then standard deviations."""
    with_interval = model.skewed_states if with_interval is None else with_interval
    names = output_names(model, list(labels.columns), with_interval)[labels.shape[1] :]
    states = [model.columns.states.index(name) for name in with_interval]
    x, std = np.hsplit(estimates, 2)
    ends = np.stack(model.interval(x[:, states], std[:, states], states), axis=2).reshape(len(x), 2 * len(states))
    parts = [
        labels.reset_index(drop=True),
        pd.DataFrame(estimates, columns=names[: estimates.shape[1]]),
        pd.Series(status, name="status", dtype=str),
        pd.DataFrame(ends, columns=interval_names(with_interval)),
    ]
    frame = pd.concat(parts, axis=1)
    frame.attrs = {}
    return frame.set_axis(labels.index)


def prepend_status(word: str, status: np.ndarray) -> np.ndarray:
    """Put `word` at the front of each status, or in the place of "ok"."""
    return np.where(status == "ok", word, word + ";" + status)
