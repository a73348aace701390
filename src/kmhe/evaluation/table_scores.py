"""Score a model on a table that holds true states, in all rows or in a few."""

import logging
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.frames import Estimated, estimated
from kmhe.live.intake import Intake
from kmhe.live.lab_source import RUN_MARK, Labs
from kmhe.live.planning import NO_TIME
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.attaching import attach
from kmhe.records.exclusions import Exclusions, excluded
from kmhe.records.labs import LabResults, composite_rows, lab_results, state_values
from kmhe.records.record import Period
from kmhe.records.runs import conflicts, reading_digests
from kmhe.records.sampling import MOST_BRIDGED
from kmhe.records.timeline import usual_step
from kmhe.scoring import Z_95, armse
from kmhe.tables.frames import Tables
from kmhe.tables.names import Wanted, listed
from kmhe.tables.options import ReadingOptions
from kmhe.tables.reading import numeric
from kmhe.tables.sheets import holding
from kmhe.tables.stamps import as_dates

log = logging.getLogger(__name__)


def score_table(
    model: Fitted,
    table: Tables,
    *,
    time: Wanted | None = None,
    options: ReadingOptions | None = None,
    exclude: Exclusions = (),
    labs: Labs | None = None,
) -> dict[str, Any]:
    """Figures ready for JSON. States with no true value are left out; errors by state are in plant units."""
    states = model.columns.states
    intake = Intake(model, table, options, time, states=states, labs=labs)
    warm_up = Engine(model)  # loading compiled code is no part of a step
    warm_up.run(model.scaling.inputs.mean[None].copy(), model.scaling.sensors.mean[None].copy())
    sheets = list(intake.rows())
    start = perf_counter()
    found = estimated(intake, sheets)
    seconds = perf_counter() - start

    notes: list[str] = []
    truth = _truth(intake, found, exclude, notes)
    result = _as_sampled(found, states, composite_rows(intake.options, states, model.period), notes)
    for note in dict.fromkeys(notes):
        log.warning("%s", note)
    rows, estimates = len(result), result[list(states)].to_numpy()
    truth[np.isnan(estimates)] = np.nan  # as in a row with no time
    estimates = np.nan_to_num(estimates)
    scored = np.asarray(~np.isnan(truth).all(axis=0))
    if not scored.any():
        raise KmheError(f"{intake.source}: has no value of {listed(states)} to compare the estimates with.")
    names = [name for name, kept in zip(states, scored, strict=True) if kept]
    estimates, truth = estimates[:, scored], truth[:, scored]
    mean, std = (column[scored] for column in model.scaling.states)
    counts = (~np.isnan(truth)).sum(axis=0)
    inside = np.abs(estimates - truth) <= Z_95 * result[[f"{name}_std" for name in names]].to_numpy()

    def by_state(values: np.ndarray) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    scores = {
        "rows": rows,
        "armse": float(armse(estimates, truth, std)),
        "armse_of_mean": float(armse(np.broadcast_to(mean, truth.shape), truth, std)),
        "coverage": float(inside.sum() / counts.sum()),
        "seconds_per_step": seconds / rows,
        "rmse": by_state(np.sqrt(np.nanmean((estimates - truth) ** 2, axis=0))),
        "rmse_of_mean": by_state(np.sqrt(np.nanmean((mean - truth) ** 2, axis=0))),
        "coverage_by_state": by_state(inside.sum(axis=0) / counts),
        "values": by_state(counts),
        "not_scored": [name for name in states if name not in names],
    }
    if found.desk:
        last = _last_known(found, model)[:, scored]
        scores["armse_of_last"] = float(armse(last, truth, std))
        scores["rmse_of_last"] = by_state(np.sqrt(np.nanmean((last - truth) ** 2, axis=0)))
        scores["lab_results"] = len(found.desk.used())
    return scores


def _last_known(found: Estimated, model: Fitted) -> Array:
    """For each row, the values of the newest samples whose results were known. Before any, the training mean."""
    assert found.desk is not None
    last = np.tile(model.scaling.states.mean, (len(found.frame), 1))
    plan = found.plan.cut(found.plan.marks < NO_TIME)
    for state, own in found.desk.used().groupby("state"):
        newest = own[own["step"] == own["step"].cummax()]
        at = np.searchsorted(newest["acted"], plan.times, "right") - 1
        last[plan.rows[at >= 0], state] = newest["value"].to_numpy()[at[at >= 0]]
    return last


def _truth(intake: Intake, found: Estimated, exclude: Exclusions, notes: list[str]) -> Array:
    """For each estimated row, the measured values of the states, read as `fit` reads them."""
    states, options, period, stamps = intake.model.columns.states, intake.options, intake.model.period, found.stamps
    count, plan = len(found.frame), found.plan.cut(found.plan.marks < NO_TIME)
    stamps = as_dates(stamps) if stamps and period and period.in_seconds else stamps
    times, moment = stamps.values if stamps else np.arange(1.0, count + 1), np.cumsum(plan.steps != 0)
    truth, sides, start = np.full((count, len(states)), np.nan), np.zeros((count, len(states))), 0
    for sheet in holding(found.sheets, intake.names):
        own, readings = slice(start, start + len(sheet.frame)), numeric(sheet.frame, intake.names)
        inside = (plan.rows >= own.start) & (plan.rows < own.stop)
        order, ticks = plan.rows[inside] - start, moment[inside]
        kept = ~np.isin(order, conflicts(order, ticks, reading_digests(readings))[1])
        known = np.nan_to_num(times[own])
        truth[own], sides[own] = state_values(sheet, states, known, order[kept], ticks[kept], options, notes, readings)
        start = own.stop
    batches = np.full(count, "", dtype=object) if found.batches is None else found.batches
    near = period if period and stamps else Period(usual_step(times, False) or 0.0, False)
    if labs := [sheet for sheet in holding(intake.sheets, states) if not any(sheet is own for own in found.sheets)]:
        results = lab_results(labs, states, stamps, options, notes)
        notes += attach(results, times, found.runs, batches, near, truth, sides)
    if found.desk and intake.labs:  # A state that the tables lack is scored on its lab results, as last reported.
        book = found.desk.book.table.drop_duplicates(["batch", "sampled", "state"], keep="last")
        book = book[np.isnan(truth).all(axis=0)[book["state"]]].assign(source=intake.labs.source)
        book["batch"] = ["" if batch.startswith(RUN_MARK) else batch for batch in book["batch"]]
        results = LabResults(*(book[name].to_numpy() for name in LabResults._fields))
        notes += attach(results, times, found.runs, batches, near, truth, sides)
    truth[excluded(times, stamps, exclude, options.zone, notes)] = np.nan
    down = found.frame["status"].str.contains(r"(?:^|;)shutdown(?:;|$)").to_numpy()[:, None]
    for which, why in ((sides != 0, "lie past a limit"), (down, "fall in a shutdown")):
        if lost := int((which & ~np.isnan(truth)).sum()):
            notes.append(f"{intake.source}: {lost} value(s) {why}, and were not scored.")
        truth = np.where(which, np.nan, truth)
    return truth


def _as_sampled(
    found: Estimated, states: tuple[str, ...], composite: tuple[int, ...], notes: list[str]
) -> pd.DataFrame:
    """The estimates, with those of a composite sample's state averaged over the rows that the sample covers."""
    result, plan = found.frame.reset_index(drop=True), found.plan.cut(found.plan.marks < NO_TIME)
    for name, rows in zip(states, composite, strict=False):
        if rows > 1:
            # Periods as seconds of a made-up clock, since pandas takes windows of uneven rows only on dates.
            ticks = np.cumsum(np.minimum(plan.steps, 2 * rows))
            columns = [name, f"{name}_std"]
            ordered = result.loc[plan.rows, columns].set_axis(pd.to_datetime(ticks, unit="s"))
            means = ordered.rolling(pd.Timedelta(seconds=rows - 0.5)).mean().to_numpy(copy=True)
            begun = np.maximum.accumulate(np.where((plan.steps > MOST_BRIDGED) | (ticks == ticks[0]), ticks, 0))
            means[ticks - begun < rows - 1.5] = np.nan
            result.loc[plan.rows, columns] = means
            notes.append(f"Each value of '{name}' was compared with the mean estimate over the {rows} rows up to it.")
    return result


def report(scores: dict[str, Any]) -> str:
    """The figures of `score_table` as text."""
    width = max(map(len, ["state", *scores["rmse"]]))
    last = {name: f"{rmse:>17.4g}  " for name, rmse in scores.get("rmse_of_last", {}).items()}
    heading = "of the last value  " if last else ""
    lines = [f"{'state':<{width}}  {'RMSE':>10}  {'of the mean':>11}  {heading}{'in 95% interval':>15}  {'values':>7}"]
    lines += [
        f"{name:<{width}}  {rmse:>10.4g}  {scores['rmse_of_mean'][name]:>11.4g}  {last.get(name, '')}"
        f"{scores['coverage_by_state'][name]:>15.1%}  {scores['values'][name]:>7}"
        for name, rmse in scores["rmse"].items()
    ]
    lines += [
        "",
        f"ARMSE {scores['armse']:.4g}, against {scores['armse_of_mean']:.4g} for always answering the training mean.",
        f"The 95% intervals hold {scores['coverage']:.1%} of the true values.",
        f"{scores['rows']:,} rows, at {1e6 * scores['seconds_per_step']:,.0f} µs a step.",
    ]
    if last:
        count, held = scores["lab_results"], scores["armse_of_last"]
        lines.insert(-2, f"{count:,} lab results were used. Holding the last one that was known gives {held:.4g}.")
    if scores["not_scored"]:
        lines.append(f"Not scored, for lack of true values: {listed(scores['not_scored'])}.")
    return "\n".join(lines)
