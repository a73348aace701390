"""Run a model over the training data's rows as it would run in service, and compare it with the lab."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.data import TrainingData
from kmhe.online.engine import Engine
from kmhe.online.faults.monitor import DISTRUSTED
from kmhe.online.fitted import Fitted
from kmhe.scoring import step_errors

LEAD_IN_ROWS = 3000  # three times the longest running mean of a mean


class Replay(NamedTuple):
    """For each row of the training data, in its units; NaN where nothing was estimated."""

    x: Array
    std: Array = np.zeros(0)
    disagreement: Array = np.zeros(0)
    distrusted: np.ndarray = np.zeros(0)  # whether each sensor was

    def residuals(self, data: TrainingData) -> Array:
        return data.whole.states - data.as_estimated(self.x)

    def errors(self, data: TrainingData) -> Array:
        """At each row that was estimated and has a lab value."""
        rows = data.labelled & ~np.isnan(self.x[:, 0])
        return step_errors(data.as_estimated(self.x)[rows], data.whole.states[rows])

    def error(self, data: TrainingData) -> float:
        errors = self.errors(data)
        return float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0


def replay(data: TrainingData, models: Sequence[tuple[Fitted, np.ndarray]]) -> Replay:
    """Each model estimates the rows that are marked for it, after enough earlier ones to be warm."""
    _, sensors, states = data.whole
    x, std, disagreement = (np.full(block.shape, np.nan) for block in (states, states, sensors))
    distrusted = np.zeros(sensors.shape, bool)
    starts = np.cumsum([0, *data.lengths]).tolist()
    for model, wanted in models:
        engine = None
        for episode, read, offset in zip(data.episodes, data.as_read, starts, strict=False):
            if not len(rows := np.flatnonzero(wanted[offset : offset + episode.rows])):
                continue
            if engine:
                engine.restart()
            engine, first = engine or Engine(model), max(rows[0] - LEAD_IN_ROWS, 0)
            batch = engine.run(*episode.cut(first, rows[-1] + 1)[:2], traced=True)
            x[offset + rows] = data.signals.scaling.states.apply(batch.x[rows - first])
            std[offset + rows] = batch.std[rows - first] / data.signals.scaling.states.std
            disagreement[offset + rows] = np.where(
                np.isnan(read.sensors[rows]), np.nan, batch.disagreement[rows - first]
            )
            distrusted[offset + rows] = batch.flags[rows - first, : sensors.shape[1]] == DISTRUSTED
    return Replay(x, std, disagreement, distrusted)
