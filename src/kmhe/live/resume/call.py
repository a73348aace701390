"""One call of `kmhe estimate --resume`, from the last checkpoint to the next."""

import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.blocks import estimate_blocks
from kmhe.live.columns import interval_names, output_names
from kmhe.live.progress import Progress
from kmhe.live.resume.checkpoint import KIND, Checkpoint, Output
from kmhe.live.resume.new_rows import plan_new_rows, schedule_labs
from kmhe.live.resume.takeover import replay_and_schedule_labs, take_over
from kmhe.live.resume.transaction import commit, file_digest, lock_checkpoint, relative_path
from kmhe.live.spool import InputFiles, SpooledTable
from kmhe.live.stream import Stream
from kmhe.online.fitted import Fitted
from kmhe.storage.archive import damaged
from kmhe.storage.model_file import fingerprint
from kmhe.tables.names import normalize
from kmhe.tables.writing import write_chunks, write_to


def estimate_new_rows(
    model: Fitted, files: InputFiles, out: str | os.PathLike[str], state: Path, allow_new_model: bool
) -> tuple[int, Stream]:
    """Write the estimates of the rows that no earlier call has estimated. Returns their number, and the stream."""
    with lock_checkpoint(state) as previous, TemporaryFile() as scratch:
        if previous and not allow_new_model and previous.model != fingerprint(model):
            raise KmheError(f"{state}: belongs to another model. Use that model, or start again with a new state file.")
        call = _Call(model, files, state, previous, scratch)
        if str(out) == "-":
            call.write_to_stdout()
        else:
            call.write_to_file(out)
        return call.row_count, call.stream


class _Call:
    """Making one reads the files, restores the stream and plans the new rows. Writing then estimates them."""

    def __init__(
        self, model: Fitted, files: InputFiles, state: Path, previous: Checkpoint | None, scratch: IO[bytes]
    ) -> None:
        self._model = model
        self._fingerprint = fingerprint(model)
        self._state = state
        self._previous = previous
        self._is_new_model = previous is not None and previous.model != self._fingerprint
        self._table = SpooledTable(model, files, previous.progress if previous else Progress(), scratch)
        self.stream = self._open_stream(self._table.intake.on_change)
        self._new = plan_new_rows(self._table, relative_path(files.paths[0], state))
        self.row_count = len(self._new.rows)

        # Rows are scheduled even with no lab table, since a later call may bring results for them.
        scheduler = self.stream.ensure_lab_scheduler()
        has_labs = files.labs is not None or len(scheduler.result_log.table) > 0
        if self._is_new_model and self.row_count and has_labs:
            self._plan = replay_and_schedule_labs(self.stream, files, self._table, self._new)
        else:
            self._plan = schedule_labs(scheduler, self._table, self._new)

    def write_to_stdout(self) -> None:
        write_chunks(self._estimate(), "-")
        self._next_checkpoint(Output()).save(self._state)

    def write_to_file(self, out: str | os.PathLike[str]) -> None:
        # A new model may find other states skewed, and a file that goes on keeps its columns.
        last_columns = self._previous.output.columns if self._previous else []
        after_status = list(dropwhile(lambda name: name != "status", last_columns))
        had_interval = [name for name in self._model.columns.states if interval_names([name])[0] in after_status]
        labels = self._table.label_columns
        kept_rows = self._count_rows_to_keep(Path(out), output_names(self._model, labels, had_interval))
        with_interval = had_interval if kept_rows else None
        columns = output_names(self._model, labels, with_interval)
        if self._previous and kept_rows and not self.row_count:  # the output stays, but lab results may have come
            self.stream.finish(self._table.source)
            self._next_checkpoint(self._previous.output).save(self._state)
            return

        def write(handle: IO[bytes]) -> Checkpoint:
            write_to(handle, self._estimate(with_interval), out, extend=kept_rows > 0)
            return self._next_checkpoint(Output(columns=columns, rows=kept_rows + self.row_count))

        commit(self._state, Path(out), write)

    def _open_stream(self, on_change: np.ndarray) -> Stream:
        if self._previous is None:
            return Stream(self._model, None, on_change)
        try:
            if self._is_new_model:
                return take_over(self._model, self._previous, on_change)
            return _restore_stream(self._model, self._previous, on_change)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise damaged(self._state, KIND, error) from None

    def _estimate(self, with_interval: list[str] | None = None) -> Iterator[pd.DataFrame]:
        return estimate_blocks(
            self.stream,
            self._table,
            self._plan,
            self._new.rows,
            is_new_model=self._is_new_model,
            with_interval=with_interval,
        )

    def _count_rows_to_keep(self, out: Path, columns: list[str]) -> int:
        """How many rows `out` holds from earlier calls. With 0, it is written anew."""
        last = self._previous.output if self._previous else Output()
        if not last.rows or not out.exists() or not out.stat().st_size:
            return 0
        if file_digest(out) != last.digest:
            if relative_path(out, self._state) == last.path:
                raise KmheError(
                    f"{out}: has changed since the last call wrote it. Move it away, or choose a new --out."
                )
            return 0
        if self.row_count and list(map(normalize, columns)) != list(map(normalize, last.columns)):
            raise KmheError(f"{out}: its columns differ from these estimates'. Move it away, or choose a new --out.")
        return last.rows

    def _next_checkpoint(self, output: Output) -> Checkpoint:
        previous = self._previous
        if previous and self._is_new_model and not self.row_count:  # a new model takes over only with its first row
            return replace(previous, progress=self._new.progress, output=output)
        stream = self.stream
        clock = stream.sampler.clock
        lab_header, lab_arrays = stream.ensure_lab_scheduler().snapshot()
        flagged_before = previous.flagged_count if previous else 0
        return Checkpoint(
            model=self._fingerprint,
            states=list(self._model.columns.states),
            sample_clock=[clock.since_sample, clock.since_reading, clock.drift],
            progress=self._new.progress,
            output=output,
            latest=stream.latest,
            engine=stream.engine.snapshot(),
            stream=stream.snapshot(),
            lab_header=lab_header,
            lab_arrays=lab_arrays,
            flagged_count=flagged_before + stream.flagged_count,
        )


def _restore_stream(model: Fitted, checkpoint: Checkpoint, on_change: np.ndarray) -> Stream:
    stream = Stream(model, None, on_change)
    stream.engine.restore(checkpoint.engine)
    stream.restore(checkpoint.stream)
    stream.ensure_lab_scheduler().restore(checkpoint.lab_header, checkpoint.lab_arrays)
    clock = stream.sampler.clock
    clock.since_sample, clock.since_reading, clock.drift = checkpoint.sample_clock
    stream.latest = checkpoint.latest
    return stream
