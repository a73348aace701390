"""The hours that daylight saving skips or repeats, in local times whose zone is not known.

Wall times are seconds since 1970 as a local clock shows them. A jump counts as a clock change only where the times
show it, and at an hour at which Europe, North America, Australia or New Zealand change their clocks.
"""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from kmhe.arrays import Array
from kmhe.records.settings import TIMING
from kmhe.tables.stamps import DAY

HOUR = 3600.0

# (month, which Sunday with -1 for the last) -> the hours that may be skipped, or repeated
_Rules = dict[tuple[int, int], tuple[int, ...]]
_SKIPPED: _Rules = {(3, -1): (1, 2, 3), (3, 2): (2,), (4, 1): (2,), (9, -1): (2,), (10, 1): (2,)}
_REPEATED: _Rules = {(10, -1): (1, 2, 3), (11, 1): (1,), (4, 1): (2,)}
_FIRST_SUNDAY = 3  # days after 1 January 1970
_LATEST_DATE = 1e10  # seconds; far larger times overflow a datetime


def shows_clock_changes(kind: str, period: float) -> bool:
    """Whether times of this kind, at this period in seconds, can show a clock change."""
    return kind == "local" and period <= TIMING.max_clock_change_period * HOUR


def may_be_skipped(hour_start: float) -> bool:
    return _matches(hour_start, _SKIPPED)


def may_be_repeated(hour_start: float) -> bool:
    return _matches(hour_start, _REPEATED)


def _matches(hour_start: float, rules: _Rules) -> bool:
    start = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=hour_start)
    is_last_week = (start + dt.timedelta(days=7)).month != start.month
    week = -1 if is_last_week else (start.day + 6) // 7
    is_sunday = start.weekday() == 6
    return is_sunday and start.hour in rules.get((start.month, week), ())


def repeated_hours(wall: Array, values: Array) -> set[float]:
    """The starts of the repeated hours that one signal's readings go through twice."""
    hours = wall // HOUR * HOUR
    steps = np.diff(wall)
    in_same_hour = (hours[1:] == hours[:-1]) & (np.abs(hours[1:]) < _LATEST_DATE)
    goes_back = (steps < 0) | ((steps == 0) & (values[1:] != values[:-1]))
    candidates = np.unique(hours[1:][in_same_hour & goes_back])
    return {hour for hour in candidates.tolist() if may_be_repeated(hour)}


def unfold_hours(wall: Array, hours: Sequence[float]) -> Array:
    """One signal's wall times, on a clock that is not put back after these repeated hours."""
    times = wall.copy()
    for start in hours:
        inside = np.flatnonzero((wall >= start) & (wall < start + HOUR))
        latest_so_far = np.maximum.accumulate(wall[inside])
        is_second_pass = wall[inside[1:]] <= latest_so_far[:-1]
        times[inside[1:][is_second_pass]] += HOUR
        times[wall >= start + HOUR] += HOUR
    return times


def fold_hours(times: Array, hours: Sequence[float]) -> Array:
    """Undo `unfold_hours`."""
    for start in hours:
        times = np.where(times >= start + HOUR, times - HOUR, times)
    return times


def mark_second_pass(wall: Array, values: Array) -> Array:
    """Add a millisecond to the times in a repeated hour's second pass, so that they match only each other."""
    times = wall.copy()
    for start in repeated_hours(wall, values):
        inside = (wall >= start) & (wall < start + HOUR)
        is_moved = unfold_hours(wall, [start]) != wall
        times[inside & is_moved] += 1e-3
    return times


def move_past_repeated_hour(wall: Array) -> Array:
    """Move the times in an hour that may be repeated to its end, since either pass may be meant."""
    hours = wall // HOUR * HOUR
    is_sunday = (wall // DAY % 7 == _FIRST_SUNDAY) & (np.abs(wall) < _LATEST_DATE)
    repeated = [hour for hour in np.unique(hours[is_sunday]).tolist() if may_be_repeated(hour)]
    return np.where(np.isin(hours, repeated), hours + HOUR, wall)
