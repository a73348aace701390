"""A sheet's times in words: their kind, span and period, gaps, runs, disorder and shutdowns."""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, true_runs
from kmhe.errors import KmheError
from kmhe.evaluation.survey.settings import SETTINGS
from kmhe.records.common_period import is_scattered
from kmhe.records.exclusions import format_time
from kmhe.records.periods import format_period, sampling_period
from kmhe.records.record import Period
from kmhe.records.runs import check_runs, find_conflicts, group_by_time, reading_digests, rows_by_run, run_numbers
from kmhe.records.shutdowns import shutdown_rows
from kmhe.records.timeline import build_timeline
from kmhe.tables.names import quote_names
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import ORDERS, Stamps
from kmhe.tables.zones import describe_zones

_KINDS = {"number": "plain numbers", "clock": "times of day", "span": "elapsed times", "local": "dates", "utc": "dates"}


class Timing(NamedTuple):
    lines: list[str]  # the first names the time column
    order: np.ndarray  # the rows that have a time, in time order
    is_scattered: bool = False  # whether the readings of one time lie in several rows


def describe_times(sheet: Sheet, stamps: Stamps | None, values: Array, batch: str | None) -> Timing:
    """`values` is (rows, signals), and `batch` names the column of batches."""
    digests = reading_digests(values)
    runs = run_numbers(stamps, digests, sheet.batches(batch))
    if stamps is None or np.isnan(stamps.values).all():
        return Timing(["Time: no column found, so the rows count as evenly sampled"], np.arange(len(values)))

    times_by_run = [stamps.values[rows] for rows in rows_by_run(runs)]
    period = sampling_period(times_by_run, stamps.in_seconds)
    order, moment_numbers = group_by_time(stamps, runs, period)
    lines = [
        f"Time: {quote_names(sheet.clock)}, {_kind_of_times(stamps)}",
        f"Span: {_time_range(np.nanmin(stamps.values), np.nanmax(stamps.values), stamps)}",
    ]
    if period:
        lines += _period_and_gaps(stamps, times_by_run, period)
    lines += _irregularities(runs, order, moment_numbers)
    if is_scattered(stamps.values, ~np.isnan(values), None):
        return Timing(lines, order, is_scattered=True)

    try:
        warnings = check_runs(sheet, stamps, runs, find_conflicts(order, moment_numbers, digests), batch)
    except KmheError as error:
        warnings = [str(error)]
    lines += [f"Beware: {warning.removeprefix(sheet.source + ': ')}" for warning in warnings]
    lines += _shutdowns(stamps, values, order)
    return Timing(lines, order)


def _kind_of_times(stamps: Stamps) -> str:
    kind = _KINDS[stamps.kind]
    if stamps.order is not None:
        kind += f" as {ORDERS[stamps.order]}"
    if stamps.zone:
        return f"{kind}, in {describe_zones(stamps.zone)}"
    return f"{kind}, with no zone" if stamps.kind == "local" else kind


def _time_range(first: float, last: float, stamps: Stamps) -> str:
    return f"{format_time(first, stamps)} to {format_time(last, stamps)}"


def _period_and_gaps(stamps: Stamps, times_by_run: list[Array], period: float) -> list[str]:
    steps = np.concatenate([build_timeline(stamps._replace(values=times), period).steps[1:] for times in times_by_run])
    gaps = steps[steps > SETTINGS.gap_periods * period]
    longest = format_period(Period(gaps.max(initial=0), stamps.in_seconds))
    return [
        f"Period: {format_period(Period(period, stamps.in_seconds))}",
        f"Gaps: {len(gaps):,}, the longest {longest}" if len(gaps) else "Gaps: none",
    ]


def _irregularities(runs: np.ndarray, order: np.ndarray, moment_numbers: np.ndarray) -> list[str]:
    n_runs = runs.max() + 1
    within_run = np.diff(runs[order]) == 0
    counts = {
        "Runs": n_runs if n_runs > 1 else 0,
        "Rows with no time": len(runs) - len(order),
        "Rows that repeat a time": (np.diff(moment_numbers) == 0).sum(),
        "Rows out of order": (within_run & (np.diff(order) < 0)).sum(),
    }
    return [f"{label}: {count:,}" for label, count in counts.items() if count]


def _shutdowns(stamps: Stamps, values: Array, order: np.ndarray) -> list[str]:
    times = stamps.values[order]
    no_states = np.empty((len(order), 0))
    shutdowns = true_runs(shutdown_rows(values[order], no_states, 0))[: SETTINGS.max_shutdowns]
    return [f"Standing still: {_time_range(times[rows.start], times[rows.stop - 1], stamps)}" for rows in shutdowns]
