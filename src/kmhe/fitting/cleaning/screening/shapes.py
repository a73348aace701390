"""Signals whose shape hides what they measure: angles that wrap, counters, and sensors at the end of their range."""

import math
from collections.abc import Iterator

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.cleaning.screening.findings import Finding, option
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.worksheet import Worksheet

_FULL_TURNS = (360.0, 2 * math.pi)


def find_angles_and_counters(sheet: Worksheet) -> Iterator[Finding]:
    for column in sheet.to_check(sheet.measured):
        within_episode = np.diff(sheet.episode[column.rows]) == 0
        steps = np.diff(column.values)[within_episode]
        if wraps := _count_wraps(column.values, steps):
            ends = f"{column.values.min():.4g} and {column.values.max():.4g}"
            seen = f"wraps around between {ends} {wraps:,} times, like an angle"
            advice = (
                f"A fit takes each wrap for a large change. If it is an angle, give {option('--angle', column.name)}."
            )
            yield Finding(column.name, "wraps like an angle", seen, advice, is_misleading=True)
        elif _adds_up(steps, column.values[:-1][within_episode] - column.values.min()):
            resets = np.count_nonzero(steps < 0)
            seen = f"only rises{f', apart from {resets:,} reset(s)' if resets else ''}, like a counter"
            advice = f"If its rate is what matters, give {option('--counter', column.name)}."
            yield Finding(column.name, "rises like a counter", seen, advice, is_misleading=True)


def _count_wraps(values: Array, steps: Array) -> int:
    """The steps from one end of a full turn to the other, if they are the short way round; otherwise 0."""
    span = np.ptp(values)
    for turn in _FULL_TURNS:
        slack = SETTINGS.turn_overshoot * turn
        is_within = any(low - slack <= values.min() and values.max() <= low + turn + slack for low in (0, -turn / 2))
        if not is_within or span < SETTINGS.min_turn_share * turn or len(np.unique(values)) < SETTINGS.min_levels:
            continue
        wraps = np.count_nonzero(np.abs(steps) > 3 / 4 * turn)
        half_turns = np.count_nonzero(np.abs(np.abs(steps) - turn / 2) < turn / 8)
        if wraps >= SETTINGS.min_wraps and wraps > 2 * half_turns:
            return int(wraps)
    return 0


def _adds_up(steps: Array, heights: Array) -> bool:
    """Whether it rises by small steps and falls only by large ones. `heights` are over its lowest, before a step."""
    rises = steps[steps > 0]
    falls = steps < 0
    if len(rises) < max(SETTINGS.min_rises, SETTINGS.rises_per_reset * falls.sum()):
        return False
    is_reset = -steps[falls] > heights[falls] / 2
    return bool(is_reset.sum() >= SETTINGS.min_reset_share * falls.sum())


def find_clipping(sheet: Worksheet) -> Iterator[Finding]:
    """A pile of readings at a sensor's highest or lowest value. Zero is where many quantities truly end."""
    for column in sheet.to_check(sheet.sensors):
        levels, counts = np.unique(column.values, return_counts=True)
        if len(levels) < 2 * SETTINGS.min_levels:
            continue
        for end, order in (("highest", slice(None, None, -1)), ("lowest", slice(None))):
            limit, next_level = levels[order][:2]
            count, *nearby = counts[order][: SETTINGS.min_levels]
            is_pile = count >= SETTINGS.pile_factor * max(nearby)
            is_common = count >= max(SETTINGS.min_values, SETTINGS.min_clipped_share * len(column.rows))
            is_reached_gradually = abs(limit - next_level) < SETTINGS.min_code_gap * np.ptp(levels)
            if limit != 0 and is_pile and is_common and is_reached_gradually:
                rows = column.rows[column.values == limit]
                seen = (
                    f"stays at its {end} value, {limit:g}, in {count:,} rows ({count / len(column.rows):.0%}) "
                    f"{sheet.when(rows)}, as if clipped or stuck"
                )
                advice = (
                    "If the sensor is saturated there, estimates are poorer in such rows, and only a wider range "
                    f"helps. If the limit is real, give {option('--keep', column.name)}."
                )
                yield Finding(column.name, f"clipped at {limit:g}", seen, advice)
