"""From users' tables to a record: columns by role, one period, lab values joined, and episodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kmhe.errors import KmheError
from kmhe.records.attaching import attach
from kmhe.records.exclusions import Exclusions, excluded, spoken_time
from kmhe.records.gathering import gathered, needs_gathering
from kmhe.records.labs import composite_rows, lab_results
from kmhe.records.origin import Origin, sources_of
from kmhe.records.placing import PlantTable, Samples
from kmhe.records.record import Columns, Episode, Period, Record
from kmhe.records.sampling import looks_stored_on_change
from kmhe.records.shutdowns import shutdown_rows, stretches, unchanged
from kmhe.records.timeline import spoken
from kmhe.records.zoning import on_clock_of, settled
from kmhe.tables.frames import Tables, open_tables
from kmhe.tables.names import Wanted, listed, matching, places, select
from kmhe.tables.options import ReadingOptions, duration, listed_values
from kmhe.tables.reading import numeric
from kmhe.tables.shapes import Loaded, TableReader
from kmhe.tables.sheets import Sheet, holding
from kmhe.tables.stamps import Stamps, as_dates
from kmhe.tables.time_columns import detect_time, holds_times

_MOST_NAMED = 5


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
) -> Record:
    """Each table that holds all inputs and sensors gives one or more episodes. Other tables are joined by time.

    `frames` is paths or frames. Column lists take names, globs and positions from 1. `time` is detected if None; an
    empty list turns it off. `period` is a length such as "15min", or a number in the unit of a numeric time column.
    """
    inputs, sensors, states = (() if names is None else listed_values(names) for names in (inputs, sensors, states))
    if not inputs and not sensors:
        raise KmheError("No sensors or inputs are named. Name at least one column in --sensors or --inputs.")
    options, wish = options or ReadingOptions(), None if period is None else Period(*duration(period, "--period"))
    shapes = TableReader((*inputs, *sensors), states, options, time)
    loaded = [shapes.load(table) for table in open_tables(frames, options.missing)]
    columns = _columns(loaded, inputs, sensors, states, shapes)
    measured, notes = (*columns.inputs, *columns.sensors), shapes.notes
    sheets = shapes.sheets(loaded, measured, columns.states)
    del loaded
    shapes.finish()
    source = " and ".join(list(dict.fromkeys(sheet.source for sheet in sheets))[:_MOST_NAMED])
    plants = [sheet for sheet in holding(sheets, measured) if sheet.apart or _has_reading(sheet, measured)]
    labs = [sheet for sheet in sheets if not any(sheet is plant for plant in plants)]
    if not plants:
        raise KmheError(f"{source}: column {listed(measured)} has no value at all. Leave it out, or check --missing.")
    columns = replace(columns, time=plants[0].clock)
    for sheet in plants:
        if sheet.times is None and time is None:
            notes.append(
                f"{sheet.source}: no time column was found, so the rows are taken as evenly sampled, in order."
            )
    on_change = select(options.on_change, measured, "The inputs and sensors")
    select([name for name in (*options.composite, *options.lab_values) if name != "*"], columns.states, "The states")
    options = replace(options, on_change=on_change, units=shapes.units)
    if is_gathered := needs_gathering(plants, measured, wish):
        found = gathered(plants, measured, len(columns.inputs), wish, options, notes, fitting=True)
        _check_kind(wish, found.period)
        plants, labs, wish, on_change = [found.sheet], sheets, found.period, ()
        options = replace(options, compressed=found.held)
    tables = _plant_tables(plants, labs, wish, columns, options, notes)
    found_period = _period(tables, wish)
    if not is_gathered:
        options = _with_signals_stored_on_change(tables, measured, options, notes)
        on_change = options.on_change
    parts = [part for table in tables for part in table.samples(found_period, np.isin(measured, on_change), notes)]
    like = tables[0].stamps if all(table.stamps for table in tables) else None
    if like and like.kind != "clock" and (like.kind in ("local", "utc") or len(parts) == len(tables)):
        parts.sort(key=lambda part: part.times[0])  # runs whose clocks restart keep the table's order
    samples = Samples(*map(np.concatenate, zip(*parts, strict=True)))
    if holding(labs, columns.states):
        results = lab_results(labs, columns.states, like if found_period else None, options, notes)
        assert found_period is not None
        runs = np.repeat(np.arange(len(parts)), [len(part.times) for part in parts])
        notes += [f"{name}: joined by time to the nearest sensor rows." for name in dict.fromkeys(results.source)]
        notes += attach(results, samples.times, runs, samples.batches, found_period, samples.states, samples.sides)
        _check_states(columns, samples, set(results.state.tolist()))
    _check_values(columns, samples, source)
    samples = _without(samples, excluded(samples.times, like, exclude, options.zone, notes))
    _check_values(columns, samples, f"{source}, without what --exclude names")
    samples = _without_shutdowns(samples, len(columns.inputs), like, notes)
    still = stretches(unchanged(samples.readings, len(columns.inputs)))
    options = replace(options, longest_still=int(np.diff(still).max(initial=0)))
    composite = composite_rows(options, columns.states, found_period)
    episodes = _episodes(samples, columns, composite, notes)
    origin = Origin(like._replace(values=samples.times) if like else None, sources_of(sheets))
    return Record(columns, episodes, found_period, tuple(dict.fromkeys(notes)), options, composite, origin)


def _columns(loaded: Sequence[Loaded], inputs: Wanted, sensors: Wanted, states: Wanted, shapes: TableReader) -> Columns:
    available = list(loaded[0].names)
    for table in loaded[1:]:
        available += [name for name in table.names if not places(name, available)]
    source = " and ".join(table.source for table in loaded[:_MOST_NAMED])
    frames = [table.frame for table in loaded if table.frame is not None]
    clock = matching(shapes.time or (), available)
    skip = [*clock, *matching([*shapes.options.where, *filter(None, [shapes.options.batch])], available)]
    skip += [name for frame in frames if shapes.time is None for name in detect_time(frame)]
    used = {name for table in loaded if table.shape != "unused" for name in table.names}
    skip += [name for name in available if name not in used]
    skip += [str(name) for frame in frames for name, cells in frame.items() if holds_times(cells)]
    wanted = {"inputs": inputs, "sensors": sensors, "states": states}
    roles = {role: select(names, available, source, skip=skip) for role, names in wanted.items()}
    if not roles["inputs"] and not roles["sensors"]:
        raise KmheError(f"No sensors or inputs are named. Name a column of {source} in --sensors or --inputs.")
    if not roles["states"]:
        raise KmheError(f"No states are named. Name at least one column of {source} in --states.")
    role_of: dict[str, str] = {}
    for role, names in {**roles, "time": clock}.items():
        for name in names:
            if role_of.setdefault(name, role) != role:
                raise KmheError(f"Column '{name}' is in both {role_of[name]} and {role}. Give each column one role.")
    return Columns(**roles)


def _has_reading(sheet: Sheet, measured: Sequence[str]) -> bool:
    return not np.isnan(numeric(sheet.frame, [name for name in measured if sheet.holds(name)])).all()


def _plant_tables(
    plants: list[Sheet],
    labs: list[Sheet],
    wish: Period | None,
    columns: Columns,
    options: ReadingOptions,
    notes: list[str],
) -> list[PlantTable]:
    timed = [sheet for sheet in (*plants, *labs) if sheet.times]
    proofs = [sheet.times.faults.index("") for sheet in timed if sheet.times and sheet.times.faults.count("") == 1]
    own = [sheet for sheet in plants if sheet.times]
    stamps = settled([sheet.times for sheet in own if sheet.times], [sheet.source for sheet in own], *proofs[:1])
    if (wish and wish.in_seconds) or any(sheet.times and sheet.times.kind != "number" for sheet in timed):
        stamps = [as_dates(times) for times in stamps]
    if holding(labs, columns.states):  # tables that are not joined need no common clock
        stamps = [
            on_clock_of(stamps[0], t, options.zone, sheet.source, notes) for sheet, t in zip(own, stamps, strict=True)
        ]
    return [PlantTable(sheet, stamps.pop(0) if sheet.times else None, columns, options, notes) for sheet in plants]


def _check_kind(wish: Period | None, found: Period | None) -> None:
    if wish and (found is None or found.in_seconds != wish.in_seconds):
        like = "a length such as 15min" if found and found.in_seconds else "a plain number in their unit"
        raise KmheError(
            f"--period: the times are {'dates' if found and found.in_seconds else 'plain numbers'}, so give {like}."
            if found
            else "--period needs a time column. Name it with --time."
        )


def _period(tables: list[PlantTable], wish: Period | None) -> Period | None:
    found = [(int((~table.blank).sum()), table.source, table.period) for table in tables if table.period]
    if not found:
        _check_kind(wish, None)
        return None
    _, source, period = max(found, key=lambda item: item[0])
    _check_kind(wish, period)
    for rows, other_source, other in found:
        differs = not wish and rows > 3 and abs(other.length / period.length - 1) > 0.1
        if other.in_seconds != period.in_seconds or differs:
            raise KmheError(
                f"{source} is sampled every {spoken(period)}, but {other_source} every {spoken(other)}. "
                "Export them with the same kind of time, and choose one period with --period."
            )
    return wish or period


def _with_signals_stored_on_change(
    tables: list[PlantTable], measured: Sequence[str], options: ReadingOptions, notes: list[str]
) -> ReadingOptions:
    table = max(tables, key=lambda table: len(table.times))
    readings = table.readings[np.argsort(table.times, kind="stable") if not table.runs.any() else slice(None)]
    found = [
        n for at, n in enumerate(measured) if n not in options.on_change and looks_stored_on_change(readings[:, at])
    ]
    if found:
        notes.append(f"{table.source}: {listed(found)} count(s) as stored on change: a value holds until the next.")
    return replace(options, on_change=(*options.on_change, *found))


def _check_states(columns: Columns, samples: Samples, given: set[int]) -> None:
    if lost := [
        name for at, name in enumerate(columns.states) if at in given and np.isnan(samples.states[:, at]).all()
    ]:
        raise KmheError(
            f"No value of {listed(lost)} falls at the time of a sensor row. Check the dates and the time zone."
        )


def _check_values(columns: Columns, samples: Samples, source: str) -> None:
    if (empty := np.isnan(np.hstack([samples.readings, samples.states])).all(axis=0)).any():
        names = np.array([*columns.inputs, *columns.sensors, *columns.states])[empty].tolist()
        raise KmheError(f"{source}: column {listed(names)} has no value at all. Leave it out, or check --missing.")


def _without(samples: Samples, rows: np.ndarray) -> Samples:
    return samples._replace(starts=samples.starts | np.append(True, rows[:-1])).cut(~rows) if rows.any() else samples


def _without_shutdowns(samples: Samples, inputs: int, like: Stamps | None, notes: list[str]) -> Samples:
    down = shutdown_rows(samples.readings, samples.states, inputs)
    if (np.isnan(samples.states[~down]).all(axis=0)).any():
        return samples
    found = stretches(down)
    for start, stop in found[np.sort(np.argsort(-np.diff(found)[:, 0], kind="stable")[:_MOST_NAMED])].tolist():
        first, last = (spoken_time(samples.times[row], like) for row in (start, stop - 1))
        notes.append(
            f"{samples.sources[start]}: left out {stop - start:,} row(s) from {first} to {last} as a shutdown, "
            "in which the plant stands still."
        )
    if len(found) > _MOST_NAMED:
        notes.append(f"In all, {len(found)} shutdowns with {down.sum():,} rows were left out.")
    return _without(samples, down)


def _episodes(samples: Samples, columns: Columns, composite: tuple[int, ...], notes: list[str]) -> tuple[Episode, ...]:
    states, rows = samples.states, np.arange(len(samples.times))
    age = rows - np.maximum.accumulate(np.where(samples.starts, rows, 0))
    for at, name in enumerate(columns.states):
        if composite and composite[at] > 1:
            early = ~np.isnan(states[:, at]) & (age < composite[at] - 1)
            states[early, at] = np.nan
            lost = f" {early.sum()} whose rows are not all there were left out." * bool(early.any())
            notes.append(f"Each value of '{name}' counts as the mean of the {composite[at]} rows up to its time.{lost}")
        if samples.sides[~np.isnan(states[:, at]), at].any():
            from kmhe.records.censoring import uncensored  # scipy takes a while to import

            states[:, at], note = uncensored(name, states[:, at], samples.sides[:, at], samples.readings)
            notes.append(note)
    _check_values(columns, samples, "The record, without the composite samples that reach back before it")
    cuts, split = np.flatnonzero(samples.starts[1:]) + 1, len(columns.inputs)
    return tuple(
        Episode(readings[:, :split].copy(), readings[:, split:].copy(), values)
        for readings, values in zip(np.split(samples.readings, cuts), np.split(states, cuts), strict=True)
    )
