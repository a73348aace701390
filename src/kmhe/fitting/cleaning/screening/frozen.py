"""Stretches in which a lively sensor repeats one value."""

from collections.abc import Iterator

import numpy as np

from kmhe.arrays import Array, Indices
from kmhe.fitting.cleaning.screening.findings import Finding
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.statistics import detachment, usual_step
from kmhe.fitting.cleaning.screening.worksheet import Worksheet


def find_frozen(sheet: Worksheet) -> Iterator[Finding]:
    reading = sheet.record.reading
    for column in sheet.to_check(sheet.sensors):
        if column.name in (*reading.on_change, *reading.compressed):
            continue
        stretches = [part for part in _frozen_stretches(column.values) if not _is_a_rest(sheet, column.rows[part])]
        if not stretches:
            continue
        longest = max(stretches, key=lambda stretch: stretch.stop - stretch.start)
        seen = f"is frozen at {column.values[longest.start]:g} {sheet.when(column.rows[longest])}"
        if len(stretches) > 1:
            seen += f", and in {len(stretches) - 1:,} more stretch(es)"
        yield Finding(column.name, "frozen", seen, left_out=np.concatenate([column.rows[part] for part in stretches]))


def _is_a_rest(sheet: Worksheet, rows: Indices) -> bool:
    """Whether another reading, such as a flow or a current, goes to zero for just these rows."""
    readings = sheet.values[:, : sheet.states.start]
    before = readings[max(rows[0] - SETTINGS.context_values, 0) : rows[0]]
    is_off = np.mean(readings[rows] == 0, axis=0) > SETTINGS.min_off_share
    return bool((is_off & (np.abs(before) > 0).any(axis=0)).any())


def _frozen_stretches(values: Array) -> list[slice]:
    """The runs of one value that stop a sensor dead. A signal that rests, saturates, settles or is coarse has none."""
    edges = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)
    lengths = np.diff(edges)
    levels = values[edges[:-1]]
    if len(levels) < 2 * SETTINGS.min_values:
        return []
    least = max(SETTINGS.min_frozen_rows, SETTINGS.frozen_factor * np.quantile(lengths, 0.9))
    is_long = lengths >= detachment(lengths.astype(float), least - 1)
    long_levels, repeats = np.unique(levels[is_long], return_counts=True)
    resting_levels = [0.0, levels.min(), levels.max(), *long_levels[repeats >= SETTINGS.min_rests]]
    least_step = SETTINGS.min_lively_step * usual_step(values)
    stretches = []
    for run in np.flatnonzero(is_long & ~np.isin(levels, resting_levels)):
        context = SETTINGS.context_values
        before = slice(max(run - context, 0), run) if run >= context else slice(run + 1, run + 1 + context)
        step = np.median(np.abs(np.diff(levels[before])))
        if step >= least_step and lengths[run] >= SETTINGS.frozen_factor * np.quantile(lengths[before], 0.9):
            stretches.append(slice(edges[run], edges[run + 1]))
    return stretches
