"""From users' tables to a record: columns by role, rows in order, lab values joined, episodes split at gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.record import Columns, Episode, Period, Record
from kmhe.records.timeline import SampleClock, arrange, spoken, usual_step
from kmhe.tables.names import Wanted, listed, places, select
from kmhe.tables.reading import labelled, numeric, source_of
from kmhe.tables.stamps import DAY, Readings, Stamps, detect_time, read_times, settle


@dataclass
class _Table:
    source: str
    readings: Array  # inputs, then sensors; all NaN for a lab table
    states: Array
    stamps: Stamps | None

    @property
    def blank(self) -> np.ndarray:
        return np.asarray(np.isnan(self.readings).all(axis=1))

    @property
    def times(self) -> Array:
        return self.stamps.values if self.stamps else np.full(len(self.states), np.nan)


@dataclass
class _Samples:
    """One table's rows, one for each sample, in order."""

    times: Array
    readings: Array
    states: Array
    starts: np.ndarray  # of the episodes after the first


def make_record(
    frames: pd.DataFrame | Sequence[pd.DataFrame],
    *,
    inputs: Wanted = (),
    sensors: Wanted = (),
    states: Wanted,
    time: Wanted | None = None,
) -> Record:
    """Each frame gives one or more episodes, except that a frame with only states is joined to the others by time.

    Column lists take names, globs and positions from 1. `time` is detected if None; an empty list turns it off.
    """
    given = _as_frames(frames)
    columns = _columns(given, inputs or (), sensors or (), states, time)
    notes: list[str] = []
    tables = _tables(given, columns, time, notes)
    _check_values(columns, tables)
    plants = [table for table in tables if not table.blank.all()]
    labs = [table for table in tables if table.blank.all()]
    period = _period(plants)
    parts = [_samples(table, period, notes) for table in plants]
    for lab in labs:
        _join(lab, plants, parts, period, notes)
    if all(table.stamps and table.stamps.kind != "clock" for table in plants):
        parts.sort(key=lambda part: part.times[0])
    split = len(columns.inputs)
    episodes = tuple(
        Episode(readings[:, :split].copy(), readings[:, split:].copy(), values)
        for part in parts
        for readings, values in zip(
            np.split(part.readings, part.starts), np.split(part.states, part.starts), strict=True
        )
    )
    unseen = np.logical_and.reduce([np.isnan(part.states).all(axis=0) for part in parts])
    if unseen.any():
        lost = listed(np.array(columns.states)[unseen].tolist())
        raise KmheError(f"No value of {lost} falls at the time of a sensor row. Check the dates and the time zone.")
    return Record(columns, episodes, period, tuple(notes))


def _as_frames(frames: pd.DataFrame | Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    given = list(frames) if isinstance(frames, Sequence) else [frames]
    if not given or not all(isinstance(frame, pd.DataFrame) for frame in given):
        raise KmheError("The record must be a pandas DataFrame, or a list of them.")
    named = []
    for number, frame in enumerate(given, 1):
        frame = labelled(frame)
        if len(given) > 1:
            frame.attrs = {"source": f"Table {number}", **frame.attrs}
        if not len(frame):
            raise KmheError(f"{source_of(frame)}: has no rows.")
        named.append(frame)
    return named


def _columns(
    frames: list[pd.DataFrame], inputs: Wanted, sensors: Wanted, states: Wanted, time: Wanted | None
) -> Columns:
    available = list(frames[0].columns)
    for frame in frames[1:]:
        available += [name for name in frame.columns if not places(name, available)]
    source = " and ".join(source_of(frame) for frame in frames)
    clock = select(time, available, source) if time is not None else ()
    skip = clock if time is not None else [name for frame in frames for name in detect_time(frame)]
    wanted = {"inputs": inputs, "sensors": sensors, "states": states}
    roles = {role: select(names, available, source, skip=skip) for role, names in wanted.items()}
    if not (measured := (*roles["sensors"], *roles["inputs"])):
        raise KmheError(f"No sensors or inputs are named. Name a column of {source} in --sensors or --inputs.")
    if not roles["states"]:
        raise KmheError(f"No states are named. Name at least one column of {source} in --states.")
    role_of: dict[str, str] = {}
    for role, names in {**roles, "time": clock}.items():
        for name in names:
            if role_of.setdefault(name, role) != role:
                raise KmheError(f"Column '{name}' is in both {role_of[name]} and {role}. Give each column one role.")
    if time is None:
        main = next(frame for frame in frames if places(measured[0], list(frame.columns)))
        clock = detect_time(main, list(role_of))
    return Columns(**roles, time=clock)


def _tables(frames: list[pd.DataFrame], columns: Columns, time: Wanted | None, notes: list[str]) -> list[_Table]:
    measured = (*columns.inputs, *columns.sensors)
    tables: list[_Table] = []
    times: list[Readings | None] = []
    for frame in frames:
        source, available = source_of(frame), list(frame.columns)
        present = [at for at, name in enumerate(columns.states) if places(name, available)]
        states = np.full((len(frame), len(columns.states)), np.nan)
        states[:, present] = numeric(frame, [columns.states[at] for at in present])
        is_lab = present and not any(places(name, available) for name in measured)
        readings = np.full((len(frame), len(measured)), np.nan) if is_lab else numeric(frame, measured)
        tables.append(_Table(source, readings, states, None))
        if time is not None and not columns.time:
            times.append(None)
            continue
        clock = detect_time(frame, (*measured, *columns.states))
        if time is not None and all(places(name, available) for name in columns.time):
            clock = columns.time
        times.append(read_times(frame, clock))
        if times[-1] is None and not is_lab:
            notes.append(f"{source}: no time column was found, so the rows are taken as evenly sampled, in order.")
    # One table that proves the order of day and month settles it for those that cannot.
    proofs = [read.faults.index("") for read in times if read and read.faults.count("") == 1]
    for table, read in zip(tables, times, strict=True):
        if read is not None:
            table.stamps = settle([read], table.source, proofs[0] if proofs else None)
            if (undated := int(np.isnan(table.times).sum())) > len(table.times) / 2:
                raise KmheError(f"{table.source}: {undated} of {len(table.times)} rows have no time. Fill them in.")
            if undated:
                notes.append(f"{table.source}: left out {undated} row(s) with no time.")
    return tables


def _check_values(columns: Columns, tables: list[_Table]) -> None:
    empty = np.logical_and.reduce([np.isnan(np.hstack([t.readings, t.states])).all(axis=0) for t in tables])
    if empty.any():
        names = np.array([*columns.inputs, *columns.sensors, *columns.states])[empty].tolist()
        source = " and ".join(table.source for table in tables)
        raise KmheError(f"{source}: column {listed(names)} has no value at all. Leave it out, or check --missing.")


def _period(plants: list[_Table]) -> Period | None:
    found = []
    for table in plants:
        if table.stamps is None:
            continue
        times = table.times[~table.blank]
        length = usual_step(times, table.stamps.in_seconds)
        stamps = len(np.unique(times))
        if np.isfinite(table.readings[~np.isnan(table.times)]).sum(axis=0).max() > 4 * stamps:
            raise KmheError(
                f"{table.source}: most rows share their time with other rows. If date and time are in separate "
                "columns, name both, as in --time Date,Time. To take the rows as evenly sampled, pass --time ''."
            )
        if length is not None:
            found.append((len(times), table.source, Period(length, table.stamps.in_seconds)))
    if not found:
        return None
    _, source, period = max(found, key=lambda item: item[0])
    for rows, other_source, other in found:
        if other.in_seconds != period.in_seconds or (rows > 3 and abs(other.length / period.length - 1) > 0.1):
            raise KmheError(
                f"{source} is sampled every {spoken(period)}, but {other_source} every {spoken(other)}. "
                "Export them with the same period and the same kind of time."
            )
    return period


def _samples(table: _Table, period: Period | None, notes: list[str]) -> _Samples:
    if table.stamps is None or period is None:
        return _Samples(table.times, table.readings, table.states, np.array([], dtype=int))
    # A row with no reading that lies near a row with one is a lab value for it, not a sample.
    blank = table.blank
    _, distance = _nearest(table.times[~blank & ~np.isnan(table.times)], table.times)
    aside = blank & (distance < 0.6 * period.length)
    line = arrange(table.stamps._replace(values=np.where(aside, np.nan, table.times)), period.length)
    moved, astray = SampleClock().advance(line.steps / period.length, blank[line.order])
    rows, extra = line.order[moved > 0], line.order[moved == 0]
    part = _Samples(
        table.times[rows], table.readings[rows], table.states[rows], np.flatnonzero(moved[moved > 0] > 1)[1:]
    )
    # Other rows fill the empty cells of their nearest sample, and never replace a value.
    nearest, distance = _nearest(part.times, table.times[extra])
    close = distance <= 0.5 * period.length
    _fill(part.readings, nearest[close], table.readings[extra[close]])
    others = np.concatenate([extra, np.flatnonzero(aside)])
    lost = _attach(part.times, part.states, table.times[others], table.states[others], period)
    surplus = int((~blank[extra]).sum())
    for count, text in (
        ((np.diff(line.order) < 0).any(), "the rows were sorted by time"),
        (line.changes.any(), f"took {line.changes.sum()} jump(s) of one hour for daylight-saving changes"),
        (
            surplus,
            f"merged {surplus} row(s) that repeat a time or come sooner than the period, keeping the first value",
        ),
        (len(part.starts), f"split at {len(part.starts)} gap(s) in time, with a period of {spoken(period)}"),
        (astray.mean() > 0.02, f"{astray.mean():.0%} of the rows stray from the period of {spoken(period)}"),
        (lost, f"left out {lost} row(s) of states with no sensor row near in time"),
    ):
        if count:
            notes.append(f"{table.source}: {text}.")
    return part


def _nearest(grid: Array, times: Array) -> tuple[np.ndarray, Array]:
    """For each time, the nearest place in `grid` and its distance."""
    if not len(grid):
        return np.zeros(len(times), dtype=int), np.full(len(times), np.inf)
    order = np.argsort(grid, kind="stable")
    after = np.searchsorted(grid[order], times)
    left, right = order[np.maximum(after - 1, 0)], order[np.minimum(after, len(grid) - 1)]
    nearest = np.where(np.abs(times - grid[left]) <= np.abs(grid[right] - times), left, right)
    return nearest, np.abs(times - grid[nearest])


def _fill(target: Array, rows: np.ndarray, values: Array) -> None:
    firsts = pd.DataFrame(values).groupby(rows).first()
    rows = firsts.index.to_numpy(dtype=int)
    target[rows] = np.where(np.isnan(target[rows]), firsts.to_numpy(dtype=float), target[rows])


def _attach(grid: Array, target: Array, times: Array, values: Array, period: Period) -> int:
    """Give state values to their nearest samples, and count the rows that have none."""
    nearest, distance = _nearest(grid, times)
    close = distance <= 0.6 * period.length
    _fill(target, nearest[close], values[close])
    return int((~close & ~np.isnan(values).all(axis=1)).sum())


def _join(lab: _Table, plants: list[_Table], parts: list[_Samples], period: Period | None, notes: list[str]) -> None:
    kinds = {table.stamps.kind if table.stamps else None for table in (lab, *plants)}
    if period is None or None in kinds:
        raise KmheError(
            f"{lab.source}: has no sensor readings, so it is joined to the other tables by time, "
            "but not every table has a time column. Name it with --time."
        )
    if len(kinds) > 1:
        raise KmheError(
            f"{lab.source}: its times cannot be compared with those of the sensors. "
            "Use dates in all tables or numbers in all, and a time zone in all or in none."
        )
    covering = sum((part.times.min() <= lab.times) & (lab.times <= part.times.max()) for part in parts)
    if np.any(covering > 1):
        raise KmheError(f"{lab.source}: several tables cover its times. Put the states in the table they belong to.")
    states = np.vstack([part.states for part in parts])
    lost = _attach(np.concatenate([part.times for part in parts]), states, lab.times, lab.states, period)
    for part, block in zip(parts, np.split(states, np.cumsum([len(part.times) for part in parts])), strict=False):
        part.states = block
    notes.append(f"{lab.source}: joined by time to the nearest sensor rows.")
    if lost:
        notes.append(f"{lab.source}: left out {lost} row(s) with no sensor row near in time.")
    if period.in_seconds and period.length < DAY / 2 and not np.nansum(lab.times % DAY):
        notes.append(f"{lab.source}: has dates with no time of day, so its values count as taken at midnight.")
