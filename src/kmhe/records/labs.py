"""From a lab's table, wide or long, to sampling times and values on the sensors' clock."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.attaching import LabResults, attach
from kmhe.records.column_reader import ColumnReader, TimedSheet, option_by_state
from kmhe.records.daylight_saving import HOUR, mark_second_pass
from kmhe.records.lab_column import LabColumn, left_out_note
from kmhe.records.lab_shift import shift_on_clock
from kmhe.records.periods import format_period, usual_step
from kmhe.records.record import Period
from kmhe.records.revisions import read_report_times
from kmhe.records.runs import group_by_time
from kmhe.records.settings import LABS
from kmhe.records.zoning import convert_to_clock, settle_sheet_times
from kmhe.tables.limits import read_lab_cells
from kmhe.tables.names import Wanted, quote_names, select, words
from kmhe.tables.options import ReadingOptions, parse_duration
from kmhe.tables.sheets import Sheet, sheets_with
from kmhe.tables.stamps import DAY, Stamps
from kmhe.tables.time_candidates import AFTER_SAMPLING_NAME, SAMPLING_NAME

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
    """`read_lab_sheets`, for scoring."""
    period = usual_step(reference.values, reference.in_seconds) if reference else None
    return read_lab_sheets(ColumnReader(states, options, notes, period=period or 1.0), sheets, reference, reported)


def read_lab_sheets(
    reader: ColumnReader, sheets: Sequence[Sheet], reference: Stamps | None, reported: Wanted | None = None
) -> LabResults:
    """The results in all sheets that hold a state, in time order, on the clock of the sensors' times `reference`.

    `reported` names the column of the time at which a result became known. Results of one sample that were reported
    at different times stay apart, since the later corrects the earlier.
    """
    sheets = sheets_with(sheets, reader.states)
    for sheet in sheets:
        if sheet.times is None or reference is None:
            raise KmheError(
                f"{sheet.source}: has no sensor readings, so it is joined to the other tables by time, "
                "but not every table has a time column. Name it with --time."
            )
    if reference is None:
        return _NO_RESULTS
    parsed = [sheet.times for sheet in sheets if sheet.times]
    all_stamps = settle_sheet_times(parsed, [sheet.source for sheet in sheets], reference.order)
    timed = [_time_sheet(reader, *pair, reference, reported) for pair in zip(sheets, all_stamps, strict=True)]
    parts = [_NO_RESULTS]
    for state, name in enumerate(reader.states):
        if holding := [each for each in timed if each.sheet.holds(name)]:
            parts += [as_results(column, state, reader.options.batch) for column in reader.read(holding, name)]
    return _merge_tables(LabResults(*map(np.concatenate, zip(*parts, strict=True))), reader)


def as_results(column: LabColumn, state: int, batch: str | None) -> LabResults:
    return LabResults(
        sampled=column.times,
        state=np.full(len(column), state),
        value=column.values,
        side=column.sides,
        reported=column.reports,
        batch=_batches(column.sheet, batch)[column.rows],
        source=np.full(len(column), column.sheet.source, dtype=object),
    )


def _batches(sheet: Sheet, column: str | None) -> np.ndarray:
    batches = sheet.batches(column)
    return np.full(len(sheet.frame), "", dtype=object) if batches is None else batches


def _time_sheet(
    reader: ColumnReader, sheet: Sheet, written: Stamps, reference: Stamps, reported: Wanted | None
) -> TimedSheet:
    """`written` are the sheet's times on its own clock."""
    options = reader.options
    stamps = convert_to_clock(reference, written, options.zone, sheet.source, reader.notes)
    has_time = ~np.isnan(stamps.values)
    shift = shift_on_clock(options.lab_shift, stamps) if has_time.any() else 0.0
    has_only_dates = written.kind == "local" and has_time.any() and not (written.values[has_time] % DAY).any()
    if has_only_dates and not shift and (reference.values % DAY).any():
        reader.notes.append(f"{sheet.source}: has dates with no time of day, so its values count as taken at midnight.")
    _note_empty_sampling_time(sheet, reader.notes)
    if stamps.kind == "local" and sheet.apart:
        cells = read_lab_cells(sheet.frame, sheet.signals[0], alone=True, lenient=True)
        stamps = stamps._replace(values=mark_second_pass(stamps.values, np.nan_to_num(cells.values)))
    order, time_ids = group_by_time(stamps, pd.factorize(_batches(sheet, options.batch))[0], None)
    reports = _report_times(sheet, reported, written.order, reference, options.zone) + shift if reported else None
    return TimedSheet(sheet, stamps.values + shift, order, time_ids, reports, written.order)


def _note_empty_sampling_time(sheet: Sheet, notes: list[str]) -> None:
    """An empty column is no candidate for the time, so a later time may have been taken without a word."""
    if not len(sheet.frame) or not any(AFTER_SAMPLING_NAME.search(words(name)) for name in sheet.clock):
        return
    for name, cells in sheet.frame.items():
        if SAMPLING_NAME.search(words(name)) and not cells.count():
            clock = ",".join(sheet.clock)
            notes.append(f"{sheet.source}: column '{name}' is empty, so '{clock}' was taken for the sampling time.")


def _report_times(sheet: Sheet, reported: Wanted, date_order: int | None, reference: Stamps, zone: str | None) -> Array:
    parsed = read_report_times(sheet.frame, select(reported, list(sheet.frame.columns), sheet.source))
    if parsed is None:
        return np.full(len(sheet.frame), np.nan)
    (stamps,) = settle_sheet_times([parsed], [sheet.source], date_order)
    return convert_to_clock(reference, stamps, zone, sheet.source, []).values


def state_values(
    sheet: Sheet,
    states: Sequence[str],
    times: Array,
    order: np.ndarray,
    time_ids: np.ndarray,
    options: ReadingOptions,
    notes: list[str],
    readings: Array,
) -> tuple[Array, Array]:
    """`read_own_values`, for scoring."""
    timed = TimedSheet(sheet, times, order, time_ids, readings=readings)
    period = _row_period(timed).length if any(map(sheet.holds, states)) else 1.0
    return read_own_values(ColumnReader(states, options, notes, period=period), timed)


def read_own_values(reader: ColumnReader, timed: TimedSheet) -> tuple[Array, Array]:
    """The lab values in the readings' own sheet and their sides, each (rows, states).

    Of the rows that share a time, the first gets their mean. With --lab-shift, each goes to the row of its true time.
    """
    values = np.full((len(timed.times), len(reader.states)), np.nan)
    sides = np.zeros(values.shape)
    for state, name in enumerate(reader.states):
        if timed.sheet.holds(name):
            (column,) = reader.read([timed], name)
            values[column.rows, state] = column.values
            sides[column.rows, state] = column.sides
    if np.isnan(values).all():
        return values, sides
    clock = Stamps(timed.times, timed.sheet.times.kind) if timed.sheet.times else None
    shift = shift_on_clock(reader.options.lab_shift, clock)
    return _shift_rows(reader, timed, values, sides, shift) if shift else (values, sides)


def _rows_with_readings(timed: TimedSheet) -> np.ndarray:
    assert timed.readings is not None
    return timed.order[~np.isnan(timed.readings[timed.order]).all(axis=1)]


def _row_period(timed: TimedSheet) -> Period:
    in_seconds = timed.sheet.times is not None and timed.sheet.times.kind != "number"
    return Period(usual_step(timed.times[_rows_with_readings(timed)], in_seconds) or 1.0, in_seconds)


def _shift_rows(
    reader: ColumnReader, timed: TimedSheet, values: Array, sides: Array, shift: float
) -> tuple[Array, Array]:
    """Move each value to the nearest row of readings in its own run."""
    period = _row_period(timed)
    batches = _batches(timed.sheet, reader.options.batch)[timed.order]
    goes_back = np.diff(timed.times[timed.order]) < (-HOUR if period.in_seconds else 0)  # more than daylight saving
    runs = np.zeros(len(values), dtype=int)
    runs[timed.order] = np.cumsum(np.append(False, goes_back | (batches[1:] != batches[:-1])))
    run_names = runs.astype(str).astype(object)

    rows, state = np.nonzero(~np.isnan(values))
    results = LabResults(
        sampled=timed.times[rows] + shift,
        state=state,
        value=values[rows, state],
        side=sides[rows, state],
        reported=np.full(len(rows), np.nan),
        batch=run_names[rows],
        source=np.full(len(rows), timed.sheet.source, dtype=object),
    )
    targets = _rows_with_readings(timed)
    times = np.full(len(values), np.nan)
    times[targets] = timed.times[targets]
    moved = np.full(values.shape, np.nan)
    moved_sides = np.zeros(values.shape)
    notes = attach(results, times, runs, run_names, period, moved, moved_sides)
    reader.notes += [f"{note} --lab-shift had moved them." for note in notes]
    return moved, moved_sides


def _merge_tables(results: LabResults, reader: ColumnReader) -> LabResults:
    """Sort the results by time, and average those that several tables share, unless they disagree."""
    table = pd.DataFrame(results._asdict())
    keys = ["sampled", "state", "batch", "reported"]
    if table.duplicated(keys).any():
        table = _drop_disagreeing(table, keys, reader) if reader.schema else _check_agreement(table, keys, reader)
        is_copy = table.duplicated(keys)
        for (source, state), count in table[is_copy].groupby(["source", "state"]).size().items():
            name = reader.states[state]
            reader.notes.append(f"{source}: merged {count} result(s) of '{name}' with those of another table.")
        table = table.assign(value=table.groupby(keys, dropna=False)["value"].transform("mean"))[~is_copy]
    table = table.sort_values(["sampled", "reported"], kind="stable")
    return LabResults(*(table[name].to_numpy(dtype=column.dtype) for name, column in results._asdict().items()))


def _ranges(table: pd.DataFrame, keys: list[str]) -> pd.Series:
    copies = table.groupby(keys, dropna=False)["value"]
    return copies.transform("max") - copies.transform("min")


def _check_agreement(table: pd.DataFrame, keys: list[str], reader: ColumnReader) -> pd.DataFrame:
    """Tables that often disagree are refused."""
    usual_change = table.groupby("state")["value"].transform(lambda values: values.diff().abs().median())
    disagrees = _ranges(table, keys) > LABS.max_table_difference * usual_change
    if disagrees.any():
        sources = quote_names(table["source"][disagrees].unique().tolist())
        name = reader.states[table["state"][disagrees].iloc[0]]
        problem = f"{sources}: give different values of '{name}' at the same times."
        if disagrees.sum() > LABS.max_disagreements:
            raise KmheError(f"{problem} Give one sample point's.")
        reader.notes.append(f"{problem} {disagrees.sum()} such values were averaged; remove those that are wrong.")
    return table


def _drop_disagreeing(table: pd.DataFrame, keys: list[str], reader: ColumnReader) -> pd.DataFrame:
    assert reader.schema is not None
    limits = np.array([reader.schema.replicate_range.get(name, np.inf) for name in reader.states])
    disagrees = _ranges(table, keys) > limits[table["state"]]
    for (source, state), count in table[disagrees].groupby(["source", "state"]).size().items():
        reason = "for which another table gives a value that is far off"
        reader.notes.append(left_out_note(source, count, reader.states[state], reason))
    return table[~disagrees]


def composite_rows(options: ReadingOptions, states: Sequence[str], period: Period | None) -> tuple[int, ...]:
    """For each state, the rows that a lab value is the mean of. Empty if all are grab samples."""
    if not options.composite:
        return ()
    return tuple(_rows_in(span, period) if span else 1 for span in option_by_state(options.composite, states).values())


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
