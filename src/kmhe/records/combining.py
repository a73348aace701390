"""Combine the sheets that hold a record's readings: one clock, one period, and their runs end to end."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kmhe.errors import KmheError
from kmhe.records.continuing import continue_runs
from kmhe.records.gathering import gather_signals, needs_gathering, stored_on_change_note
from kmhe.records.periods import format_period
from kmhe.records.placing import PlantTable, Samples
from kmhe.records.record import Columns, Period
from kmhe.records.sampling import looks_stored_on_change
from kmhe.records.settings import TIMING
from kmhe.records.zoning import DATE_KINDS, convert_to_clock, proven_date_order, settle_sheet_times
from kmhe.tables.options import ReadingOptions
from kmhe.tables.sheets import Sheet, sheets_with
from kmhe.tables.stamps import Stamps, as_dates


class Combined(NamedTuple):
    samples: Samples
    runs: np.ndarray  # the run of each sample
    period: Period | None
    reference: Stamps | None  # how the times are written; None unless every table has times
    options: ReadingOptions  # with the signals that were found to be stored on change
    lab_sheets: list[Sheet]  # those whose lab values are not in `samples` yet


def combine_sheets(
    sheets: list[Sheet],
    plants: list[Sheet],
    columns: Columns,
    requested: Period | None,
    options: ReadingOptions,
    notes: list[str],
    growing: Collection[str] = (),
) -> Combined:
    """The samples of `plants`, which are those of all `sheets` that hold readings.

    The sheets whose source is in `growing` continue the others, and may repeat their rows.
    """
    measured = columns.measured
    is_gathered = needs_gathering(plants, measured, requested)
    if is_gathered:
        gathered = gather_signals(plants, measured, len(columns.inputs), requested, options, notes, fitting=True)
        _check_period_kind(requested, gathered.period)
        requested = gathered.period
        assert options.schema is not None and gathered.grid is not None  # in a fit
        is_wide = all(not sheet.apart and all(map(sheet.holds, measured)) for sheet in plants)
        schema = replace(options.schema, grid=replace(gathered.grid, is_scattered=is_wide))
        options = replace(options, compressed=gathered.held, schema=schema)
        plants = [gathered.sheet]
    others = [sheet for sheet in sheets if not any(sheet is plant for plant in plants)]
    stamps = _plant_stamps(plants, others, columns, requested, options.zone, notes)
    tables = [PlantTable(sheet, times, columns, options, notes) for sheet, times in zip(plants, stamps, strict=True)]
    period = _choose_period(tables, requested)

    if is_gathered:  # resampling has held the values already
        on_change = np.zeros(len(measured), dtype=bool)
    else:
        found = _find_stored_on_change(tables, measured, options.on_change, notes)
        options = replace(options, on_change=(*options.on_change, *found))
        on_change = np.isin(measured, options.on_change)
    runs = []
    for table in tables:
        runs += table.sample(period, on_change, notes)

    reference = stamps[0] if all(stamps) else None
    if reference and _can_sort_runs(reference.kind, len(runs), len(tables)):
        runs.sort(key=lambda run: run.times[0])
    if later := [run for run in runs if run.sources[0] in growing]:
        settled = [run for run in runs if run.sources[0] not in growing]
        is_dated = reference is not None and reference.kind in DATE_KINDS
        runs = continue_runs(settled, later, period.length if period else 1.0, is_dated=is_dated)
    samples = Samples(*map(np.concatenate, zip(*runs, strict=True)))
    run_of_sample = np.repeat(np.arange(len(runs)), [len(run.times) for run in runs])
    return Combined(samples, run_of_sample, period, reference, options, sheets_with(others, columns.states))


def _plant_stamps(
    plants: list[Sheet],
    others: list[Sheet],
    columns: Columns,
    requested: Period | None,
    zone: str | None,
    notes: list[str],
) -> list[Stamps | None]:
    """The times of each of `plants`, or None where it has none. The other sheets may show how dates are written."""
    all_parsed = [sheet.times for sheet in (*plants, *others) if sheet.times]
    parsed = [sheet.times for sheet in plants if sheet.times]
    sources = [sheet.source for sheet in plants if sheet.times]
    stamps = settle_sheet_times(parsed, sources, proven_date_order(all_parsed))
    if (requested and requested.in_seconds) or any(times.kind != "number" for times in all_parsed):
        stamps = [as_dates(times) for times in stamps]
    if sheets_with(others, columns.states):  # tables that are not joined need no common clock
        stamps = [
            convert_to_clock(stamps[0], times, zone, source, notes)
            for times, source in zip(stamps, sources, strict=True)
        ]
    remaining = iter(stamps)
    return [next(remaining) if sheet.times else None for sheet in plants]


def _check_period_kind(requested: Period | None, found: Period | None) -> None:
    """Refuse a --period that is a length of time where the times are plain numbers, or the reverse."""
    if requested is None:
        return
    if found is None:
        raise KmheError("--period needs a time column. Name it with --time.")
    if found.in_seconds and not requested.in_seconds:
        raise KmheError("--period: the times are dates, so give a length such as 15min.")
    if requested.in_seconds and not found.in_seconds:
        raise KmheError("--period: the times are plain numbers, so give a plain number in their unit.")


def _choose_period(tables: list[PlantTable], requested: Period | None) -> Period | None:
    """The requested period, or else that of the largest table, with which the others must then agree."""
    periods = {table: table.period for table in tables if table.period}
    if not periods:
        _check_period_kind(requested, None)
        return None
    sizes = {table: int((~table.is_blank).sum()) for table in periods}
    largest = max(periods, key=lambda table: sizes[table])
    period = periods[largest]
    _check_period_kind(requested, period)
    for table, other in periods.items():
        must_agree = requested is None and sizes[table] >= TIMING.min_rows_for_mismatch
        differs = abs(other.length / period.length - 1) > TIMING.max_period_mismatch
        if other.in_seconds != period.in_seconds or (must_agree and differs):
            raise KmheError(
                f"{largest.source} is sampled every {format_period(period)}, "
                f"but {table.source} every {format_period(other)}. "
                "Export them with the same kind of time, and choose one period with --period."
            )
    return requested or period


def _find_stored_on_change(
    tables: list[PlantTable], measured: Sequence[str], declared: Sequence[str], notes: list[str]
) -> list[str]:
    """The signals that look stored on change in the longest table, besides those that the user declared."""
    table = max(tables, key=lambda table: len(table.times))
    readings = table.readings
    if not table.runs.any():
        readings = readings[np.argsort(table.times, kind="stable")]
    found = [
        name
        for name, values in zip(measured, readings.T, strict=True)
        if name not in declared and looks_stored_on_change(values)
    ]
    if found:
        notes.append(stored_on_change_note(table.source, found))
    return found


def _can_sort_runs(kind: str, run_count: int, table_count: int) -> bool:
    """Whether the runs' first times show their order. Times of day and clocks that restart do not."""
    return kind in DATE_KINDS or (kind != "clock" and run_count == table_count)
