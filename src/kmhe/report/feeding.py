"""Run a model over stretches of a record's rows, and keep the status as well."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from kmhe.arrays import Array
from kmhe.online.engine import Engine


class Outputs(NamedTuple):
    """For each row of a record. NaN where nothing was estimated."""

    estimates: Array
    std: Array
    status: np.ndarray

    @classmethod
    def blank(cls, rows: int, states: int) -> Self:
        return cls(np.full((rows, states), np.nan), np.full((rows, states), np.nan), np.full(rows, "ok", object))

    def fill(
        self,
        engine_at: Callable[[int], Engine],
        readings: Array,
        inputs: int,
        stretches: Iterable[slice],
        wanted: np.ndarray,
    ) -> None:
        """`engine_at` gives the estimator for the stretch that begins at a row. Only the `wanted` rows are kept."""
        for rows in stretches:
            batch, kept = engine_at(rows.start).run(readings[rows, :inputs], readings[rows, inputs:]), wanted[rows]
            for whole, part in zip(self, (batch.x, batch.std, np.array(batch.status, object)), strict=True):
                whole[rows][kept] = part[kept]


def first_rows(lengths: Iterable[int]) -> np.ndarray:
    """Whether a row begins one of the episodes of these lengths."""
    return np.concatenate([np.arange(length) == 0 for length in lengths])
