"""Another model takes over a stream.

It starts from the last estimate. It inherits the lab results but not the correction, which was for the other model's
errors. To work out its own, it replays the earlier rows that the table still holds.
"""

import logging
from tempfile import TemporaryFile

import numpy as np

from kmhe.errors import notes_hidden
from kmhe.live.labs.run_log import Run
from kmhe.live.planning import Plan
from kmhe.live.progress import Progress
from kmhe.live.resume.checkpoint import Checkpoint
from kmhe.live.resume.new_rows import NewRows, plan_new_rows, schedule_labs
from kmhe.live.settings import LIVE
from kmhe.live.spool import InputFiles, SpooledTable
from kmhe.live.stream import Stream
from kmhe.online.fitted import Fitted

log = logging.getLogger(__name__)


def take_over(model: Fitted, previous: Checkpoint, on_change: np.ndarray) -> Stream:
    """A stream for the new model, which knows the lab results but has used none."""
    last_estimates = dict(zip(previous.states, previous.latest.tolist(), strict=False))
    guess = np.array([last_estimates.get(name, np.nan) for name in model.columns.states])
    guess = np.where(np.isnan(guess), model.scaling.states.mean, guess)
    stream = Stream(model, guess, on_change)
    stream.ensure_lab_scheduler().inherit(previous.lab_header, previous.lab_arrays, previous.states)
    return stream


def replay_and_schedule_labs(stream: Stream, files: InputFiles, table: SpooledTable, new: NewRows) -> Plan:
    """Like `schedule_labs`, but also feed the earlier rows, with no output. Return the plan for the new rows."""
    scheduler = stream.ensure_lab_scheduler()
    last_run = scheduler.run_log.last_run
    no_progress = Progress(
        ignores_time=table.progress.ignores_time,
        ignores_zones=table.progress.ignores_zones,
        date_order=new.progress.date_order,
    )
    with TemporaryFile() as scratch:
        with notes_hidden():  # they were logged when the table was first read
            whole_table = SpooledTable(stream.model, files._replace(labs=None), no_progress, scratch)
            whole = plan_new_rows(whole_table)
        stop = _count_earlier_rows(whole, table, new, last_run)
        start = max(stop - min(stream.engine.max_lab_age, LIVE.max_replay_rows), 0)
        replay = whole.plan.cut(whole.plan.is_estimated).cut(slice(start, stop))
        count = len(replay.rows)

        if count:
            stream.drop_guess()  # it was meant for the first new row
            scheduler.run_log.clear()
            replay = scheduler.add_rows(replay, whole.stamps, whole_table.batches(), table.progress.row_count - count)
            scheduler.run_log.renumber(last_run.number if last_run else 0)
        plan = schedule_labs(scheduler, table, new)
        for first in range(0, count, LIVE.replay_block_rows):
            block = replay.cut(slice(first, first + LIVE.replay_block_rows))
            stream.feed(whole_table.readings.read(block.rows), block, whole_table.intake.held_in(block.rows))

    stream.reset_counts()
    scheduler.replayed_steps = stream.engine.steps
    if count:
        log.warning("%s: the new model made its own lab correction from the %d earlier rows.", table.source, count)
    else:
        log.warning("%s: holds no earlier rows, so the new model starts with no lab correction.", table.source)
    return plan


def _count_earlier_rows(whole: NewRows, table: SpooledTable, new: NewRows, last_run: Run | None) -> int:
    """How many of the table's rows lead up to the last one that the other model estimated. 0 if that one is gone."""
    new_count = int(new.plan.is_estimated.sum())
    if whole.stamps is None:
        return max(table.own_row_count - new_count, 0)
    if last_run is None:
        return 0
    times = whole.plan.times[whole.plan.is_estimated]
    matches = np.flatnonzero(times[: len(times) - new_count] == last_run.last)
    return int(matches[-1]) + 1 if len(matches) else 0
