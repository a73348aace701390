"""From time stamps to samples: order, clock changes and the sampling period."""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.records.record import Period
from kmhe.tables.stamps import DAY, Stamps

HOUR = 3600.0
# Daylight saving in Europe, North America, Australia and New Zealand, always on a Sunday:
# (month, which Sunday with -1 for the last) -> the hours that may be skipped, or repeated.
_SKIPPED = {(3, -1): (1, 2, 3), (3, 2): (2,), (4, 1): (2,), (9, -1): (2,), (10, 1): (2,)}
_REPEATED = {(10, -1): (1, 2, 3), (11, 1): (1,), (4, 1): (2,)}


class Timeline(NamedTuple):
    order: np.ndarray  # the rows that have a time, oldest first
    steps: Array  # for each of those, the time since the one before; inf for the first
    changes: np.ndarray  # whether the clock was changed just before it


def _is_change(start: float, rules: dict[tuple[int, int], tuple[int, ...]]) -> bool:
    """Whether clocks skip, or repeat, the hour that begins at the local time `start`."""
    moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=start)
    last = (moment + dt.timedelta(days=7)).month != moment.month
    which = -1 if last else (moment.day + 6) // 7
    return moment.weekday() == 6 and moment.hour in rules.get((moment.month, which), ())


def arrange(stamps: Stamps, period: float | None) -> Timeline:
    """Sort the rows, and take the jumps of daylight saving out of local times."""
    rows = np.flatnonzero(~np.isnan(stamps.values))
    if (np.diff(stamps.values[rows]) < 0).sum() > max(1, 0.9 * (len(rows) - 1)):
        rows = rows[::-1]  # newest first
    wall = stamps.values[rows]
    again = np.zeros(len(rows), dtype=bool)
    local = stamps.kind == "local" and period is not None and period <= 1.01 * HOUR
    slack = 0.25 * (period or 0)
    key = wall.copy()
    if local and period:
        seen = set()
        for at in np.flatnonzero(np.abs(np.diff(wall) + HOUR - period) < 2 * slack) + 1:
            start = (wall[at] + slack) // HOUR * HOUR
            if wall[at] - start < period and start not in seen and _is_change(start, _REPEATED):
                seen.add(start)
                again[at] = True
                key[at:] += HOUR * (wall[at:] >= start - slack)
                key[:at] += HOUR * (wall[:at] >= start + HOUR)
    order = np.argsort(key, kind="stable")
    wall, changes = wall[order], again[order]
    # From the stamps themselves, so that a step is the same number wherever the table was cut.
    steps = np.diff(wall, prepend=-np.inf) + np.round(np.diff(key[order] - wall, prepend=0))
    if local and period:
        for at in np.flatnonzero(np.abs(steps - HOUR - period) < 2 * slack):
            start = (wall[at] + slack) // HOUR * HOUR - HOUR
            if wall[at - 1] < start and _is_change(start, _SKIPPED):
                steps[at] -= HOUR
                changes[at] = True
    return Timeline(rows[order], steps, changes)


def repeated_hours(wall: Array, values: Array) -> set[float]:
    """The hours that daylight saving repeats, where one signal's readings show it by going over them again."""
    hours, steps = wall // HOUR * HOUR, np.diff(wall)
    again = (
        (hours[1:] == hours[:-1])
        & (np.abs(hours[1:]) < 1e10)
        & ((steps < 0) | ((steps == 0) & (values[1:] != values[:-1])))
    )
    return {hour for hour in np.unique(hours[1:][again]).tolist() if _is_change(hour, _REPEATED)}


def unfolded(wall: Array, hours: Sequence[float]) -> Array:
    """One signal's times on a clock that is not put back."""
    times = wall.copy()
    for start in hours:
        inside = np.flatnonzero((wall >= start) & (wall < start + HOUR))
        times[inside[1:]] += HOUR * (wall[inside[1:]] <= np.maximum.accumulate(wall[inside])[:-1])
        times += HOUR * (wall >= start + HOUR)
    return times


def passes_apart(wall: Array, values: Array) -> Array:
    """Local times, with those of a repeated hour's second pass a moment later, so that they match only each other."""
    times = wall.copy()
    for start in repeated_hours(wall, values):
        times += 1e-3 * ((wall < start + HOUR) & (unfolded(wall, [start]) != wall) & (wall >= start))
    return times


def past_repeated_hour(wall: Array) -> Array:
    """Local times, with those in an hour that may be repeated put at its end, as either pass may be meant."""
    hours = wall // HOUR * HOUR
    sundays = np.unique(hours[(wall // DAY % 7 == 3) & (np.abs(wall) < 1e10)]).tolist()
    return np.where(np.isin(hours, [hour for hour in sundays if _is_change(hour, _REPEATED)]), hours + HOUR, wall)


def _steps(times: Array | list[Array]) -> Array:
    runs = times if isinstance(times, list) else [times]
    steps = np.concatenate([[], *(np.diff(np.unique(run[~np.isnan(run)])) for run in runs)])
    # Not the echo of a row, a moment later.
    return steps[steps > 0.05 * np.quantile(steps, 0.75, method="lower")] if len(steps) else steps


def sampling_period(times: Array | list[Array], in_seconds: bool) -> float | None:
    """The usual step, or for irregular times a shorter one at which no sample falls on another."""
    usual, steps = usual_step(times, in_seconds), _steps(times)
    if usual is None or np.mean(np.abs(steps / usual - 1) < 0.25) >= 0.8 or not (steps <= 0.55 * usual).any():
        return usual
    least = (
        usual_step([np.array([0, step]) for step in np.sort(steps[steps < 1.1 * steps.min()])[:200]], in_seconds)
        or usual
    )
    if least >= usual / 4 and np.mean(np.abs(steps / least - np.round(steps / least)) < 0.15) >= 0.95:
        return least
    shorter = float(f"{steps.min() / 0.57:.3g}")
    return shorter if usual / 3 <= shorter < usual else usual


def usual_step(times: Array | list[Array], in_seconds: bool) -> float | None:
    """The step within one run or several, unmoved by gaps, repeats and jitter. None with no two distinct times."""
    steps = _steps(times)
    if not len(steps):
        return None
    middle = float(np.quantile(steps, 0.5, method="lower"))
    near = steps[np.abs(steps / middle - 1) < 0.5]
    if np.mean(np.abs(near / middle - 1) < 1e-4) > 0.9:
        near = near[np.abs(near / middle - 1) < 1e-4]
    elif len(wider := steps[(steps > 0.5 * near.mean()) & (steps < 1.55 * near.mean())]):
        near = wider
    mean = float(near.mean())
    for unit in (HOUR, 60, 1) if in_seconds else ():
        if abs(round(mean / unit) * unit / mean - 1) < 0.005:
            return float(round(mean / unit) * unit)
    return float(f"{mean:.10g}")


def spoken(period: Period) -> str:
    """A period for a message, such as '15 min'."""
    if not period.in_seconds:
        return f"{period.length:.6g}"
    size, unit = next((u for u in ((DAY, "d"), (HOUR, "h"), (60, "min")) if period.length >= u[0]), (1, "s"))
    return f"{period.length / size:.4g} {unit}"
