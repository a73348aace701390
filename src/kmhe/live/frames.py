"""Estimate the rows of tables that fit in memory."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.errors import KmheError
from kmhe.live.intake import Intake
from kmhe.live.labs.scheduler import LabScheduler
from kmhe.live.labs.source import Labs
from kmhe.live.planning import Plan, check_plan, make_plan
from kmhe.live.stream import Stream, output_frame
from kmhe.online.fitted import Fitted
from kmhe.records.runs import reading_digests, run_numbers
from kmhe.tables.frames import Tables
from kmhe.tables.names import Wanted
from kmhe.tables.options import ReadingOptions
from kmhe.tables.reading import numeric
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import Stamps, settle


class Estimated(NamedTuple):
    """The estimates, and how their rows were understood."""

    frame: pd.DataFrame
    sheets: list[Sheet]  # whose rows, end to end, are those of the frame
    stamps: Stamps | None
    runs: np.ndarray
    batches: np.ndarray | None
    plan: Plan
    desk: LabScheduler | None


def estimate_frame(
    model: Fitted,
    frame: Tables,
    initial: Any = None,
    *,
    time: Wanted | None = None,
    options: ReadingOptions | None = None,
    labs: Labs | None = None,
) -> pd.DataFrame:
    """Time, states, `<state>_std` and `status`. A wide frame gives one row for each, in its order and with its index.

    Rows are estimated in time order, each from itself and earlier ones. No state column is read but from `labs`.
    """
    intake = Intake(model, frame, options, time, labs=labs)
    result = estimated(intake, list(intake.rows()), initial).frame
    if isinstance(frame, pd.DataFrame) and result.index.names == frame.index.names:
        return result.drop(columns=[name for name in frame.index.names if name in result and name not in frame])
    return result


def estimated(intake: Intake, sheets: list[Sheet], initial: Any = None) -> Estimated:
    """`sheets` is what `intake.rows` gave."""
    model, batch, head = intake.model, intake.options.batch, sheets[0]
    readings = np.vstack([numeric(sheet.frame, intake.names) for sheet in sheets])
    stamps = settle([sheet.times for sheet in sheets if sheet.times], head.source) if head.times else None
    labels = [own for sheet in sheets if (own := sheet.batches(batch)) is not None]
    if 0 < len(labels) < len(sheets):
        raise KmheError(f"{intake.source}: not all have the column '{batch}'. Estimate them one by one.")
    batches = np.concatenate(labels) if labels else None
    digests = reading_digests(readings)
    runs = run_numbers(stamps, digests, batches)
    plan = make_plan(model.period, stamps, runs, head.source)
    check_plan(model, head, plan, stamps, runs, digests, batch)
    stream = Stream(model, initial, intake.on_change)
    if intake.labs:
        plan = stream.open_desk().lay_out(plan, stamps, batches)
        stream.open_desk().enter(intake.labs, stamps, len(readings))
    numbers, status = stream.feed(readings[plan.rows], plan)
    stream.report(head.source)
    back = np.argsort(plan.rows)
    shown = [sheet.shown(batch) for sheet in sheets]
    cells = pd.concat([own.set_axis(shown[0].columns, axis=1) for own in shown], ignore_index=len(shown) > 1)
    frame = output_frame(model, cells, numbers[back], status[back])
    return Estimated(frame, sheets, stamps, runs, batches, plan, stream.desk)
