"""Find the few rows that are dated far from all others, as when a logger's clock has slipped.

Taken at its word, such a row would become a stream's newest, and every later one would count as late. It differs from
the first row after a long gap only in what follows: the rows go back to their old times. A row that is dated
years back, as after a reset to 1970, would be sorted to the front and change the estimates before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.records.settings import TIMING
from kmhe.tables.stamps import DAY


@dataclass(frozen=True)
class StraySettings:
    """All were chosen."""

    min_jump_seconds: float = DAY  # ahead of all other rows; a shorter jump counts as a gap
    min_jump_periods: float = 10  # the same, for slow records
    absurd_jump_seconds: float = 366 * DAY  # a row so far back is set aside, and a lone last row so far ahead
    max_periods: int = 10  # with rows; a longer stretch is a part of the record that is out of order


STRAYS = StraySettings()


class Strays(NamedTuple):
    """Limits in time, which are infinite if there are no such rows."""

    before: float = -np.inf  # earlier rows are strays
    after: float = np.inf  # and so are later ones
    doubtful_after: float = np.inf  # later ones, up to `after`, are one sample that the next will confirm or refute

    def is_stray(self, times: Array) -> Mask:
        return (times < self.before) | (times > self.after)

    def is_doubtful(self, times: Array) -> Mask:
        return (times > self.doubtful_after) & (times <= self.after)


def find_strays(series: Sequence[Array], period: float, settled: float, *, may_grow: bool) -> Strays:
    """`series` holds dates in the order of their tables, for each signal or batch. NaN is no time.

    Rows up to the date `settled` have been estimated, or are late. They say nothing of a row ahead.
    """
    series = [_oldest_first(times[~np.isnan(times)]) for times in series]
    ahead = _find_ahead([times[times >= settled] for times in series], period, settled, may_grow)
    return ahead._replace(before=_find_behind([times[times <= ahead.after] for times in series], period, settled))


def _find_behind(series: list[Array], period: float, settled: float) -> float:
    """The time of the oldest row that is no stray, or −inf."""
    all_times = np.sort(np.concatenate([[], *series]))
    jumps = np.flatnonzero(np.diff(all_times) > STRAYS.absurd_jump_seconds)
    if not len(jumps) or not _are_few(all_times[: jumps[0] + 1], period):
        return -np.inf
    oldest = all_times[jumps[0] + 1]
    comes_later = any(_goes_back(-times[::-1], -oldest) for times in series)
    return oldest if comes_later or oldest <= settled else -np.inf


def _are_few(times: Array, period: float) -> bool:
    return len(np.unique(np.round((times - times[0]) / period))) <= STRAYS.max_periods


def _find_ahead(series: list[Array], period: float, settled: float, may_grow: bool) -> Strays:
    all_times = np.sort(np.concatenate([[], *series]))
    min_jump = max(STRAYS.min_jump_seconds, STRAYS.min_jump_periods * period)
    jumps = np.flatnonzero(np.diff(all_times) > min_jump)[::-1]  # the last row before each, newest first
    stop = len(all_times)
    after = np.inf
    for last in jumps[: STRAYS.max_periods].tolist():
        ahead = all_times[last + 1 : stop]
        if not _are_few(ahead, period):
            break
        if not any(_goes_back(times[(times <= ahead[-1]) & (times > settled)], all_times[last]) for times in series):
            is_lone = ahead[-1] - ahead[0] <= TIMING.min_separation * period
            if is_lone and may_grow:
                return Strays(after=after, doubtful_after=all_times[last])
            if not is_lone or ahead[0] - all_times[last] <= STRAYS.absurd_jump_seconds:
                break
        after = all_times[last]
        stop = last + 1
    return Strays(after=after)


def _oldest_first(times: Array) -> Array:
    steps = np.diff(times)
    return times[::-1] if (steps < 0).sum() > max(1, (steps > 0).sum()) else times


def _goes_back(times: Array, before_jump: float) -> bool:
    """Whether rows that are otherwise in order go on, after the last of those ahead, from where they had come to."""
    is_ahead = times > before_jump
    if not is_ahead.any() or is_ahead[-1]:
        return False
    others = times[~is_ahead]
    are_in_order = (np.diff(others) < 0).sum() <= (1 - TIMING.newest_first_share) * len(others)
    return bool(are_in_order and times[-1] >= others.max())
