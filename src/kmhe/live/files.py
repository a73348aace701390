"""Estimate a file of any length, at once or call by call."""

import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryFile

from kmhe.errors import KmheError
from kmhe.live.blocks import estimate_blocks
from kmhe.live.labs.source import Labs
from kmhe.live.resume.call import estimate_new_rows
from kmhe.live.resume.new_rows import plan_new_rows, schedule_labs
from kmhe.live.spool import InputFiles, SpooledTable
from kmhe.live.stream import Stream
from kmhe.online.fitted import Fitted
from kmhe.tables.names import Wanted
from kmhe.tables.options import ReadingOptions
from kmhe.tables.writing import check_not_an_input, output_suffix, write_chunks


def estimate_file(
    model: Fitted,
    table: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    *,
    resume: str | os.PathLike[str] | None = None,
    time: Wanted | None = None,
    options: ReadingOptions | None = None,
    labs: Labs | None = None,
    allow_new_model: bool = False,
) -> int:
    """Write the estimates for `table` to `out`, and return the number of rows written.

    `resume` names a state file. With it, only rows that earlier calls have not estimated are written. They are added
    to `out` if that is the last call's output. With `allow_new_model`, another model may take over that state file.
    """
    output_suffix(out)  # refuses an unknown format before the work starts
    paths = [Path(table)] if isinstance(table, str | os.PathLike) else [Path(path) for path in table]
    files = InputFiles(paths, options or ReadingOptions(), time, labs)
    read_paths = paths + labs.paths if labs else paths
    check_not_an_input(out, [*read_paths, resume])
    if resume is None:
        return _estimate_all_rows(model, files, out)
    check_not_an_input(Path(resume), read_paths)
    return estimate_new_rows(model, files, out, Path(resume), allow_new_model)


def _estimate_all_rows(model: Fitted, files: InputFiles, out: str | os.PathLike[str]) -> int:
    with TemporaryFile() as scratch:
        table = SpooledTable(model, files, None, scratch)
        if not table.row_count:
            raise KmheError(f"{table.source}: has no rows of data.")
        stream = Stream(model, None, table.intake.on_change)
        new = plan_new_rows(table)
        plan = schedule_labs(stream.ensure_lab_scheduler(), table, new) if files.labs else new.plan
        write_chunks(estimate_blocks(stream, table, plan, new.rows), out)
        return len(new.rows)
