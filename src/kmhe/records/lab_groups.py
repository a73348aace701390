"""Test whether a column of labels splits a state's results into groups that disagree.

The plant changes too, so the groups are compared by their residuals r, which are the values less a ridge regression on
the readings, and only between neighbours in time, which removes drift. For each group against the largest:

    d = r(group) − r(largest)   for each pair of neighbours,      offset = median d

If the groups agree, d is distributed as the changes of r within a group. With q the chance that such a change exceeds
the offset in its direction, and m the number of independent pairs, this is a sign test about a threshold:

    p = 2 P(Binomial(m, q) ≥ m/2)

An offset may still be the plant's own, where the readings miss something. So the test is *sure* only if the groups take
turns, and neither the readings, the calendar nor the value itself foretell the label.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.records.lab_regression import choose_ridge
from kmhe.records.settings import GROUPS
from kmhe.tables.names import normalize
from kmhe.tables.stamps import DAY

_MAD_TO_STD = 1.4826  # for a normal distribution


class Series(NamedTuple):
    """One state's results, in time order."""

    times: Array
    values: Array
    estimates: Array | None  # None to make them from the features
    features: Array  # (results, p) of the readings; p is 0 where none are at hand
    is_dated: bool


class Group(NamedTuple):
    label: str
    is_member: Mask
    offset: float  # from the largest group, in the state's unit
    is_sure: bool
    is_large: bool
    follows_plant: bool


class Split(NamedTuple):
    """The groups of one column that disagree with its largest."""

    column: str
    largest: str
    groups: list[Group]

    @property
    def is_sure(self) -> bool:
        return any(group.is_sure for group in self.groups)

    @property
    def large_labels(self) -> list[str]:
        return [group.label for group in self.groups if group.is_large]

    @property
    def weight(self) -> float:
        """The sum of squares that the offsets explain."""
        return sum(group.is_member.sum() * group.offset**2 for group in self.groups)


def find_split(series: Series, labels_by_column: dict[str, np.ndarray]) -> Split | None:
    """The column whose groups disagree most, of the sure ones if there are any.

    Concentrations scatter in proportion to their size, so where that leaves doubt, their logarithms are tested too.
    """
    found = _find_splits(series, labels_by_column)
    usual = float(np.median(series.values))
    floor = GROUPS.log_floor * usual
    if not any(split.is_sure for split in found) and series.values.min() > -floor / 2 and usual > 0:
        logs = series._replace(values=np.log(series.values + floor))
        if series.estimates is not None:
            logs = logs._replace(estimates=np.log(np.maximum(series.estimates, 0) + floor))
        for split in _find_splits(logs, labels_by_column):
            groups = [group._replace(offset=(usual + floor) * np.expm1(group.offset)) for group in split.groups]
            found.append(split._replace(groups=groups))
    return max(found, key=lambda split: (split.is_sure, split.weight), default=None)


def _find_splits(series: Series, labels_by_column: dict[str, np.ndarray]) -> list[Split]:
    if series.estimates is None:
        series = series._replace(estimates=_regress(series.values, series.features))
    splits = [_split(series, column, labels) for column, labels in labels_by_column.items()]
    return [split for split in splits if split.groups]


def _regress(values: Array, features: Array) -> Array:
    """The values as the readings explain them. Wild ones are clipped first."""
    if not features.shape[1]:
        return np.zeros(len(values))
    margin = GROUPS.clip * _spread(values)
    clipped = np.clip(values, np.median(values) - margin, np.median(values) + margin)
    centred = clipped - clipped.mean()
    return clipped.mean() + choose_ridge(features, centred).smooth(centred)


def _split(series: Series, column: str, labels: np.ndarray) -> Split:
    spelling_of_result, spellings = pd.factorize(labels)
    codes = pd.factorize(np.array([normalize(label) for label in spellings], dtype=object))[0][spelling_of_result]
    sizes = np.bincount(codes)
    largest = int(sizes.argmax())
    split = Split(column, labels[np.argmax(codes == largest)], [])
    stretches = 1 + np.count_nonzero(np.diff(codes))
    is_calendar = stretches == len(sizes) > GROUPS.max_stretches
    if sizes[largest] < GROUPS.min_reference or is_calendar:
        return split
    for code in np.flatnonzero(np.arange(len(sizes)) != largest):
        is_member = codes == code
        if verdict := _compare(series, is_member, codes == largest, len(sizes)):
            split.groups.append(Group(labels[np.argmax(is_member)], is_member, *verdict))
    return split


def _compare(
    whole: Series, in_group: Mask, in_largest: Mask, label_count: int
) -> tuple[float, bool, bool, bool] | None:
    """The last fields of `Group`, or None if it agrees with the largest."""
    assert whole.estimates is not None
    in_test = in_group | in_largest
    is_member = in_group[in_test]
    times = whole.times[in_test]
    values = whole.values[in_test]
    residuals = values - whole.estimates[in_test]
    interval = float(np.median(np.abs(np.diff(np.unique(times[~is_member]), append=np.inf))))
    direction = np.diff(is_member.astype(int))
    is_pair = (direction != 0) & (np.abs(np.diff(times)) <= GROUPS.max_pair_distance * interval)
    if not is_pair.any():
        return None
    offset = float(np.median((direction * np.diff(residuals))[is_pair]))
    lasting_offset = np.median(residuals[is_member]) - np.median(residuals[~is_member])
    if not offset or lasting_offset / offset < 0.5:  # a jump that fades is an event in the plant
        return None

    from scipy.special import bdtrc, stdtr  # Importing it would slow the start of every estimate.

    changes = np.abs(np.append(np.diff(residuals[is_member]), np.diff(residuals[~is_member])))
    scatter = max(_MAD_TO_STD * float(np.median(changes)), float(changes.mean()) / 2, 1e-9 * abs(offset))
    tail = max(float(stdtr(GROUPS.tail_dof, -abs(offset) / scatter)), float(np.mean(changes >= abs(offset))) / 2)
    turns = (int(is_pair.sum()) + 1) // 2  # the two pairs around one result are not independent
    p_value = 2 * (label_count - 1) * float(bdtrc((turns - 1) // 2, turns, tail))
    sigma = scatter / np.sqrt(2)
    scales = np.array([sigma, _spread(values[~is_member])])
    if p_value > GROUPS.significance or (abs(offset) < scales * GROUPS.small_offset).any():
        return None

    sign = np.sign(offset)
    gap = np.quantile(sign * residuals[is_member], 0.1) - np.quantile(sign * residuals[~is_member], 0.99)
    is_ordered = gap < GROUPS.clear_gap * sigma and _ordered_share(sign * values, is_member) >= GROUPS.ordered_share
    if is_ordered and _cuts_one_population(sign * whole.values, in_group, in_largest):
        return None
    series = Series(times, values, None, whole.features[in_test], whole.is_dated)
    follows_plant = is_ordered or _follows_plant(series, is_member, interval, label_count)
    is_large = bool((abs(offset) >= scales * GROUPS.large_offset).all())
    if follows_plant and not is_large:
        return None
    return offset, is_large and not follows_plant and p_value < GROUPS.sure_significance, is_large, follows_plant


def _spread(values: Array) -> float:
    return _MAD_TO_STD * float(np.median(np.abs(values - np.median(values)))) or float(values.std())


def _ordered_share(values: Array, is_member: Mask) -> float:
    """Of the pairs of a member and another result, the share in which the member is not the lower."""
    others = np.sort(values[~is_member])
    return float(np.searchsorted(others, values[is_member], side="right").mean() / len(others))


def _cuts_one_population(values: Array, in_group: Mask, in_largest: Mask) -> bool:
    """Whether the group is just the values past a threshold: it leaves no gap, and one side ends abruptly."""
    lowest = values[in_group].min()
    if values[in_largest].max() > lowest:
        return False
    edge = np.unique(values[~in_group & (values <= lowest)])[-GROUPS.edge_values :]
    is_abrupt = _starts_abruptly(values[in_group]) or _starts_abruptly(-values[in_largest])
    return bool(lowest - edge[-1] <= 2 * np.ptp(edge)) and is_abrupt


def _starts_abruptly(values: Array) -> bool:
    lowest, lower, median, upper = np.quantile(values, [0, 0.25, 0.5, 0.75])
    return len(values) < GROUPS.min_reference or bool(median - lowest <= GROUPS.abrupt_reach * (upper - lower))


def _follows_plant(series: Series, is_member: Mask, interval: float, label_count: int) -> bool:
    """Whether the label lasts for long stretches, or the readings or a schedule foretell it."""
    starts = np.flatnonzero(np.diff(is_member.astype(int), prepend=0) == 1)
    if min(is_member.sum(), (~is_member).sum()) > GROUPS.max_turn * len(starts):
        return True
    others = np.sort(series.times[~is_member])
    members = series.times[is_member]
    after = np.clip(np.searchsorted(others, members), 1, len(others) - 1)
    distance = np.median(np.minimum(np.abs(members - others[after - 1]), np.abs(others[after] - members)))
    seconds, intervals = GROUPS.same_moment
    is_short = series.is_dated and distance <= min(seconds, intervals * interval)
    if distance == 0 or (is_short and label_count <= GROUPS.max_scheduled_labels):
        return False

    if series.is_dated:
        return _is_foreseen(is_member, series.features) or _is_foreseen(is_member, _calendar(series.times))
    cycles = np.diff(series.times[starts])  # plain numbers do not say how long a day is
    is_regular = len(cycles) > 1 and _spread(cycles) <= GROUPS.regular_turns * np.median(cycles)
    return bool(is_regular) or _is_foreseen(is_member, series.features)


def _calendar(times: Array) -> Array:
    """(results, p): the day of the week, and harmonics of the time of day."""
    angles = 2 * np.pi * np.outer(times % DAY / DAY, np.arange(1, GROUPS.daily_harmonics + 1))
    weekdays = (times // DAY % 7)[:, None] == np.arange(7)
    return np.hstack([np.sin(angles), np.cos(angles), weekdays])


def _is_foreseen(is_member: Mask, features: Array) -> bool:
    """Whether a regression explains much of the label, by its adjusted R²."""
    if not features.shape[1]:
        return False
    centred = is_member - is_member.mean()
    ridge = choose_ridge(features, centred)
    errors = centred - ridge.smooth(centred)
    residual_dof = max(len(centred) - 1 - ridge.shrinkage.sum(), 1)
    return bool(1 - errors @ errors / residual_dof / centred.var(ddof=1) > GROUPS.foreseen_share)
