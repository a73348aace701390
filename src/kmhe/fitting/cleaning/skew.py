"""Find the states that the record shows to be positive and skewed, as concentrations often are.

Such a state has no negative lab value, comes near to 0 for its size, and has a long upper tail. Its estimates are kept
above 0, and its intervals are lopsided (`online/uncertainty/skew.py`).
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.building import Signals
from kmhe.fitting.cleaning.settings import SETTINGS
from kmhe.online.uncertainty.skew import Skew
from kmhe.tables.names import quote_names


def with_skew(signals: Signals, labels: Array) -> Signals:
    """`labels` is (rows, n_x) in plant units. A state's own lower bound stays, and one below 0 rules skew out."""
    lower, upper = signals.bounds.copy()
    shifts = np.zeros(len(lower))
    usual_levels = np.zeros(len(lower))
    for state, column in enumerate(labels.T):
        values = column[~np.isnan(column)]
        if -np.inf < lower[state] < 0 or upper[state] <= 0 or not _is_positive_and_skewed(values):
            continue
        shifts[state] = SETTINGS.skew_shift * values.mean()
        usual_levels[state] = np.sqrt(np.mean((values + shifts[state]) ** 2))
        if lower[state] == -np.inf:
            lower[state] = min(SETTINGS.floor_share * values[values > 0].min(), upper[state])
    if not shifts.any():
        return signals
    return replace(signals, bounds=np.array([lower, upper]), skew=Skew(shifts, usual_levels))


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
