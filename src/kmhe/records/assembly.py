"""From users' tables to a record.

1. Read the tables, and give each column its role (roles.py).
2. Put the readings on the grid of one sampling period (combining.py).
3. Join the lab values of other tables by time (lab_joining.py).
4. Convert the declared angles and counters (declared.py). Leave out what the user excludes (exclusions.py), and
   shutdowns (shutdowns.py).
5. Drop the composite samples that lack rows, and impute the values past a limit (censoring.py).
6. Cut the samples into episodes.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kmhe.arrays import true_runs
from kmhe.errors import KmheError
from kmhe.records.combining import combine_sheets
from kmhe.records.declared import convert_declared
from kmhe.records.exclusions import Exclusions, find_excluded_rows, format_time
from kmhe.records.lab_joining import complete_lab_values, join_lab_sheets
from kmhe.records.labs import composite_rows
from kmhe.records.origin import Origin, sources_of
from kmhe.records.placing import Samples
from kmhe.records.record import Columns, Episode, Period, Record
from kmhe.records.roles import assign_roles
from kmhe.records.schema_learning import learn_conventions
from kmhe.records.shutdowns import shutdown_rows, still_lengths
from kmhe.tables.frames import Tables
from kmhe.tables.names import Wanted, quote_names, select
from kmhe.tables.numeric import to_floats
from kmhe.tables.options import ReadingOptions, as_strings, parse_duration, split_at_commas
from kmhe.tables.sheets import Sheet, sheets_with
from kmhe.tables.stamps import Stamps
from kmhe.tables.table_reader import LoadedTable, TableReader

_MAX_NAMED = 5  # tables in a message, or shutdowns in the notes


def make_record(
    frames: Tables,
    *,
    inputs: Wanted = (),
    sensors: Wanted = (),
    states: Wanted,
    time: Wanted | None = None,
    period: object = None,
    exclude: Exclusions = (),
    options: ReadingOptions | None = None,
    growing: Sequence[Path] = (),
    never_time: Wanted = (),
) -> Record:
    """Each table that holds all inputs and sensors gives one or more episodes. Other tables are joined by time.

    `frames` is paths or frames. Column lists take names, globs and positions from 1. `time` is detected if None; an
    empty list turns it off. `period` is a length such as "15min", or a number in the unit of a numeric time column.
    `growing` are more tables, which are still being written. `never_time` are columns not to take for the time.
    """
    inputs = _as_tuple(inputs)
    sensors = _as_tuple(sensors)
    states = _as_tuple(states)
    if not inputs and not sensors:
        raise KmheError("No sensors or inputs are named. Name at least one column in --sensors or --inputs.")
    options = options or ReadingOptions()
    requested_period = None if period is None else Period(*parse_duration(period, "--period"))

    reader = TableReader((*inputs, *sensors), states, options, time)
    reader.never_time += split_at_commas(never_time)
    tables, growing_sources = _load_tables(reader, frames, growing)
    columns = assign_roles(tables, inputs, sensors, states, reader, _name_sources([table.source for table in tables]))
    sheets = reader.sheets(tables, columns.measured, columns.states)
    del tables  # they may be large
    reader.finish()
    notes = reader.notes
    source = _name_sources(list(dict.fromkeys(sheet.source for sheet in sheets)))
    plants = _sheets_with_readings(sheets, columns.measured, source)
    columns = replace(columns, time=plants[0].clock)
    if time is None:
        _note_missing_times(plants, notes)
    options = learn_conventions(_resolve_names(options, columns), reader, sheets, columns)

    combined = combine_sheets(sheets, plants, columns, requested_period, options, notes, growing_sources)
    options = join_lab_sheets(combined, columns.states, notes)
    samples = combined.samples
    reference = combined.reference
    _check_no_empty_column(samples, columns, source)

    samples, columns, options = convert_declared(samples, columns, options, notes)
    samples = samples.drop(find_excluded_rows(samples.times, reference, exclude, options.zone, notes))
    _check_no_empty_column(samples, columns, f"{source}, without what --exclude names")
    samples = _drop_shutdowns(samples, len(columns.inputs), reference, notes)
    longest_still = max(still_lengths(samples.readings, len(columns.inputs)), default=0)

    composite = composite_rows(options, columns.states, combined.period)
    options = complete_lab_values(samples, columns.states, composite, options, notes)
    _check_no_empty_column(samples, columns, "The record, without the composite samples that reach back before it")
    return Record(
        columns=columns,
        episodes=_cut_into_episodes(samples, len(columns.inputs)),
        period=combined.period,
        notes=tuple(dict.fromkeys(notes)),
        reading=replace(options, longest_still=longest_still),
        composite_rows=composite,
        origin=Origin(reference._replace(values=samples.times) if reference else None, sources_of(sheets)),
    )


def _load_tables(reader: TableReader, frames: Tables, growing: Sequence[Path]) -> tuple[list[LoadedTable], set[str]]:
    """All tables, and the sources of those that are growing. These may be the only ones."""
    still_growing = reader.open_growing(list(growing)) if growing else []
    has_only_growing = still_growing and isinstance(frames, list) and not frames
    settled = [] if has_only_growing else reader.open(frames)
    return [reader.load(table) for table in settled + still_growing], {table.source for table in still_growing}


def _as_tuple(names: Wanted | None) -> tuple[str, ...]:
    return () if names is None else as_strings(names)


def _name_sources(sources: list[str]) -> str:
    return " and ".join(sources[:_MAX_NAMED])


def _sheets_with_readings(sheets: list[Sheet], measured: Sequence[str], source: str) -> list[Sheet]:
    plants = []
    for sheet in sheets_with(sheets, measured):
        present = [name for name in measured if sheet.holds(name)]
        if sheet.apart or not np.isnan(to_floats(sheet.frame, present)).all():
            plants.append(sheet)
    if not plants:
        raise _empty_column_error(source, measured)
    return plants


def _note_missing_times(plants: list[Sheet], notes: list[str]) -> None:
    for sheet in plants:
        if sheet.times is None:
            notes.append(
                f"{sheet.source}: no time column was found, so the rows are taken as evenly sampled, in order."
            )


def _resolve_names(options: ReadingOptions, columns: Columns) -> ReadingOptions:
    """Expand the globs in lists of signals, and refuse a name in any option that matches no column of its role."""
    on_change = select(options.on_change, columns.measured, "The inputs and sensors")
    angle = select(options.angle, columns.measured, "The inputs and sensors, for --angle")
    counter = select(options.counter, columns.measured, "The inputs and sensors, for --counter")
    named_states = [name for name in (*options.composite, *options.lab_values, *options.not_detected) if name != "*"]
    select(named_states, columns.states, "The states")
    return replace(options, on_change=on_change, angle=angle, counter=counter)


def _check_no_empty_column(samples: Samples, columns: Columns, source: str) -> None:
    is_empty = np.isnan(np.hstack([samples.readings, samples.states])).all(axis=0)
    if is_empty.any():
        names = np.array([*columns.measured, *columns.states])
        raise _empty_column_error(source, names[is_empty].tolist())


def _empty_column_error(source: str, names: Sequence[str]) -> KmheError:
    return KmheError(f"{source}: column {quote_names(names)} has no value at all. Leave it out, or check --missing.")


def _drop_shutdowns(samples: Samples, inputs: int, reference: Stamps | None, notes: list[str]) -> Samples:
    """Leave out the shutdowns and name the longest, unless a state would be left with no lab value."""
    is_down = shutdown_rows(samples.readings, samples.states, inputs)
    if np.isnan(samples.states[~is_down]).all(axis=0).any():
        return samples
    shutdowns = true_runs(is_down)
    longest = sorted(shutdowns, key=lambda rows: rows.stop - rows.start, reverse=True)[:_MAX_NAMED]
    for rows in sorted(longest, key=lambda rows: rows.start):
        times = samples.times[rows]
        first = format_time(times[0], reference)
        last = format_time(times[-1], reference)
        notes.append(
            f"{samples.sources[rows.start]}: left out {len(times):,} row(s) from {first} to {last} as a shutdown "
            "of the plant or its instruments, since the readings stand still or lie near zero."
        )
    if len(shutdowns) > _MAX_NAMED:
        notes.append(f"In all, {len(shutdowns)} shutdowns with {is_down.sum():,} rows were left out.")
    return samples.drop(is_down)


def _cut_into_episodes(samples: Samples, inputs: int) -> tuple[Episode, ...]:
    cuts = np.flatnonzero(samples.starts[1:]) + 1
    return tuple(
        Episode(readings[:, :inputs].copy(), readings[:, inputs:].copy(), states)
        for readings, states in zip(np.split(samples.readings, cuts), np.split(samples.states, cuts), strict=True)
    )
