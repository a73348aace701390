"""Blocked folds. Neighbouring rows are alike, so a model is tested on whole stretches that it has not seen."""

import numpy as np

from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.splitting import require_lab_rows

_FOLDS, _FOLDS_OF_FEW, _FEW_VALUES = 4, 5, 500
_LONG_RECORD = 20_000  # rows
_BLOCKS_OF_LARGE = 12  # of which every fourth is held out


def is_large(data: TrainingData) -> bool:
    """So that one fold tells enough, and each costs much."""
    return sum(data.lengths) > _LONG_RECORD or data.has_many_states


def blocks_of(labelled: np.ndarray, count: int) -> np.ndarray:
    """The block of each row, each block with as many labelled rows as the next."""
    return np.minimum((np.cumsum(labelled) - labelled) * count // max(labelled.sum(), 1), count - 1)


def blocked_folds(data: TrainingData) -> list[Fold]:
    """The latest comes first."""
    require_lab_rows(int(data.labelled.sum()))
    if is_large(data):
        return [Fold(data, blocks_of(data.labelled, _BLOCKS_OF_LARGE) % 4 == 3)]
    count = _FOLDS_OF_FEW if data.labelled.sum() < _FEW_VALUES else _FOLDS
    blocks = blocks_of(data.labelled, count)
    return [Fold(data, blocks == block) for block in reversed(range(count))]
