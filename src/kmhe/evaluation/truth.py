"""The measured states that a table's estimates are scored against, read as `fit` reads them.

They come from the sensors' own tables, from separate lab tables, or, for a state that is in neither, from `--labs`.
Beside the values, (T, n_x), goes `sides` of the same shape: not 0 where a value is only a limit, as in "<0.1".
"""

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.live.frames import TableEstimates
from kmhe.live.intake import Intake
from kmhe.live.labs.source import RUN_MARK
from kmhe.live.planning import Plan
from kmhe.records.attaching import attach
from kmhe.records.exclusions import Exclusions, find_excluded_rows
from kmhe.records.labs import LabResults, lab_results, state_values
from kmhe.records.periods import usual_step
from kmhe.records.record import Period
from kmhe.records.runs import find_conflicts, reading_digests
from kmhe.tables.numeric import to_floats
from kmhe.tables.sheets import sheets_with
from kmhe.tables.stamps import Stamps


def read_truth(
    intake: Intake, output: TableEstimates, plan: Plan, stamps: Stamps | None, exclude: Exclusions
) -> tuple[Array, list[str]]:
    """The values to score, (T, n_x) with NaN for none, and notes for the user. The arguments are as in `Comparison`."""
    model = intake.model
    n_rows = len(output.frame)
    notes: list[str] = []
    times = stamps.values if stamps else np.arange(1.0, n_rows + 1)
    truth, sides = _read_beside_sensors(intake, output, plan, times, notes)

    batches = np.full(n_rows, "", dtype=object) if output.batches is None else output.batches
    period = model.period if model.period and stamps else Period(usual_step(times, False) or 0.0, False)
    sensor_sheets = set(map(id, output.sheets))
    lab_sheets = [sheet for sheet in sheets_with(intake.sheets, model.columns.states) if id(sheet) not in sensor_sheets]
    if lab_sheets:
        results = lab_results(lab_sheets, model.columns.states, stamps, intake.options, notes)
        notes += attach(results, times, output.runs, batches, period, truth, sides)
    if output.lab_scheduler and intake.labs:
        lacks_values = np.asarray(np.isnan(truth).all(axis=0))
        results = _latest_results(output.lab_scheduler.result_log.table, lacks_values, intake.labs.source)
        notes += attach(results, times, output.runs, batches, period, truth, sides)

    is_excluded = find_excluded_rows(times, stamps, exclude, intake.options.zone, notes)[:, None]
    in_shutdown = output.frame["status"].str.contains(r"(?:^|;)shutdown(?:;|$)").to_numpy()[:, None]
    reasons = {"are excluded": is_excluded, "lie past a limit": sides != 0, "fall in a shutdown": in_shutdown}
    for reason, is_unfit in reasons.items():
        is_dropped = is_unfit & ~np.isnan(truth)
        if is_dropped.any():
            notes.append(f"{intake.source}: {is_dropped.sum()} value(s) {reason}, and were not scored.")
        truth[is_dropped] = np.nan
    return truth, notes


def _read_beside_sensors(
    intake: Intake, output: TableEstimates, plan: Plan, times: Array, notes: list[str]
) -> tuple[Array, Array]:
    """The values and sides in the tables that hold the sensors' readings."""
    states = intake.model.columns.states
    truth = np.full((len(times), len(states)), np.nan)
    sides = np.zeros(truth.shape)
    moments = np.cumsum(plan.steps != 0)  # rows that repeat a time share a number
    start = 0
    for sheet in sheets_with(output.sheets, intake.names):
        stop = start + len(sheet.frame)
        readings = to_floats(sheet.frame, intake.names)
        in_sheet = (plan.rows >= start) & (plan.rows < stop)
        order = plan.rows[in_sheet] - start
        sheet_moments = moments[in_sheet]
        conflicting_rows = find_conflicts(order, sheet_moments, reading_digests(readings))[1]
        is_used = ~np.isin(order, conflicting_rows)
        sheet_times = np.nan_to_num(times[start:stop])
        truth[start:stop], sides[start:stop] = state_values(
            sheet, states, sheet_times, order[is_used], sheet_moments[is_used], intake.options, notes, readings
        )
        start = stop
    return truth, sides


def _latest_results(results: pd.DataFrame, is_wanted: np.ndarray, source: str) -> LabResults:
    """The results of `--labs` for the wanted states, (n_x,). Of a result that was corrected, the last counts."""
    latest = results.drop_duplicates(["batch", "sampled", "state"], keep="last")
    latest = latest[is_wanted[latest["state"]]].assign(source=source)
    latest["batch"] = ["" if batch.startswith(RUN_MARK) else batch for batch in latest["batch"]]
    columns = ("sampled", "state", "value", "side", "reported", "batch", "source")
    return LabResults(*(latest[name].to_numpy() for name in columns))
