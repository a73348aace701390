"""The rows of one run in time order, and the true time between them."""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.records.daylight_saving import HOUR, may_be_repeated, may_be_skipped, shows_clock_changes
from kmhe.records.settings import TIMING
from kmhe.tables.stamps import Stamps


class Timeline(NamedTuple):
    order: np.ndarray  # the rows that have a time, oldest first
    steps: Array  # for each of those, the time since the one before; inf for the first
    changes: np.ndarray  # whether the clock was changed just before it


def build_timeline(stamps: Stamps, period: float | None) -> Timeline:
    """Sort the rows, and take the jumps of daylight saving out of local times."""
    rows = np.flatnonzero(~np.isnan(stamps.values))
    backward_steps = (np.diff(stamps.values[rows]) < 0).sum()
    if backward_steps > max(1, TIMING.newest_first_share * (len(rows) - 1)):
        rows = rows[::-1]
    wall = stamps.values[rows]
    if not period or not shows_clock_changes(stamps.kind, period):
        order = np.argsort(wall, kind="stable")
        return Timeline(rows[order], np.diff(wall[order], prepend=-np.inf), np.zeros(len(rows), dtype=bool))

    unfolded, is_put_back = _unfold_repeated_hours(wall, period)
    order = np.argsort(unfolded, kind="stable")
    wall = wall[order]
    # Steps come from the wall times, so that they are the same numbers wherever the table was cut.
    added_hours = np.round(np.diff(unfolded[order] - wall, prepend=0))
    steps = np.diff(wall, prepend=-np.inf) + added_hours
    is_put_forward = _follows_skipped_hour(wall, steps, period)
    steps[is_put_forward] -= HOUR
    return Timeline(rows[order], steps, is_put_back[order] | is_put_forward)


def _unfold_repeated_hours(wall: Array, period: float) -> tuple[Array, Mask]:
    """The times on a clock that is never put back, and the rows that begin the second pass of an hour."""
    jitter = TIMING.jitter * period
    unfolded = wall.copy()
    is_put_back = np.zeros(len(wall), dtype=bool)
    is_hour_short = np.abs(np.diff(wall) + HOUR - period) < 2 * jitter
    seen = set()
    for row in np.flatnonzero(is_hour_short) + 1:
        start = (wall[row] + jitter) // HOUR * HOUR
        if wall[row] - start < period and start not in seen and may_be_repeated(start):
            seen.add(start)
            is_put_back[row] = True
            unfolded[row:] += HOUR * (wall[row:] >= start - jitter)
            unfolded[:row] += HOUR * (wall[:row] >= start + HOUR)
    return unfolded, is_put_back


def _follows_skipped_hour(wall: Array, steps: Array, period: float) -> Mask:
    jitter = TIMING.jitter * period
    follows = np.zeros(len(wall), dtype=bool)
    is_hour_long = np.abs(steps - HOUR - period) < 2 * jitter
    for row in np.flatnonzero(is_hour_long):
        start = (wall[row] + jitter) // HOUR * HOUR - HOUR
        follows[row] = wall[row - 1] < start and may_be_skipped(start)
    return follows
