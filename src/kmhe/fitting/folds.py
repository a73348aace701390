"""Splits of a record in time.

Neighbouring rows are alike, so a model is tested on whole blocks that it has not seen: blocked cross-validation
(Bergmeir and Benítez 2012, Information Sciences 191).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kmhe.errors import KmheError
from kmhe.fitting.data import Fold, TrainingData
from kmhe.fitting.settings import ROUTE
from kmhe.records.record import Episode, cut_episodes, join_episodes


def is_large(data: TrainingData) -> bool:
    """So that one fold tells enough, and each costs much."""
    return sum(data.lengths) > ROUTE.long_record or data.has_many_states


def blocks_of(labelled: np.ndarray, count: int) -> np.ndarray:
    """(T,) the block of each row. Each block has as many labelled rows as the next."""
    labs_before = np.cumsum(labelled) - labelled
    return np.minimum(labs_before * count // max(labelled.sum(), 1), count - 1)


def blocked_folds(data: TrainingData) -> list[Fold]:
    """The latest comes first."""
    lab_rows = int(data.labelled.sum())
    _require_lab_rows(lab_rows)
    if is_large(data):
        return [Fold(data, blocks_of(data.labelled, ROUTE.blocks_of_one_fold) % 4 == 3)]
    count = ROUTE.folds_of_few_labs if lab_rows < ROUTE.few_labs else ROUTE.folds
    blocks = blocks_of(data.labelled, count)
    return [Fold(data, blocks == block) for block in reversed(range(count))]


def holdout_fold(data: TrainingData, validation: Sequence[Episode]) -> Fold:
    """A fold that learns from all of `data`, and is tested on other episodes, in plant units."""
    both = replace(data, episodes=[*data.episodes, *validation])
    return Fold(both, np.arange(sum(both.lengths)) >= sum(data.lengths))


def split(episodes: Sequence[Episode], share: float) -> tuple[list[Episode], list[Episode]]:
    """The earlier episodes, and the later ones that hold `share` of the rows with a lab value."""
    lab_rows = np.flatnonzero(join_episodes(episodes).labelled)
    _require_lab_rows(len(lab_rows))
    later_labs = max(round(share * len(lab_rows)), 1)
    cut = int(lab_rows[-later_labs - 1]) + 1
    return cut_episodes(episodes, cut)


def _require_lab_rows(count: int) -> None:
    if count < ROUTE.fewest_lab_rows:
        raise KmheError(
            f"The record is too short: {count} rows have a state value, and fitting needs at least "
            f"{ROUTE.fewest_lab_rows}. Give a longer record."
        )
