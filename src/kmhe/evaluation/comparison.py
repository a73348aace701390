"""A table's estimates beside the states that were measured in it, row by row."""

import logging
from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.evaluation.truth import read_truth
from kmhe.live.frames import TableEstimates, estimate_sheets
from kmhe.live.intake import Intake
from kmhe.live.labs.source import Labs
from kmhe.live.planning import NO_TIME, Plan
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.records.exclusions import Exclusions
from kmhe.records.labs import composite_rows
from kmhe.records.sampling import MAX_BRIDGED_PERIODS
from kmhe.tables.frames import Tables
from kmhe.tables.names import Wanted, quote_names
from kmhe.tables.options import ReadingOptions
from kmhe.tables.stamps import Stamps, as_dates

log = logging.getLogger(__name__)


class Comparison(NamedTuple):
    """The arrays are (T, n_x), in plant units and in the table's order. NaN is no value."""

    intake: Intake  # the model, and how the tables were read
    output: TableEstimates  # what `kmhe estimate` would give
    plan: Plan  # the rows that got an estimate, in the order in which they got it
    stamps: Stamps | None  # the rows' times; dates if the model's period is in seconds
    estimates: Array  # this and the next are averaged for composite samples, by `composite_means`
    std: Array
    truth: Array
    spans: tuple[int, ...]  # for each state, the number of rows that a lab value is the mean of
    seconds: float  # the time that estimating took


def compare(
    model: Fitted,
    table: Tables,
    *,
    time: Wanted | None = None,
    options: ReadingOptions | None = None,
    exclude: Exclusions = (),
    labs: Labs | None = None,
) -> Comparison:
    """Estimate the table, and read the true states from it. `labs` correct the estimates, as in service."""
    states = model.columns.states
    intake = Intake(model, table, options, time, states=states, labs=labs)
    output, seconds = _estimate_timed(intake)
    plan = output.plan.cut(output.plan.marks < NO_TIME)
    stamps = output.stamps
    if stamps and model.period and model.period.in_seconds:
        stamps = as_dates(stamps)

    truth, notes = read_truth(intake, output, plan, stamps, exclude)
    spans = composite_rows(intake.options, states, model.period)
    for name, span in zip(states, spans, strict=False):
        if span > 1:
            notes.append(f"Each value of '{name}' was compared with the mean estimate over the {span} rows up to it.")
    for note in dict.fromkeys(notes):
        log.warning("%s", note)

    estimates = output.frame[list(states)].to_numpy(float, copy=True)
    std = output.frame[[f"{name}_std" for name in states]].to_numpy(float, copy=True)
    for values in (estimates, std):
        values[plan.rows] = composite_means(values[plan.rows], plan.steps, spans)
    lacks_estimate = np.isnan(estimates) & ~np.isnan(truth)  # as where a composite begins before the first row
    if lacks_estimate.any():
        log.warning("%s: %d value(s) have no estimate, and were not scored.", intake.source, lacks_estimate.sum())
    truth[lacks_estimate] = np.nan
    if np.isnan(truth).all():
        raise KmheError(f"{intake.source}: has no value of {quote_names(states)} to compare the estimates with.")
    return Comparison(intake, output, plan, stamps, estimates, std, truth, spans, seconds)


def _estimate_timed(intake: Intake) -> tuple[TableEstimates, float]:
    """The estimates and their seconds. Loading compiled code and reading the files are not timed."""
    scaling = intake.model.scaling
    Engine(intake.model).run(scaling.inputs.mean[None].copy(), scaling.sensors.mean[None].copy())
    sheets = list(intake.rows())
    began = perf_counter()
    output = estimate_sheets(intake, sheets)
    return output, perf_counter() - began


def composite_means(values: Array, steps: Array, spans: Sequence[int]) -> Array:
    """Replace each state's values, in place, by their trailing mean over `span` periods, as a composite sample does.

    `values` is (T, n_x), and `steps`, (T,), is the number of periods since the row before. The mean is NaN until a
    whole span has passed since the start, or since the last gap.
    """
    for state, span in enumerate(spans):
        if span <= 1:
            continue
        # One period is one second of a made-up clock, since pandas takes windows of uneven rows only on dates.
        clock = np.cumsum(np.minimum(steps, 2 * span))
        series = pd.Series(values[:, state], pd.to_datetime(clock, unit="s"))
        means = series.rolling(pd.Timedelta(seconds=span - 0.5)).mean().to_numpy()
        is_start = (steps > MAX_BRIDGED_PERIODS) | (clock == clock[0])
        since_start = clock - np.maximum.accumulate(np.where(is_start, clock, 0))
        values[:, state] = np.where(since_start < span - 1.5, np.nan, means)
    return values
