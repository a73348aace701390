"""The standard deviations that the trials' errors are divided by.

A model's own come from its training record, and a record that moves more would make the same error look smaller.
"""

import json

import numpy as np

from kmhe.arrays import Array
from kmhe.files import write_text
from kmhe.online.fitted import Fitted
from kmhe.pipeline.outputs import Folders
from kmhe.records.record import Record, Scaling

_FILE = "scale.json"


def write_error_scale(folders: Folders, record: Record) -> None:
    std = dict(zip(record.columns.states, Scaling.of(record.episodes).states.std.tolist(), strict=True))
    write_text(folders.trials / _FILE, json.dumps(std, indent=1) + "\n")


def error_scale(folders: Folders, model: Fitted) -> Array:
    """That of `data.evaluation.scale`, or else the model's own."""
    path = folders.trials / _FILE
    std = json.loads(path.read_text()) if path.exists() else {}
    return np.array([std.get(*pair) for pair in zip(model.columns.states, model.scaling.states.std, strict=True)])
