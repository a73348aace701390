"""Choose among several columns of dates, such as the times of sampling, of reporting and of the export."""

import re
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.names import drop_repeated_columns, words
from kmhe.tables.settings import SETTINGS
from kmhe.tables.stamps import DAY
from kmhe.tables.time_candidates import AFTER_SAMPLING_NAME, SAMPLING_NAME, Clock
from kmhe.tables.time_reading import read_times

_END_NAME = re.compile(r"\b(end|stop|finish|to|until|ende|bis)\b")


class TimeChoice(NamedTuple):
    clock: Clock
    others: tuple[Clock, ...] = ()  # the candidates that were passed over and give other times
    is_clear: bool = True  # whether it outranks them all, so that it can be taken for the sampling time


class _Tier(IntEnum):
    """The lowest is the best."""

    SAMPLING = 0
    ORDINARY = 1
    NEARLY_CONSTANT = 2
    AFTER_SAMPLING = 3


class _Rank(NamedTuple):
    tier: _Tier
    lacks_end: bool  # the end of a period is preferred, and this is not named as one


def choose_among(frame: pd.DataFrame, clocks: list[Clock], lab: bool, prefer_end: bool) -> TimeChoice:
    """Rank the clocks by their names and their first rows. In a tie the earlier one wins."""
    head = drop_repeated_columns(frame.iloc[: SETTINGS.ranking_sample_rows])
    times = {clock: _try_to_read(head, clock) for clock in clocks}
    counts = {clock: len(np.unique(values[np.isfinite(values)])) for clock, values in times.items()}
    usual_count = max(counts.values()) / SETTINGS.near_constant_ratio
    ranks = {clock: _rank(clock, counts[clock] < usual_count, lab, prefer_end) for clock in clocks}
    ranked = sorted(clocks, key=ranks.__getitem__)
    first = ranked[0]
    # A bare date gives way to a clock with the same days and a time of day.
    eligible = [clock for clock in ranked if ranks[clock].tier < _Tier.AFTER_SAMPLING]
    best = next((clock for clock in eligible if _is_date_of(times[first], times[clock])), first)
    others = tuple(clock for clock in ranked if not _agrees_with(times[clock], times[best]))
    is_clear = not others or (ranks[first] < ranks[others[0]] and best in eligible)
    return TimeChoice(best, others, is_clear)


def _rank(clock: Clock, is_nearly_constant: bool, lab: bool, prefer_end: bool) -> _Rank:
    name = words(clock[0])
    if AFTER_SAMPLING_NAME.search(name):
        return _Rank(_Tier.AFTER_SAMPLING, lacks_end=False)
    lacks_end = prefer_end and not _END_NAME.search(name)
    if lab and SAMPLING_NAME.search(name):
        return _Rank(_Tier.SAMPLING, lacks_end)
    return _Rank(_Tier.NEARLY_CONSTANT if is_nearly_constant else _Tier.ORDINARY, lacks_end)


def _try_to_read(frame: pd.DataFrame, clock: Clock) -> Array:
    try:
        times = read_times(frame, clock)
    except KmheError:  # it is raised again if the column is used
        times = None
    return np.full(len(frame), np.nan) if times is None else times.values[0]


def _is_date_of(coarse: Array, fine: Array) -> bool:
    """Whether `fine` has times of day, and `coarse` is the same without them."""
    days = np.floor(fine / DAY) * DAY
    return np.array_equal(coarse, days, equal_nan=True) and not np.array_equal(fine, days, equal_nan=True)


def _agrees_with(times: Array, chosen: Array) -> bool:
    return np.array_equal(times, chosen, equal_nan=True) or _is_date_of(times, chosen)
