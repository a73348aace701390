"""Find a table's time columns when the user names none. The rules are kmhe's own, and the first that applies decides.

1. Columns of dates, each with its time of day; the best of them, if there are several.
2. Columns named year, month and day.
3. A DatetimeIndex, which needs no column.
4. In a lab's table, dates stored as numbers in a column named after the sampling.
5. A column named like a time, or one of times of day.
6. A column of numbers that behaves like a time.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.tables.names import normalize, words
from kmhe.tables.settings import SETTINGS
from kmhe.tables.stamps import is_day_count, unix_scale
from kmhe.tables.time_candidates import (
    SAMPLING_NAME,
    TIME_WORD,
    Candidates,
    Clock,
    clocks_of_dates,
    find_candidates,
    is_numeric_time_of_day,
)
from kmhe.tables.time_parts import DATE_PARTS, PARTS, TIME_PARTS, part_of
from kmhe.tables.time_ranking import TimeChoice, choose_among


def choose_time(frame: pd.DataFrame, taken: Sequence[str] = (), *, lab: bool = False, ends: bool = False) -> TimeChoice:
    """Choose among the columns that are not `taken`. The clock is empty if none gives the time.

    In a `lab` table, a name such as 'Sampled' goes first. With `ends`, the end of a period goes before its start.
    """
    candidates = find_candidates(frame, taken)
    if candidates.dates:
        clocks = clocks_of_dates(candidates)
        return choose_among(frame, clocks, lab, ends) if len(clocks) > 1 else TimeChoice(clocks[0])
    if clock := _clock_from_parts(candidates):
        return TimeChoice(clock)
    if isinstance(frame.index, pd.DatetimeIndex):
        return TimeChoice(())
    if lab and (choice := _numeric_sampling_time(candidates)):
        return choice
    return TimeChoice(_clock_from_names(candidates) or _clock_from_numbers(frame, candidates))


def detect_time(frame: pd.DataFrame) -> Clock:
    """The time columns of a table whose columns have no roles yet."""
    return choose_time(frame).clock


def find_rising_column(frame: pd.DataFrame, taken: Sequence[str]) -> str | None:
    """A column that rises in every row, and so could tell apart rows that share a time. One named so goes first."""
    rising = [str(name) for name, column in frame.items() if name not in taken and _rises(column)]
    named = [name for name in rising if TIME_WORD.search(words(name)) or part_of(name)]
    return next(iter(named or rising), None)


def _clock_from_parts(candidates: Candidates) -> Clock:
    parts = candidates.parts
    if not all(part in parts for part in DATE_PARTS):
        return ()
    names = [parts[part] for part in PARTS if part in parts]
    if "hour" not in parts:
        names += candidates.times_of_day[:1]
    return tuple(names)


def _numeric_sampling_time(candidates: Candidates) -> TimeChoice | None:
    for name, column in candidates.columns.items():
        if not SAMPLING_NAME.search(words(name)):
            continue
        values = _first_numbers(column)
        if unix_scale(values) or is_day_count(values):
            return TimeChoice((name,), tuple((other,) for other in candidates.named if other != name))
    return None


def _clock_from_names(candidates: Candidates) -> Clock:
    named = candidates.named
    if len(named) == 2 and "dat" in normalize(named[0]):  # a date such as 20240331, and perhaps its time of day
        date, time = named
        if candidates.times_of_day == [time]:
            return date, time
        if is_numeric_time_of_day(time, candidates.columns[time], accept_fractions=False):
            return date, time
    return tuple((candidates.times_of_day or named)[:1])


def _clock_from_numbers(frame: pd.DataFrame, candidates: Candidates) -> Clock:
    columns = candidates.columns
    # A bare "t" or "day" could be a temperature or a weekday, so it has to come first and to rise.
    first = str(frame.columns[0]) if frame.shape[1] else ""
    is_named = first.strip() == "t" or part_of(first) in ("day", *TIME_PARTS)
    if is_named and first in columns and _rises(columns[first]):
        return (first,)
    return next(((name,) for name, column in columns.items() if _counts_time(name, column)), ())


def _counts_time(name: str, column: pd.Series) -> bool:
    """Whether the numbers are Unix times or tick evenly. A residence time or a motor's running hours do neither."""
    values = _first_numbers(column)
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    steps = steps[steps != 0]
    is_named = bool(TIME_WORD.search(words(name)))
    if unix_scale(values):
        return is_named or name.strip() == "t" or _are_even(steps)
    return is_named and _are_even(steps) and len(steps) > SETTINGS.advancing_row_share * (len(values) - 1)


def _are_even(steps: Array) -> bool:
    if len(steps) < 2:
        return False
    median = np.median(steps)
    is_even = np.abs(steps - median) < SETTINGS.even_step_tolerance * np.abs(median)
    return bool(is_even.mean() > SETTINGS.even_step_share)


def _rises(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu" and bool((np.diff(_first_numbers(column)) > 0).all())


def _first_numbers(column: pd.Series) -> Array:
    """Empty unless it is a column of numbers."""
    if column.dtype.kind not in "fiu":
        return np.empty(0)
    return column.iloc[: SETTINGS.type_sample_rows].to_numpy(dtype=float, na_value=np.nan)
