"""Another model takes over a stream. It inherits no lab correction, but works out its own from what is at hand."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kmhe.errors import notes_hidden
from kmhe.live.planning import NO_TIME, Plan
from kmhe.live.resume.backlog import Backlog
from kmhe.live.resume.checkpoint import Checkpoint
from kmhe.live.stream import Stream
from kmhe.online.fitted import Fitted

_MOST_ROWS, _BLOCK_ROWS = 100_000, 4096

log = logging.getLogger(__name__)


def successor(model: Fitted, before: Checkpoint, on_change: np.ndarray) -> Stream:
    """It starts from the last estimate, and knows the results but has used none."""
    last = dict(zip(before.states, before.latest.tolist(), strict=False))
    guess = np.array([last.get(name, np.nan) for name in model.columns.states])
    stream = Stream(model, np.where(np.isnan(guess), model.scaling.states.mean, guess), on_change)
    desk = stream.open_desk()
    desk.restore(before.labs, before.desk, with_rows=False)
    desk.book.reopen(before.states, model.columns.states)
    desk.rows.runs = [replace(run, first=run.last) for run in desk.rows.runs[-1:]]
    return stream


class Rehearsal:
    """The rows that the last model estimated, as far as the table still holds them."""

    def __init__(self, stream: Stream, read_again: Callable[[], Backlog], new: Backlog, plan: Plan) -> None:
        """Call it before `plan`, that of the new rows, is laid out."""
        self._stream, desk = stream, stream.open_desk()
        with notes_hidden():
            self._backlog = read_again()
            old = self._backlog.plan("")[0]
        old, fresh = old.cut(old.marks < NO_TIME), int((plan.marks < NO_TIME).sum())
        if self._backlog.stamps is None:
            stop = new.length - fresh
        else:
            is_last = old.times[: len(old.rows) - fresh] == (desk.rows.runs[-1].last if desk.rows.runs else np.nan)
            stop = int(np.flatnonzero(is_last).max(initial=-1)) + 1
        self._plan = old.cut(slice(max(stop - min(stream.estimator.oldest_lab, _MOST_ROWS), 0), max(stop, 0)))
        if count := len(self._plan.rows):
            number, desk.rows.runs = desk.rows.runs[-1].number if desk.rows.runs else 0, []
            stream.drop_guess()  # it is for the first new row
            before = new.seen.history[0] - count
            self._plan = desk.lay_out(self._plan, self._backlog.stamps, self._backlog.batches(), before)
            for back, run in enumerate(reversed(desk.rows.runs)):
                run.number = number - back

    def run(self) -> None:
        """Once the desk has its results."""
        count, source = len(self._plan.rows), self._backlog.source
        for start in range(0, count, _BLOCK_ROWS):
            part = self._plan.cut(slice(start, start + _BLOCK_ROWS))
            self._stream.feed(self._backlog.matrix.get(part.rows), part)
        self._stream.forget_tally()
        if count:
            log.warning("%s: the new model made its own lab correction from the %d earlier rows.", source, count)
        else:
            log.warning("%s: holds no earlier rows, so the new model starts with no lab correction.", source)
