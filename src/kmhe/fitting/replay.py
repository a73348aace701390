"""Run a model over the training data's rows as it would run in service, and compare it with the lab."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.fitting.cleaning.completion import stretches
from kmhe.fitting.data import TrainingData
from kmhe.online.engine import Batch, Engine
from kmhe.online.faults.flags import DISTRUSTED
from kmhe.online.fitted import Fitted
from kmhe.records.record import Episode, join_episodes
from kmhe.scoring import step_errors
from kmhe.threads import in_threads

# Derived: about three times the memory of the slowest filter, which is a running mean of 512 rows taken twice.
LEAD_IN_ROWS = 3000
_BLOCK_ROWS = 4096  # handled at once; it bounds the memory and changes no result


class Replay(NamedTuple):
    """What was estimated for each row of the training data, in its units. NaN where nothing was."""

    x: Array  # (rows, n_x)
    std: Array = np.zeros(0)  # (rows, n_x) if it was asked for
    loo_residual: np.ndarray = np.zeros(0)  # (rows, n_y) of each reading, given all else in the window
    distrusted: Mask = np.zeros(0, bool)  # (rows, n_y)

    @property
    def estimated_span(self) -> slice:
        """From the first row that was estimated to the last."""
        rows = np.flatnonzero(~np.isnan(self.x[:, 0]))
        return slice(rows[0], rows[-1] + 1) if len(rows) else slice(None)

    def residuals(self, data: TrainingData) -> Array:
        """(rows, n_x) the lab values less the estimates."""
        return data.whole.states - data.as_estimated(self.x)

    def errors(self, data: TrainingData) -> Array:
        """The root mean square error over the states, in each row that was estimated and has a lab value."""
        x = data.as_estimated(self.x)
        rows = np.flatnonzero(data.labelled & ~np.isnan(self.x[:, 0]))
        blocks = np.array_split(rows, len(rows) // _BLOCK_ROWS + 1)
        return np.concatenate([step_errors(x[block], data.whole.states[block]) for block in blocks])

    def error(self, data: TrainingData) -> float:
        """The root mean square of `errors`."""
        errors = self.errors(data)
        return float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0


class Replays(NamedTuple):
    """The two replays by which a candidate is judged."""

    held_out: Replay  # each fold's model, on the rows that the fold holds out
    own: Replay  # the final model, on the rows that it learned from


def replay(data: TrainingData, models: Sequence[tuple[Fitted, Mask]], *, with_std: bool = False) -> Replay:
    """Let each model estimate the rows that its mask marks. The masks must not overlap."""
    record = join_episodes([episode._replace(states=episode.states[:, :0]) for episode in data.episodes])
    state_scale = data.signals.scaling.states
    x = np.full(data.whole.states.shape, np.nan)
    std = np.full(x.shape if with_std else 0, np.nan)
    loo_residual = np.full(record.sensors.shape, np.nan, np.float32)
    distrusted = np.zeros(record.sensors.shape, bool)

    def estimate(job: tuple[Fitted, Mask]) -> None:
        model, wanted = job
        for block, batch in run_stretches(model, record, data.lengths, wanted, traced=True):
            kept = np.flatnonzero(wanted[block])
            rows = block.start + kept
            x[rows] = state_scale.apply(batch.x[kept])
            if with_std:
                std[rows] = batch.std[kept] / state_scale.std
            loo_residual[rows] = batch.loo_residual[kept]
            distrusted[rows] = batch.flags[kept, : model.layout.y] == DISTRUSTED

    list(in_threads(estimate, models))
    loo_residual[np.concatenate([np.isnan(episode.sensors) for episode in data.as_read])] = np.nan
    return Replay(x, std, loo_residual, distrusted)


def run_stretches(
    model: Fitted,
    record: Episode,
    lengths: Sequence[int],
    wanted: Mask,
    *,
    fed: Mask | None = None,
    traced: bool = False,
) -> Iterator[tuple[slice, Batch]]:
    """Run one estimator over the stretches of a record that hold wanted rows, and restart it between them.

    In each episode it runs from `LEAD_IN_ROWS` before the first wanted row, so that its filters have settled, to the
    last wanted row.

    Args:
        model: The model to run.
        record: All episodes joined, in plant units. Its states are not used.
        lengths: The rows of each episode.
        wanted: (rows,) marks the rows whose estimates are needed.
        fed: (rows,) marks the rows that may be run at all; by default all may.
        traced: As for `Engine.run`.

    Yields:
        The rows of each block of a stretch, and the estimates for all of them, lead-in included.
    """
    running = _with_lead_in(wanted, lengths)
    if fed is not None:
        running &= fed
    engine = None
    for rows in stretches(running, lengths):
        if not wanted[rows].any():
            continue
        if engine is None:
            engine = Engine(model, in_record=True)
        else:
            engine.restart()
        for start in range(rows.start, rows.stop, _BLOCK_ROWS):
            block = slice(start, min(start + _BLOCK_ROWS, rows.stop))
            yield block, engine.run(record.inputs[block], record.sensors[block], traced=traced)


def _with_lead_in(wanted: Mask, lengths: Sequence[int]) -> Mask:
    running = np.zeros_like(wanted)
    for episode in stretches(np.ones_like(wanted), lengths):
        rows = np.flatnonzero(wanted[episode])
        if len(rows):
            first = max(rows[0] - LEAD_IN_ROWS, 0)
            running[episode][first : rows[-1] + 1] = True
    return running
