"""Estimate a file of any length, at once or call by call."""

import os
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.intake import Intake
from kmhe.live.labs.source import Labs
from kmhe.live.planning import Plan
from kmhe.live.resume.backlog import Backlog, DiskMatrix
from kmhe.live.resume.checkpoint import KIND, Checkpoint, Output, Progress, commit, digest_of, opened, relative
from kmhe.live.resume.takeover import Rehearsal, successor
from kmhe.live.stream import Stream, noted, output_frame, output_names
from kmhe.online.fitted import Fitted
from kmhe.storage.archive import damaged
from kmhe.storage.model_file import fingerprint
from kmhe.tables.names import Wanted, folded
from kmhe.tables.options import ReadingOptions, listed_values
from kmhe.tables.writing import check_apart, suffix_of, write_chunks, write_to

BLOCK_CELLS = 400_000


def estimate_file(
    model: Fitted,
    table: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    *,
    resume: str | os.PathLike[str] | None = None,
    missing: Sequence[str] = (),
    time: Wanted | None = None,
    options: ReadingOptions | None = None,
    labs: Labs | None = None,
    allow_new_model: bool = False,
) -> int:
    """Write the estimates for `table` to `out`, and return the number of rows written.

    With `resume`, only rows that earlier calls have not estimated are written, and they are added to `out` if it is
    the last call's output. With `allow_new_model`, another model takes over from the last estimate.
    """
    suffix_of(out)
    paths = [Path(table)] if isinstance(table, str | os.PathLike) else [Path(path) for path in table]
    options = (options or ReadingOptions()).updated(ReadingOptions(listed_values(missing)))
    read = [*paths, *(labs.paths if labs else ())]
    check_apart(out, [*read, resume])
    state = None if resume is None else Path(resume)
    if state:
        check_apart(state, read)
    with opened(state) if state else nullcontext() as before, TemporaryFile() as scratch:
        _check_model(model, before, state, allow_new_model)
        earlier_calls = before.seen if before else Progress()
        intake = Intake(model, paths, options, time, seen=earlier_calls if state else None, labs=labs)
        backlog = Backlog(intake, earlier_calls, scratch)
        if not state and not backlog.count:
            raise KmheError(f"{intake.source}: has no rows of data.")
        stream = _stream(model, before, state, intake.on_change)
        plan, rows, seen = backlog.plan(relative(paths[0], state) if state else "")
        is_new = before is not None and before.model != fingerprint(model)
        if is_new and len(rows) and (labs or len(stream.open_desk().book.table)):
            with TemporaryFile() as second:

                def read_again() -> Backlog:
                    return Backlog(Intake(model, paths, options, time, seen=fresh), fresh, second)

                fresh = Progress(
                    untimed=earlier_calls.untimed, unzoned=earlier_calls.unzoned, time_order=seen.time_order
                )
                rehearsal = Rehearsal(stream, read_again, backlog, plan)
                plan = _with_labs(stream, backlog, plan, seen)
                rehearsal.run()
        elif state or labs:
            plan = _with_labs(stream, backlog, plan, seen)
        frames = _frames(stream, backlog, plan, rows, is_new)
        if not state:
            write_chunks(frames, out)
            return len(rows)

        def checkpoint(output: Output) -> Checkpoint:
            if before and is_new and not len(rows):  # a new model takes over only with its first row
                return replace(before, seen=seen, output=output)
            states = list(model.columns.states)
            clock = stream.sampler.clock
            pacer = [clock.since_sample, clock.since_reading, clock.drift]
            parts = stream.estimator.snapshot(), stream.memory(), *stream.open_desk().snapshot()
            flagged = stream.flagged + (before.flagged if before else 0)
            return Checkpoint(fingerprint(model), states, pacer, seen, output, stream.latest, *parts, flagged)

        if str(out) == "-":
            write_chunks(frames, out)
            checkpoint(Output()).save(state)
            return len(rows)
        columns = output_names(model, backlog.shown)
        earlier = _rows_to_keep(before.output, Path(out), state, columns if len(rows) else None) if before else 0
        if before and earlier and not len(rows):
            stream.report(backlog.source)
            checkpoint(before.output).save(state)
            return 0

        def write(handle: IO[bytes]) -> Checkpoint:
            write_to(handle, frames, out, extend=earlier > 0)
            return checkpoint(Output(columns=columns, rows=earlier + len(rows)))

        commit(state, Path(out), write)
        return len(rows)


def _check_model(model: Fitted, before: Checkpoint | None, state: Path | None, allow_new_model: bool) -> None:
    if before and before.model != fingerprint(model) and not allow_new_model:
        raise KmheError(f"{state}: belongs to another model. Use that model, or start again with a new state file.")


def _stream(model: Fitted, before: Checkpoint | None, state: Path | None, on_change: np.ndarray) -> Stream:
    if before is None:
        return Stream(model, None, on_change)
    try:
        if before.model == fingerprint(model):
            stream = Stream(model, None, on_change)
            stream.estimator.restore(before.estimator)
            stream.recall(before.stream)
            stream.open_desk().restore(before.labs, before.desk)
            clock = stream.sampler.clock
            clock.since_sample, clock.since_reading, clock.drift = before.pacer
            stream.latest = before.latest
            return stream
        return successor(model, before, on_change)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise damaged(str(state), KIND, error) from None


def _with_labs(stream: Stream, backlog: Backlog, plan: Plan, seen: Progress) -> Plan:
    """Also with no lab table, since a later call may bring results for these rows."""
    desk = stream.open_desk()
    plan = desk.lay_out(plan, backlog.stamps, backlog.batches(), backlog.seen.history[0])
    desk.enter(backlog.intake.labs, backlog.stamps, backlog.length, seen.history[0] - backlog.length)
    return plan


def _rows_to_keep(last: Output, out: Path, state: Path, columns: list[str] | None) -> int:
    """How many rows `out` already holds from earlier calls."""
    if not last.rows or not out.exists() or not out.stat().st_size:
        return 0
    if digest_of(out) != last.digest:
        if relative(out, state) == last.path:
            raise KmheError(f"{out}: has changed since the last call wrote it. Move it away, or choose a new --out.")
        return 0
    if columns is not None and list(map(folded, columns)) != list(map(folded, last.columns)):
        raise KmheError(f"{out}: has other columns than these estimates. Move it away, or choose a new --out.")
    return last.rows


def _frames(stream: Stream, backlog: Backlog, plan: Plan, rows: np.ndarray, is_new: bool) -> Iterator[pd.DataFrame]:
    """The output for `rows`, block by block. There is always one block, for the header."""
    size = max(1, BLOCK_CELLS // (len(stream.latest) + backlog.matrix.width))
    blocks = [slice(start, start + size) for start in range(0, max(1, len(rows)), size)]
    times = backlog.time_cells()

    def estimated(block: slice) -> tuple[Array, np.ndarray]:
        part = plan.cut(block)
        numbers, status = stream.feed(backlog.matrix.get(part.rows), part)
        if is_new and block.start == 0:
            status[:1] = noted("new-model", status[:1])
        if block is blocks[-1]:
            stream.report(backlog.source)
        return numbers, status

    if np.array_equal(plan.rows, rows):
        for block in blocks:
            yield output_frame(stream.model, times.iloc[rows[block]], *estimated(block))
        return
    # Rows out of order are estimated in time order, and wait on disk to be written in the table's.
    with TemporaryFile() as scratch:
        matrix, statuses = DiskMatrix(scratch, len(stream.latest)), np.empty(backlog.count, dtype=object)
        for block in blocks:
            numbers, statuses[plan.rows[block]] = estimated(block)
            matrix.put(plan.rows[block], numbers)
        for block in blocks:
            yield output_frame(stream.model, times.iloc[rows[block]], matrix.get(rows[block]), statuses[rows[block]])
