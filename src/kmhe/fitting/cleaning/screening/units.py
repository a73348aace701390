"""Changes of unit that show in a column alone: its level, its spread and its steps change by one round factor."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.cleaning.screening import statistics
from kmhe.fitting.cleaning.screening.conversions import Conversion, convert
from kmhe.fitting.cleaning.screening.findings import Finding
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.worksheet import Worksheet

_RATIOS = np.array([10, 100, 1e3, 1e4, 1e5, 1e6, 1e9, 24, 60, 3600, 86_400])  # of prefixes, and of units of time
_FACTORS = np.concatenate([_RATIOS, 1 / _RATIOS])


def find_unit_changes(sheet: Worksheet) -> Iterator[Finding]:
    for column in sheet.to_check(sheet.all):
        nonzero = np.flatnonzero(column.values)
        values = column.values[nonzero]
        if len(values) < 2 * SETTINGS.min_lasting_values:
            continue
        sides = np.split(values, _decade_steps(np.log10(np.abs(values))))
        factors = [_unit_factor(before, after) for before, after in pairwise(sides)]
        if factors and all(factors):  # Otherwise it spans decades by nature.
            positions = nonzero[np.cumsum([len(side) for side in sides[:-1]])]
            conversions = [Conversion(at, factor, 0.0) for at, factor in zip(positions, factors, strict=True)]
            changes = [f"by a factor of {gain:.4g} at {sheet.time(column.rows[at])}" for at, gain, _ in conversions]
            seen = f"jumps {' and '.join(changes)}, like a change of unit"
            yield Finding(column.name, "change of unit", seen, converted=convert(column, conversions))


def _decade_steps(decades: Array) -> list[int]:
    """Where the order of magnitude changes at once and for long."""
    window = SETTINGS.min_lasting_values
    sums = np.cumsum(np.append(0, decades))
    means = (sums[window:] - sums[:-window]) / window
    shifts = np.abs(means[window:] - means[:-window])
    steps: list[int] = []
    while len(steps) <= SETTINGS.max_jumps and shifts.max() > SETTINGS.min_decade_step:
        peak = int(shifts.argmax())
        nearby = decades[peak + window // 2 : peak + window + window // 2]
        direction = np.sign(means[peak + window] - means[peak])
        steps.append(peak + window // 2 + 1 + int(np.argmax(direction * np.diff(nearby))))
        shifts[max(peak - window, 0) : peak + window] = 0
    return sorted(steps) if len(steps) <= SETTINGS.max_jumps else []


def _unit_factor(before: Array, after: Array) -> float:
    """The factor that makes the two sides alike in level, spread and steps; 0 if there is none."""
    if min(len(before), len(after)) < SETTINGS.min_lasting_values:
        return 0.0
    before = before[-SETTINGS.unit_window :]
    after = after[: SETTINGS.unit_window]
    small, large = sorted((np.abs(before), np.abs(after)), key=np.median)
    if np.quantile(small, 0.95) >= np.quantile(large, 0.05):  # The signal has always had both sizes.
        return 0.0
    level, spread, step = _sizes(after) / _sizes(before)
    factor = float(_FACTORS[np.abs(np.log(_FACTORS / level)).argmin()])
    has_level = abs(np.median(after) - factor * np.median(before)) < SETTINGS.level_tolerance * _sizes(after)[1]
    has_shape = np.abs(np.log10(np.array([spread, step]) / factor)).max() < SETTINGS.shape_tolerance
    seam = abs(after[0] - factor * before[-1])
    is_seamless = seam <= max(SETTINGS.min_leap * statistics.usual_step(after), np.ptp(after) / 2)
    return factor if has_level and has_shape and is_seamless else 0.0


def _sizes(values: Array) -> Array:
    spread = statistics.robust_size(values - np.median(values))
    return np.array([np.median(np.abs(values)), spread, statistics.usual_step(values)])
