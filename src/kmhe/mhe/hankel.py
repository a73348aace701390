"""Hankel matrices of a lifted record, and their Gram matrix, which is all that the estimator needs of them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kmhe.arrays import Array, Indices
from kmhe.errors import KmheError

_BLOCK_COLUMNS = 4096
MOST_HORIZON = 200
MOST_WINDOW_ROWS = 8000


class Lifted(NamedTuple):
    """One episode in standardised, lifted coordinates; each block is (T, n)."""

    y: Array
    z: Array
    u: Array
    v: Array


@dataclass(frozen=True)
class Layout:
    """The rows of a Hankel matrix: y_0 z_0 u_0 v_0 y_1 … y_N z_N. A shorter window is then a leading block."""

    y: int
    z: int
    u: int
    v: int

    @property
    def stride(self) -> int:
        return self.y + self.z + self.u + self.v

    def height(self, length: int) -> int:
        return length * self.stride + self.y + self.z

    def rows(self, signal: str, length: int) -> Indices:
        """(samples, n) row numbers of one signal in a window of `length` steps."""
        first = {"y": 0, "z": self.y, "u": self.y + self.z, "v": self.y + self.z + self.u}[signal]
        samples = length + 1 if signal in "yz" else length
        return first + self.stride * np.arange(samples)[:, None] + np.arange(getattr(self, signal))


class Gram(NamedTuple):
    matrix: Array  # H·Hᵀ
    columns: int
    layout: Layout
    horizon: int

    def shortened(self, horizon: int) -> "Gram":
        height = self.layout.height(horizon)
        return Gram(self.matrix[:height, :height], self.columns, self.layout, horizon)


def layout_of(episode: Lifted) -> Layout:
    return Layout(*(block.shape[1] for block in episode))


def hankel_blocks(episode: Lifted, horizon: int) -> Iterator[Array]:
    """The Hankel matrix, a few columns at a time, without the windows that hold a missing value."""
    layout = layout_of(episode)
    for start in range(0, len(episode.y) - horizon, _BLOCK_COLUMNS):
        samples = np.hstack([block[start : start + _BLOCK_COLUMNS + horizon] for block in episode])
        windows = sliding_window_view(samples.ravel(), layout.height(horizon))[:: layout.stride]
        yield windows[np.isfinite(windows).all(axis=1)].T


def gram_of(episodes: Iterable[Lifted], horizon: int) -> Gram:
    """Accumulate H·Hᵀ over episodes, in memory that does not depend on their length."""
    episodes = list(episodes)
    layout = layout_of(episodes[0])
    check_horizon(horizon, layout)
    matrix, columns = np.zeros((layout.height(horizon),) * 2), 0
    for episode in episodes:
        for block in hankel_blocks(episode, horizon):
            matrix += block @ block.T
            columns += block.shape[1]
    if columns <= horizon + 1:
        raise KmheError(
            f"The record is too short for a horizon of {horizon}: it has {columns} complete windows of "
            f"{horizon + 1} rows and needs at least {horizon + 2}. Give more rows or a shorter horizon."
        )
    return Gram(matrix, columns, layout, horizon)


def check_horizon(horizon: int, layout: Layout) -> None:
    longest = min(MOST_HORIZON, (MOST_WINDOW_ROWS - layout.height(0)) // layout.stride)
    if not 1 <= horizon <= longest:
        raise KmheError(f"A horizon of {horizon} is out of range: with these columns it can be 1 to {longest}.")
