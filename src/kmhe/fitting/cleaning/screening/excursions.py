"""Short excursions of a sensor that begin with a leap: spikes, and the dips of a probe that is being cleaned."""

from collections.abc import Iterator

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.cleaning.screening.findings import Finding
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.statistics import detachment, usual_step
from kmhe.fitting.cleaning.screening.witnesses import Witnesses
from kmhe.fitting.cleaning.screening.worksheet import Column, Worksheet


def find_excursions(sheet: Worksheet) -> Iterator[Finding]:
    suspects = [(column, _excursions(column)) for column in sheet.to_check(sheet.sensors)]
    suspects = [(column, events) for column, events in suspects if events]
    if not suspects:
        return
    values = sheet.values.copy(order="F")
    for column, events in suspects:
        if len(events) >= SETTINGS.min_routine_events:  # Probes that are cleaned together do not vouch for each other.
            values[_rows_of(column, events), column.number] = np.nan
    witnesses = Witnesses(values)
    for column, events in suspects:
        rows = _rows_of(column, events)
        starts = column.rows[[event.start for event in events]]
        others = sheet.witnesses(sheet.all, but=column.number)
        if witnesses.show(rows, starts, others, SETTINGS.witness_chance):
            continue
        example = sheet.values[starts[0], column.number]
        seen = (
            f"leaps away and back {len(events):,} time(s) {sheet.when(starts)}, first to {example:g}, "
            "like a spike or a probe that is being cleaned"
        )
        yield Finding(column.name, "spikes or dips", seen, left_out=rows)


def _rows_of(column: Column, events: list[slice]) -> Indices:
    return np.unique(np.concatenate([column.rows[event] for event in events]))


def _excursions(column: Column) -> list[slice]:
    """The excursions, if their leaps stand apart from the sensor's other steps and most leaps belong to one."""
    values = column.values
    usual = usual_step(values)
    sizes = np.abs(np.diff(values, prepend=values[0]))
    intervals = np.diff(column.rows, prepend=column.rows[0])
    sizes[intervals > SETTINGS.max_leap_intervals * np.median(intervals)] = 0
    # A leap that is spread over some rows, or a slow recovery, counts once.
    is_peak = (sizes >= np.roll(sizes, 1)) & (sizes >= np.roll(sizes, -1))
    threshold = detachment(sizes[is_peak], SETTINGS.min_leap * usual)
    leaps = np.flatnonzero(sizes > SETTINGS.leap_slack * threshold)
    distances = np.abs(values - np.median(values))
    is_outward = distances[leaps] >= distances[leaps - 1]
    found: list[slice] = []
    lasting = 0
    for leap in leaps[is_outward].tolist():
        if found and leap <= found[-1].stop:
            continue
        if event := _follow(values, leap, usual):
            found.append(event)
        else:
            lasting += 1
    events = _unlike_set_points(values, found) if found else []
    if len(events) < lasting + len(found) - len(events):
        return []
    if len(events) >= SETTINGS.min_routine_events:  # The record may begin or end within one.
        longest = max(event.stop - event.start for event in events)
        if not is_outward[0] and leaps[0] <= longest:
            events.insert(0, slice(0, leaps[0]))
        if is_outward[-1] and leaps[-1] >= max(len(values) - longest, events[-1].stop):
            events.append(slice(leaps[-1], len(values)))
    return events


def _unlike_set_points(values: Array, events: list[slice]) -> list[slice]:
    """The events that are short, or go where the sensor otherwise never does. None, if they fill many rows."""
    rest = np.delete(values, np.r_[tuple(events)])
    if len(rest) < (1 - SETTINGS.max_excursion_share) * len(values):
        return []
    low, high = np.quantile(rest, [SETTINGS.range_quantile, 1 - SETTINGS.range_quantile])
    margin = SETTINGS.clear_code_gap * (high - low)
    return [
        event
        for event in events
        if event.stop - event.start <= SETTINGS.short_excursion_rows
        or not low - margin <= np.median(values[event]) <= high + margin
    ]


def _follow(values: Array, leap: int, usual: float) -> slice | None:
    """The excursion that a leap begins, with the rows on its slopes. None if the sensor is not soon back."""
    sign = np.sign(values[leap] - values[leap - 1])
    slope = SETTINGS.min_leap / 2 * usual
    start = leap - 1 if leap > 1 and sign * (values[leap - 1] - values[leap - 2]) > slope else leap
    away = sign * (values[leap : leap + SETTINGS.max_excursion_rows + 1] - values[start - 1])
    is_back = away < np.maximum.accumulate(away) / 2
    if not is_back.any():
        return None
    length = int(is_back.argmax())
    if away[length - 1] - away[length] < slope:  # It has wandered back.
        return None
    while length + 1 < len(away) and away[length] > slope and away[length] - away[length + 1] > usual:
        length += 1
    return slice(start, leap + length)
