"""Find the states that the record shows to be positive and skewed, as concentrations often are.

Such a state has no negative lab value, comes near to 0 for its size, and has a long upper tail. Its estimates are kept
above 0, one regression is of its logarithm, and its intervals are lopsided (`online/uncertainty/skew.py`).
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.building import Signals
from kmhe.fitting.data import TrainingData
from kmhe.online.uncertainty.skew import Skew
from kmhe.records.record import join_episodes
from kmhe.tables.names import quote_names


@dataclass(frozen=True)
class SkewSettings:
    """Every value was chosen; none is derived."""

    least_skewness: float = 0.5  # of the lab values,
    skewness_errors: float = 2.0  # which must also exceed so many of its standard errors
    low_quantile: float = 0.02  # the lab value at this quantile
    near_zero: float = 0.5  # is at most this share of their mean
    floor_share: float = 0.5  # of the smallest positive lab value, which is the lowest estimate
    shift: float = 0.5  # c, as a share of the mean; on the validation rows, 0.3 and 1 did about as well


SETTINGS = SkewSettings()


def with_skew(data: TrainingData) -> TrainingData:
    """A state's own lower bound stays, and one below 0 rules skew out."""
    lower, upper = data.signals.bounds.copy()
    shifts = np.zeros(len(lower))
    usual_levels = np.zeros(len(lower))
    for state, column in enumerate(join_episodes(data.episodes).states.T):
        values = column[~np.isnan(column)]
        may_be_positive = not -np.inf < lower[state] < 0 and upper[state] > 0
        if not (may_be_positive and _is_positive_and_skewed(values)) or _is_negative_unseen(data, state):
            continue
        shifts[state] = SETTINGS.shift * values.mean()
        usual_levels[state] = np.sqrt(np.mean((values + shifts[state]) ** 2))
        if lower[state] == -np.inf:
            lower[state] = min(SETTINGS.floor_share * values[values > 0].min(), upper[state])
    if not shifts.any():
        return data
    return replace(
        data, signals=replace(data.signals, bounds=np.array([lower, upper]), skew=Skew(shifts, usual_levels))
    )


def skew_notes(signals: Signals) -> list[str]:
    names = list(compress(signals.columns.states, signals.skew.shifts))
    if not names:
        return []
    return [
        f"The lab values of {quote_names(names, 4)} are positive and skewed, so the estimates stay positive and their "
        "intervals are lopsided. If negative values can occur, give a negative lower bound."
    ]


def _is_positive_and_skewed(values: Array) -> bool:
    if len(values) < 3 or values.min() < 0 or np.ptp(values) == 0:
        return False
    skewness = np.mean(((values - values.mean()) / values.std()) ** 3)
    by_chance = SETTINGS.skewness_errors * np.sqrt(6 / len(values))  # √(6/n) is its standard error for normal values
    comes_near_zero = np.quantile(values, SETTINGS.low_quantile) <= SETTINGS.near_zero * values.mean()
    return bool(comes_near_zero and skewness > max(SETTINGS.least_skewness, by_chance))


def _is_negative_unseen(data: TrainingData, state: int) -> bool:
    """A quantity with a sign looks positive and skewed if it is only sampled when it is high."""
    scale = data.signals.scaling.states
    return data.leaves_lab_range(state, low=-scale.mean[state] / scale.std[state], high=np.inf)
