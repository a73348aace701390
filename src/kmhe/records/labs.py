"""From a lab's table, wide or long, to sampling times and values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.daylight_saving import mark_second_pass
from kmhe.records.held_values import real_values
from kmhe.records.periods import format_period
from kmhe.records.record import Period
from kmhe.records.replicates import average_replicates, check_sample_points
from kmhe.records.runs import group_by_time
from kmhe.records.settings import LABS
from kmhe.records.zoning import convert_to_clock, settle_sheet_times
from kmhe.tables.limits import values_and_sides
from kmhe.tables.names import Wanted, match_names, positions_of, quote_names, select
from kmhe.tables.options import ReadingOptions, parse_duration
from kmhe.tables.sheets import Sheet, sheets_with
from kmhe.tables.stamps import DAY, Stamps
from kmhe.tables.time_reading import read_times


class LabResults(NamedTuple):
    """One entry for each result, with replicates averaged. Times are on the sensors' clock."""

    sampled: Array
    state: np.ndarray  # its place among the states
    value: Array  # or the limit that it lies past
    side: Array  # limits.BELOW, limits.ABOVE, or 0 for a measured value
    reported: Array  # NaN unless a column is named
    batch: np.ndarray  # "" without a column of batches
    source: np.ndarray


_NO_RESULTS = LabResults(*(np.empty(0, dtype) for dtype in (float, int, float, float, float, object, object)))


def lab_results(
    sheets: Sequence[Sheet],
    states: Sequence[str],
    reference: Stamps | None,
    options: ReadingOptions,
    notes: list[str],
    *,
    reported: Wanted | None = None,
) -> LabResults:
    """The results in all sheets that hold a state, in time order, on the clock of the sensors' times `reference`.

    `reported` names the column of the time at which a result became known. Results of one sample that were reported
    at different times stay apart, since the later corrects the earlier.
    """
    sheets = sheets_with(sheets, states)
    for sheet in sheets:
        if sheet.times is None or reference is None:
            raise KmheError(
                f"{sheet.source}: has no sensor readings, so it is joined to the other tables by time, "
                "but not every table has a time column. Name it with --time."
            )
    parts = [_NO_RESULTS]
    if reference is not None:
        parsed = [sheet.times for sheet in sheets if sheet.times]
        all_stamps = settle_sheet_times(parsed, [sheet.source for sheet in sheets], reference.order)
        for sheet, stamps in zip(sheets, all_stamps, strict=True):
            parts.append(_sheet_results(sheet, stamps, states, reference, options, notes, reported))
    results = LabResults(*map(np.concatenate, zip(*parts, strict=True)))
    return _merge_tables(results, states, notes)


def _sheet_results(
    sheet: Sheet,
    written: Stamps,
    states: Sequence[str],
    reference: Stamps,
    options: ReadingOptions,
    notes: list[str],
    reported: Wanted | None,
) -> LabResults:
    """The results in one sheet, whose times on its own clock are `written`."""
    stamps = convert_to_clock(reference, written, options.zone, sheet.source, notes)
    if stamps.kind == "local" and sheet.apart:
        cells, _ = values_and_sides(sheet.frame, sheet.signals[0], alone=True)
        stamps = stamps._replace(values=mark_second_pass(stamps.values, cells))
    report_times = _report_times(sheet, reported, written.order, reference, options.zone)
    batches = sheet.batches(options.batch)
    if batches is None:
        batches = np.full(len(sheet.frame), "", dtype=object)
    order, time_ids = group_by_time(stamps, pd.factorize(batches)[0], None)
    if reported:
        order, time_ids = _split_by_report_time(order, time_ids, report_times)

    values, sides = state_values(sheet, states, stamps.values, order, time_ids, options, notes)
    rows, state = np.nonzero(~np.isnan(values))
    has_only_dates = written.kind == "local" and len(rows) and not (written.values[rows] % DAY).any()
    if has_only_dates and (reference.values % DAY).any():
        notes.append(f"{sheet.source}: has dates with no time of day, so its values count as taken at midnight.")
    return LabResults(
        sampled=stamps.values[rows],
        state=state,
        value=values[rows, state],
        side=sides[rows, state],
        reported=report_times[rows],
        batch=batches[rows],
        source=np.full(len(rows), sheet.source, dtype=object),
    )


def _report_times(
    sheet: Sheet, reported: Wanted | None, date_order: int | None, reference: Stamps, zone: str | None
) -> Array:
    parsed = read_times(sheet.frame, select(reported, list(sheet.frame.columns), sheet.source)) if reported else None
    if parsed is None:
        return np.full(len(sheet.frame), np.nan)
    (stamps,) = settle_sheet_times([parsed], [sheet.source], date_order)
    return convert_to_clock(reference, stamps, zone, sheet.source, []).values


def _split_by_report_time(
    order: np.ndarray, time_ids: np.ndarray, report_times: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Refine `group_by_time`, so that rows share an id only if they were also reported together."""
    sorting = np.lexsort((np.nan_to_num(report_times[order], nan=np.inf), time_ids))
    order = order[sorting]
    keys = pd.DataFrame({"sampled": time_ids[sorting], "reported": report_times[order]})
    return order, keys.groupby(["sampled", "reported"], dropna=False).ngroup().to_numpy()


def state_values(
    sheet: Sheet,
    states: Sequence[str],
    times: Array,
    order: np.ndarray,
    time_ids: np.ndarray,
    options: ReadingOptions,
    notes: list[str],
    readings: Array | None = None,
) -> tuple[Array, Array]:
    """A sheet's lab values and their sides, each (rows, states), without replicates and filled-in values.

    `order` and `time_ids` are as `group_by_time` gives them. Of the rows that share an id, the first gets their mean.
    """
    row_count = len(sheet.frame)
    values = np.full((row_count, len(states)), np.nan)
    sides = np.zeros((row_count, len(states)))
    if readings is None:
        readings = np.empty((row_count, 0))
    declared_kinds = _option_by_state(options.lab_values, states)
    for state, name in enumerate(states):
        if not sheet.holds(name):
            continue
        cells, cell_sides = values_and_sides(sheet.frame, name, alone=len(sheet.signals) == 1)
        has_value = ~np.isnan(cells[order])
        if undated := int((~np.isnan(cells) & np.isnan(times)).sum()):
            if undated > has_value.sum():
                raise KmheError(f"{sheet.source}: {undated} values of '{name}' have no time. Fill them in.")
            notes.append(f"{sheet.source}: left out {undated} value(s) of '{name}' with no time.")
        rows = order[has_value]
        check_sample_points(sheet, name, rows, cells, options.batch, notes)
        rows, means, mean_sides = average_replicates(sheet, name, rows, time_ids[has_value], cells, cell_sides, notes)
        is_real, kind = real_values(means, times[rows], readings[rows], declared_kinds[state])
        _note_kind(sheet.source, name, kind, is_real, mean_sides, notes)
        values[rows[is_real], state] = means[is_real]
        sides[rows[is_real], state] = mean_sides[is_real]
    return values, sides


def _note_kind(source: str, name: str, kind: str, is_real: Mask, sides: Array, notes: list[str]) -> None:
    if kind == "coarse" and not sides.any():  # a limit repeats by nature
        notes.append(
            f"{source}: most values of '{name}' repeat the one before. They were taken as real, "
            "as from a coarse analyser. If they are held between samples, pass --lab-values held."
        )
    elif kind in ("held", "interpolated"):
        notes.append(
            f"{source}: '{name}' is {kind} between samples, so only {is_real.sum():,} of its "
            f"{len(is_real):,} values were used. If all are measured, pass --lab-values real."
        )


def _merge_tables(results: LabResults, states: Sequence[str], notes: list[str]) -> LabResults:
    """Sort the results by time, and average those that several tables share. Many that disagree are refused."""
    table = pd.DataFrame(results._asdict())
    copies = table.groupby(["sampled", "state", "batch", "reported"], dropna=False)["value"]
    usual_change = table.groupby("state")["value"].transform(lambda values: values.diff().abs().median())
    disagrees = copies.transform("max") - copies.transform("min") > LABS.max_table_difference * usual_change
    if disagrees.any():
        sources = quote_names(table["source"][disagrees].unique().tolist())
        name = states[table["state"][disagrees].iloc[0]]
        problem = f"{sources}: give different values of '{name}' at the same times."
        if disagrees.sum() > LABS.max_disagreements:
            raise KmheError(f"{problem} Give one sample point's.")
        notes.append(f"{problem} {disagrees.sum()} such values were averaged; remove those that are wrong.")
    merged = table.assign(value=copies.transform("mean"))[copies.cumcount() == 0]
    merged = merged.sort_values(["sampled", "reported"], kind="stable")
    return LabResults(*(merged[name].to_numpy(dtype=column.dtype) for name, column in results._asdict().items()))


def _option_by_state(option: Mapping[str, str], states: Sequence[str]) -> list[str | None]:
    """Each state's value of an option. A state's name goes before a glob, and "*" comes last."""
    patterns = sorted(option, key=lambda pattern: (not positions_of(pattern, states), pattern == "*"))

    def value_for(state: str) -> str | None:
        return next((option[pattern] for pattern in patterns if match_names(pattern, [state])), None)

    return [value_for(state) for state in states]


def composite_rows(options: ReadingOptions, states: Sequence[str], period: Period | None) -> tuple[int, ...]:
    """For each state, the rows that a lab value is the mean of. Empty if all are grab samples."""
    if not options.composite:
        return ()
    return tuple(_rows_in(span, period) if span else 1 for span in _option_by_state(options.composite, states))


def _rows_in(span: str, period: Period | None) -> int:
    length, in_seconds = parse_duration(span, "--composite")
    if period is None:
        if in_seconds:
            raise KmheError(f"--composite {span}: the period is one row. Give a plain number of rows.")
        return max(1, round(length))
    if in_seconds != period.in_seconds:
        expected = "a length such as 24h" if period.in_seconds else "a plain number"
        raise KmheError(f"--composite {span}: the period is {format_period(period)}. Give {expected}.")
    return max(1, round(length / period.length))
