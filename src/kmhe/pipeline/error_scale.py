"""The standard deviations that errors are divided by, so that all models of one project have the same.

A model's own come from its training record, and a record that moves more would make the same error look smaller.
"""

import json
from collections.abc import Mapping

import numpy as np

from kmhe.arrays import Array
from kmhe.files import write_text
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import Folders
from kmhe.records.record import Record, Scale, join_episodes

_FILE = "scale.json"


def spread_by_state(record: Record) -> dict[str, float]:
    """Of the states that have a lab value."""
    states = join_episodes(record.episodes).states
    has_value = ~np.isnan(states).all(axis=0)
    names = np.array(record.columns.states)[has_value].tolist()
    return dict(zip(names, Scale.of(states[:, has_value]).std.tolist(), strict=True))


def write_error_scale(folders: Folders, record: Record) -> None:
    write_text(folders.trials / _FILE, json.dumps(spread_by_state(record), indent=1) + "\n")


def read_error_scale(folders: Folders) -> dict[str, float]:
    """That of `data.evaluation.scale`, or of the offline record of a user's tables. Empty if there is none."""
    path = folders.trials / _FILE
    return json.loads(path.read_text()) if path.exists() else {}


def error_scale(folders: Folders, model: Fitted) -> Array:
    return in_order_of(model, read_error_scale(folders))


def in_order_of(model: Fitted, spreads: Mapping[str, float]) -> Array:
    """(n_x,) with the model's own for a state that has none."""
    return np.array([spreads.get(*pair) for pair in zip(model.columns.states, model.scaling.states.std, strict=True)])
