"""From a lab's table, wide or long, to sampling times and values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.held_values import real_values
from kmhe.records.record import Period
from kmhe.records.replicates import averaged, check_places
from kmhe.records.runs import moments
from kmhe.records.timeline import passes_apart, spoken
from kmhe.records.zoning import on_clock_of, settled
from kmhe.tables.limits import values_and_sides
from kmhe.tables.names import Wanted, listed, matching, places, select
from kmhe.tables.options import ReadingOptions, duration
from kmhe.tables.sheets import Sheet, holding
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


def lab_results(
    sheets: Sequence[Sheet],
    states: Sequence[str],
    like: Stamps | None,
    options: ReadingOptions,
    notes: list[str],
    *,
    reported: Wanted | None = None,
) -> LabResults:
    """Results of one sample that were `reported` at different times stay apart: the later corrects the earlier."""
    sheets = holding(sheets, states)
    for sheet in sheets:
        if sheet.times is None or like is None:
            raise KmheError(
                f"{sheet.source}: has no sensor readings, so it is joined to the other tables by time, "
                "but not every table has a time column. Name it with --time."
            )
    written = [sheet.times for sheet in sheets if sheet.times]
    found = [LabResults(np.empty(0), np.empty(0, int), *np.empty((3, 0)), *np.empty((2, 0), object))]
    for sheet, own in zip(sheets, settled(written, [s.source for s in sheets], like and like.order), strict=True):
        assert like is not None
        stamps = on_clock_of(like, own, options.zone, sheet.source, notes)
        if stamps.kind == "local" and sheet.apart:
            cells = values_and_sides(sheet.frame, sheet.signals[0], alone=True)[0]
            stamps = stamps._replace(values=passes_apart(stamps.values, cells))
        known = np.full(len(sheet.frame), np.nan)
        if reported and (times := read_times(sheet.frame, select(reported, list(sheet.frame.columns), sheet.source))):
            known = on_clock_of(
                like, settled([times], [sheet.source], own.order)[0], options.zone, sheet.source, []
            ).values
        batches = sheet.batches(options.batch)
        batches = np.full(len(known), "", dtype=object) if batches is None else batches
        order, moment = moments(stamps, pd.factorize(batches)[0], None)
        if reported:
            order = order[sorting := np.lexsort((np.nan_to_num(known[order], nan=np.inf), moment))]
            moment = (
                pd.DataFrame({"a": moment[sorting], "b": known[order]})
                .groupby(["a", "b"], dropna=False)
                .ngroup()
                .to_numpy()
            )
        values, sides = state_values(sheet, states, stamps.values, order, moment, options, notes)
        rows, state = np.nonzero(~np.isnan(values))
        if own.kind == "local" and len(rows) and not (own.values[rows] % DAY).any() and (like.values % DAY).any():
            notes.append(f"{sheet.source}: has dates with no time of day, so its values count as taken at midnight.")
        source = np.full(len(rows), sheet.source, dtype=object)
        found.append(
            LabResults(
                stamps.values[rows], state, values[rows, state], sides[rows, state], known[rows], batches[rows], source
            )
        )
    return _across_tables(LabResults(*map(np.concatenate, zip(*found, strict=True))), states, notes)


def state_values(
    sheet: Sheet,
    states: Sequence[str],
    times: Array,
    order: np.ndarray,
    moment: np.ndarray,
    options: ReadingOptions,
    notes: list[str],
    readings: Array | None = None,
) -> tuple[Array, Array]:
    """The values and their sides, each (rows, states). Of the rows in `order`, one for each `moment` keeps a value."""
    values, sides = np.full((len(sheet.frame), len(states)), np.nan), np.zeros((len(sheet.frame), len(states)))
    kinds = by_state(options.lab_values, states)
    for at, name in enumerate(states):
        if not sheet.holds(name):
            continue
        cells, past = values_and_sides(sheet.frame, name, alone=len(sheet.signals) == 1)
        filled = ~np.isnan(cells[order])
        if undated := int((~np.isnan(cells) & np.isnan(times)).sum()):
            if undated > filled.sum():
                raise KmheError(f"{sheet.source}: {undated} values of '{name}' have no time. Fill them in.")
            notes.append(f"{sheet.source}: left out {undated} value(s) of '{name}' with no time.")
        check_places(sheet, name, order[filled], cells, options, notes)
        rows, value, side = averaged(sheet, name, order[filled], moment[filled], cells, past, notes)
        beside = np.empty((len(rows), 0)) if readings is None else readings[rows]
        real, kind = real_values(value, times[rows], beside, kinds[at])
        if kind == "coarse" and not side.any():
            notes.append(
                f"{sheet.source}: most values of '{name}' repeat the one before. They were taken as real, "
                "as from a coarse analyser. If they are held between samples, pass --lab-values held."
            )
        elif kind not in ("real", "coarse"):
            notes.append(
                f"{sheet.source}: '{name}' is {kind} between samples, so only {real.sum():,} of its "
                f"{len(real):,} values were used. If all are measured, pass --lab-values real."
            )
        values[rows[real], at], sides[rows[real], at] = value[real], side[real]
    return values, sides


def _across_tables(results: LabResults, states: Sequence[str], notes: list[str]) -> LabResults:
    """In time order, and with a result that two tables share only once."""
    table = pd.DataFrame(results._asdict())
    groups = table.groupby(["sampled", "state", "batch", "reported"], dropna=False)["value"]
    usual = table.groupby("state")["value"].transform(lambda values: values.diff().abs().median())
    far = groups.transform("max") - groups.transform("min") > 2 * usual
    if far.any():
        sources, name = listed(table["source"][far].unique().tolist()), states[table["state"][far].iloc[0]]
        differ = f"{sources}: give different values of '{name}' at the same times."
        if far.sum() > 4:
            raise KmheError(f"{differ} Give one sample point's.")
        notes.append(f"{differ} {far.sum()} such values were averaged; remove those that are wrong.")
    table = table.assign(value=groups.transform("mean"))[groups.cumcount() == 0].sort_values(
        ["sampled", "reported"], kind="stable"
    )
    return LabResults(*(table[name].to_numpy(dtype=like.dtype) for name, like in results._asdict().items()))


def by_state(settings: Mapping[str, str], states: Sequence[str]) -> list[str | None]:
    """Each state's setting. One by name goes before one by glob."""
    ordered = sorted(settings.items(), key=lambda item: (not places(item[0], states), item[0] == "*"))
    return [next((value for wanted, value in ordered if matching(wanted, [name])), None) for name in states]


def composite_rows(options: ReadingOptions, states: Sequence[str], period: Period | None) -> tuple[int, ...]:
    """For each state, the rows that a lab value is the mean of. Empty if all are grab samples."""
    rows = []
    for span in by_state(options.composite, states) if options.composite else ():
        length, in_seconds = duration(span, "--composite") if span else (0.0, bool(period and period.in_seconds))
        if in_seconds != bool(period and period.in_seconds):
            like = "a length such as 24h" if not in_seconds else "a plain number" + " of rows" * (period is None)
            raise KmheError(
                f"--composite {span}: the period is {spoken(period) if period else 'one row'}. Give {like}."
            )
        rows.append(max(1, round(length / (period.length if period else 1))))
    return tuple(rows)
