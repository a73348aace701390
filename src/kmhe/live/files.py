"""Estimate a file of any length, at once or call by call."""

import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryFile

from kmhe.errors import KmheError
from kmhe.live.blocks import estimate_blocks
from kmhe.live.instrument_table import instrument_table, require_self_calibration
from kmhe.live.labs.source import Labs
from kmhe.live.resume.call import estimate_new_rows
from kmhe.live.resume.new_rows import plan_new_rows, schedule_labs
from kmhe.live.spool import InputFiles, SpooledTable
from kmhe.live.stream import Stream
from kmhe.online.fitted import Fitted
from kmhe.tables.names import Wanted
from kmhe.tables.options import ReadingOptions
from kmhe.tables.writing import Target, check_not_an_input, output_suffix, write_chunks, write_table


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
    errors_out: str | os.PathLike[str] | None = None,
) -> int:
    """Write the estimates for `table` to `out`, and return the number of rows written.

    `resume` names a state file. With it, only rows that earlier calls have not estimated are written. They are added
    to `out` if that is the last call's output. With `allow_new_model`, another model may take over that state file.
    `errors_out` gets the instruments' errors as they stand after the last row.
    """
    output_suffix(out)  # refuses an unknown format before the work starts
    paths = [Path(table)] if isinstance(table, str | os.PathLike) else [Path(path) for path in table]
    files = InputFiles(paths, options or ReadingOptions(), time, labs)
    read_paths = paths + labs.paths if labs else paths
    check_not_an_input(out, [*read_paths, resume])
    if errors_out is not None:
        _check_errors_out(model, errors_out, out, [*read_paths, resume])
    if resume is None:
        row_count, stream = _estimate_all_rows(model, files, out)
    else:
        check_not_an_input(Path(resume), read_paths)
        row_count, stream = estimate_new_rows(model, files, out, Path(resume), allow_new_model)
    if errors_out is not None:
        write_table(instrument_table(stream.engine.instrument_errors()), errors_out)
    return row_count


def _check_errors_out(model: Fitted, errors_out: Target, out: Target, inputs: Sequence[Target | None]) -> None:
    require_self_calibration(model)
    output_suffix(errors_out)
    check_not_an_input(errors_out, inputs)
    if Path(errors_out).resolve() == Path(out).resolve():
        raise KmheError(f"{errors_out}: cannot take both the estimates and the instruments' errors. Name two files.")


def _estimate_all_rows(model: Fitted, files: InputFiles, out: Target) -> tuple[int, Stream]:
    with TemporaryFile() as scratch:
        table = SpooledTable(model, files, None, scratch)
        if not table.row_count:
            raise KmheError(f"{table.source}: has no rows of data.")
        stream = Stream(model, None, table.intake.on_change)
        new = plan_new_rows(table)
        plan = schedule_labs(stream.ensure_lab_scheduler(), table, new) if files.labs else new.plan
        write_chunks(estimate_blocks(stream, table, plan, new.rows), out)
        return len(new.rows), stream
