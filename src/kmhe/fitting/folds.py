"""Splits of a record in time.

Neighbouring rows are alike, so a model is tested on whole blocks that it has not seen: blocked cross-validation
(Bergmeir and Benítez 2012, Information Sciences 191). A block between two that a model knows does not test how it
extrapolates. So the later blocks are also tested by folds that learn only from the rows before them: a rolling origin
(Tashman 2000, International Journal of Forecasting 16).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kmhe.arrays import Mask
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
    return [Fold(data, held, rough=_is_rough(data)) for held in held_blocks(data.labelled)]


def forward_folds(data: TrainingData) -> list[Fold]:
    """Those that the regressions get besides the blocked ones."""
    if data.has_many_states:
        return []
    blocks = held_blocks(data.labelled)
    if is_large(data):
        return [Fold(data, blocks[0])]
    return [Fold(data, held, tested, rough=_is_rough(data)) for held, tested in forward_splits(blocks)]


def held_blocks(labelled: Mask) -> list[Mask]:
    """(T,) each: the rows that the folds of a record of usual size hold out, the latest first."""
    count = ROUTE.folds_of_few_labs if labelled.sum() < ROUTE.few_labs else ROUTE.folds
    blocks = blocks_of(labelled, count)
    return [blocks == block for block in reversed(range(count))]


def forward_splits(blocks: Sequence[Mask]) -> list[tuple[Mask, Mask]]:
    """For the later half of the blocks, the latest first: all rows from the block on, and the block.

    The latest block is left out, since its own fold already looks forward.
    """
    later_blocks = blocks[1 : (len(blocks) + 1) // 2]
    return [(np.logical_or.accumulate(block), block) for block in later_blocks]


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


def _is_rough(data: TrainingData) -> bool:
    return bool(data.labelled.sum() >= ROUTE.labs_for_rough_folds)


def _require_lab_rows(count: int) -> None:
    if count < ROUTE.fewest_lab_rows:
        raise KmheError(
            f"The record is too short: {count} rows have a state value, and fitting needs at least "
            f"{ROUTE.fewest_lab_rows}. Give a longer record."
        )
