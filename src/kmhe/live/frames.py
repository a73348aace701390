"""Estimate the rows of tables that fit in memory."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.columns import output_frame
from kmhe.live.instrument_table import instrument_table, require_self_calibration
from kmhe.live.intake import Intake
from kmhe.live.labs.scheduler import LabScheduler
from kmhe.live.labs.source import Labs
from kmhe.live.planning import Plan, check_plan, find_stray_rows, make_plan, set_strays_aside
from kmhe.live.stream import Stream
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.online.values import Values
from kmhe.records.runs import reading_digests, run_numbers
from kmhe.tables.frames import Tables
from kmhe.tables.names import Wanted
from kmhe.tables.numeric import to_floats
from kmhe.tables.options import ReadingOptions
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import Stamps, resolve_times


class TableEstimates(NamedTuple):
    """The estimates, and how their rows were understood. All but the plan are in the table's order."""

    frame: pd.DataFrame
    sheets: list[Sheet]  # whose rows, end to end, are those of the frame
    stamps: Stamps | None
    runs: np.ndarray  # each row's run
    batches: np.ndarray | None  # each row's batch, if a column names it
    plan: Plan
    lab_scheduler: LabScheduler | None  # None without lab tables
    engine: Engine  # as the last row left it


def estimate_frame(
    model: Fitted,
    frame: Tables,
    initial: Values | None = None,
    *,
    time: Wanted | None = None,
    options: ReadingOptions | None = None,
    labs: Labs | None = None,
) -> pd.DataFrame:
    """The work behind `Model.estimate`. The estimates of a wide frame keep its order and its index."""
    intake = Intake(model, frame, options, time, labs=labs)
    result = estimate_sheets(intake, list(intake.rows()), initial).frame
    if isinstance(frame, pd.DataFrame) and result.index.names == frame.index.names:
        # A time that came in the index stays there, and is not repeated as a column.
        return result.drop(columns=[name for name in frame.index.names if name in result and name not in frame])
    return result


def find_instrument_errors(
    model: Fitted, frame: Tables, *, time: Wanted | None, options: ReadingOptions, labs: Labs | None
) -> pd.DataFrame:
    """The work behind `Model.instrument_errors`."""
    require_self_calibration(model)
    intake = Intake(model, frame, options, time, labs=labs)
    return instrument_table(estimate_sheets(intake, list(intake.rows())).engine.instrument_errors())


def estimate_sheets(intake: Intake, sheets: list[Sheet], initial: Values | None = None) -> TableEstimates:
    """Estimate the sheets that `intake.rows()` gave."""
    model = intake.model
    head = sheets[0]
    readings = np.vstack([to_floats(sheet.frame, intake.names) for sheet in sheets])
    stamps = resolve_times([sheet.times for sheet in sheets if sheet.times], head.source) if head.times else None
    batches = _batches(intake, sheets)
    if stamps and intake.tail is None:  # resampling has seen to its own
        strays = find_stray_rows(model.period, stamps, batches)
        stamps = set_strays_aside(model.period, stamps, strays, head.source)
    digests = reading_digests(readings)
    runs = run_numbers(stamps, digests, batches)
    plan = make_plan(model.period, stamps, runs, head.source)
    check_plan(model, head, plan, stamps, runs, digests, intake.options.batch)

    stream = Stream(model, initial, intake.on_change)
    if intake.labs:
        scheduler = stream.ensure_lab_scheduler()
        plan = scheduler.add_rows(plan, stamps, batches)
        scheduler.add_results(intake.labs, stamps, len(readings))
    estimates, status = stream.feed(readings[plan.rows], plan, intake.held_in(plan.rows))
    stream.finish(head.source)

    table_order = np.argsort(plan.rows)
    frame = output_frame(model, _labels(intake, sheets), estimates[table_order], status[table_order])
    return TableEstimates(frame, sheets, stamps, runs, batches, plan, stream.lab_scheduler, stream.engine)


def _batches(intake: Intake, sheets: list[Sheet]) -> np.ndarray | None:
    column = intake.options.batch
    by_sheet = [sheet.batches(column) for sheet in sheets]
    present = [batches for batches in by_sheet if batches is not None]
    if not present:
        return None
    if len(present) < len(sheets):
        raise KmheError(f"{intake.source}: not all have the column '{column}'. Estimate them one by one.")
    return np.concatenate(present)


def _labels(intake: Intake, sheets: list[Sheet]) -> pd.DataFrame:
    """The cells of time and batch, under the first sheet's column names."""
    by_sheet = [sheet.time_and_batch_columns(intake.options.batch) for sheet in sheets]
    renamed = [labels.set_axis(by_sheet[0].columns, axis=1) for labels in by_sheet]
    return pd.concat(renamed, ignore_index=len(sheets) > 1)
