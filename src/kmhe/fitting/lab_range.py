"""Whether the lab has sampled a state's whole range. It has not if samples are taken only when the state is high."""

import numpy as np

from kmhe.fitting.data import LINEAR_KERNEL, TrainingData
from kmhe.fitting.settings import ROUTE


def leaves_lab_range(data: TrainingData, state: int, low: float = np.inf, high: float = -np.inf) -> bool:
    """Whether a linear regression often leaves the range that it has in the lab's rows, and also `low` to `high`.

    Those two are in the data's units.
    """
    is_sampled = ~np.isnan(data.whole.states[:, state])
    by_chance = ROUTE.beyond_by_chance / max(is_sampled.sum(), 1)
    if data.is_composite[state] or 1 - is_sampled.mean() <= ROUTE.beyond_lab_share + by_chance:
        return False
    estimates = data.everything.regression(LINEAR_KERNEL, state)(data.features, np.arange(len(is_sampled)))
    is_below = estimates < min(estimates[is_sampled].min(), low)
    is_above = estimates > max(estimates[is_sampled].max(), high)
    return bool(np.mean(is_below | is_above) > ROUTE.beyond_lab_share + by_chance)
