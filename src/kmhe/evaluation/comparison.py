"""A table's estimates beside the states that were measured in it, row by row."""

import logging
from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.live.frames import Estimated, estimated
from kmhe.live.intake import Intake
from kmhe.live.labs.source import RUN_MARK, Labs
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
from kmhe.tables.frames import Tables
from kmhe.tables.names import Wanted, listed
from kmhe.tables.options import ReadingOptions
from kmhe.tables.reading import numeric
from kmhe.tables.sheets import holding
from kmhe.tables.stamps import as_dates

log = logging.getLogger(__name__)


class Comparison(NamedTuple):
    """The arrays are (rows, states), in plant units and in the table's order. NaN is no value."""

    intake: Intake
    found: Estimated
    estimates: Array  # this and the next as the lab would report them; see `as_sampled`
    std: Array
    truth: Array
    spans: tuple[int, ...]  # for each state, the rows that a value is the mean of
    seconds: float


def compare(
    model: Fitted,
    table: Tables,
    *,
    time: Wanted | None = None,
    options: ReadingOptions | None = None,
    exclude: Exclusions = (),
    labs: Labs | None = None,
) -> Comparison:
    states = model.columns.states
    intake = Intake(model, table, options, time, states=states, labs=labs)
    warm_up = Engine(model)  # loading compiled code is no part of a step
    warm_up.run(model.scaling.inputs.mean[None].copy(), model.scaling.sensors.mean[None].copy())
    sheets = list(intake.rows())
    start = perf_counter()
    found = estimated(intake, sheets)
    seconds = perf_counter() - start

    notes: list[str] = []
    truth, spans = _truth(intake, found, exclude, notes), composite_rows(intake.options, states, model.period)
    notes += [
        f"Each value of '{name}' was compared with the mean estimate over the {rows} rows up to it."
        for name, rows in zip(states, spans, strict=False)
        if rows > 1
    ]
    for note in dict.fromkeys(notes):
        log.warning("%s", note)
    plan = found.plan.cut(found.plan.marks < NO_TIME)
    estimates, std = (
        found.frame[[name + suffix for name in states]].to_numpy(float, copy=True) for suffix in ("", "_std")
    )
    for values in (estimates, std):
        values[plan.rows] = as_sampled(values[plan.rows], plan.steps, spans)
    truth[np.isnan(estimates)] = np.nan  # as in a row with no time
    if np.isnan(truth).all():
        raise KmheError(f"{intake.source}: has no value of {listed(states)} to compare the estimates with.")
    return Comparison(intake, found, estimates, std, truth, spans, seconds)


def as_sampled(values: Array, steps: Array, spans: Sequence[int]) -> Array:
    """Average a composite sample's state over the rows that a sample covers. The rows are `steps` periods apart."""
    for state, span in enumerate(spans):
        if span > 1:
            # Periods as seconds of a made-up clock, since pandas takes windows of uneven rows only on dates.
            ticks = np.cumsum(np.minimum(steps, 2 * span))
            series = pd.Series(values[:, state], pd.to_datetime(ticks, unit="s"))
            means = series.rolling(pd.Timedelta(seconds=span - 0.5)).mean().to_numpy()
            begun = np.maximum.accumulate(np.where((steps > MOST_BRIDGED) | (ticks == ticks[0]), ticks, 0))
            values[:, state] = np.where(ticks - begun < span - 1.5, np.nan, means)
    return values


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
