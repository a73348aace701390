"""The Hankel matrix H of a lifted record, and its Gram matrix H·Hᵀ, which is all that the estimator needs of it.

Column k of H is the window of N steps that starts at row k of the record:

    H[:, k] = (y_k, z_k, u_k, v_k,  y_{k+1}, …, v_{k+N−1},  y_{k+N}, z_{k+N})

So T rows give T − N columns, of height N·(n_y + n_z + n_u + n_v) + n_y + n_z. If the lifted plant is linear and
controllable and its inputs are persistently exciting, its windows are exactly the vectors H·α. That is the fundamental
lemma (Willems et al. 2005, "A note on persistency of excitation"), which the paper extends to the lifted plant.

The paper stacks one Hankel matrix for each signal. Here the same rows are in order of time, so that the leading rows
serve a shorter window.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kmhe.arrays import Array, Indices, Mask
from kmhe.errors import KmheError
from kmhe.mhe.settings import SETTINGS

MAX_HORIZON = SETTINGS.max_horizon


class Lifted(NamedTuple):
    """One episode in standardised, lifted coordinates; each signal is (T, n)."""

    y: Array
    z: Array
    u: Array
    v: Array


@dataclass(frozen=True)
class Layout:
    """Where the signals are among the rows of H. The fields are n_y, n_z, n_u and n_v."""

    y: int
    z: int
    u: int
    v: int

    @property
    def stride(self) -> int:
        """The rows of one step."""
        return self.y + self.z + self.u + self.v

    def height(self, length: int) -> int:
        """The rows of a window of `length` steps."""
        return length * self.stride + self.y + self.z

    def rows(self, signal: str, length: int) -> Indices:
        """(samples, n) row numbers of the signal "y", "z", "u" or "v" in a window of `length` steps."""
        first = {"y": 0, "z": self.y, "u": self.y + self.z, "v": self.y + self.z + self.u}[signal]
        samples = length + 1 if signal in "yz" else length
        return first + self.stride * np.arange(samples)[:, None] + np.arange(getattr(self, signal))


class Gram(NamedTuple):
    matrix: Array  # H·Hᵀ, (height, height)
    columns: int  # of H
    layout: Layout
    horizon: int

    def shorten(self, horizon: int) -> "Gram":
        """For a shorter horizon, from the same columns."""
        height = self.layout.height(horizon)
        return Gram(self.matrix[:height, :height], self.columns, self.layout, horizon)


def layout_of(episode: Lifted) -> Layout:
    return Layout(*(signal.shape[1] for signal in episode))


def _windows(episode: Lifted, horizon: int) -> Iterator[tuple[Array, Mask]]:
    """Hᵀ in blocks of shape (some columns, height), each with which of its windows hold no missing value."""
    layout = layout_of(episode)
    columns = SETTINGS.hankel_block_columns
    for start in range(0, len(episode.y) - horizon, columns):
        samples = np.hstack([signal[start : start + columns + horizon] for signal in episode]).ravel()
        windows = sliding_window_view(samples, layout.height(horizon))[:: layout.stride]
        missing_before = np.append(0, np.cumsum(~np.isfinite(samples)))
        firsts = layout.stride * np.arange(len(windows))
        yield windows, missing_before[firsts] == missing_before[firsts + layout.height(horizon)]


def hankel_blocks(episode: Lifted, horizon: int) -> Iterator[Array]:
    """H in blocks of shape (height, some columns), without the windows that hold a missing value."""
    for windows, is_complete in _windows(episode, horizon):
        yield windows[is_complete].T


def gram_of(episodes: Iterable[Lifted], horizon: int) -> Gram:
    """Accumulate G = H·Hᵀ over episodes, in memory that does not depend on their length.

    A window less its first step is the next window less its last. So with s the stride, only the first s rows of G
    are multiplied out. The rest follow from the first window a and the last window b of each unbroken run:

        G[s:, s:] = G[:−s, :−s] + Σ b[s:]·b[s:]ᵀ − Σ a[:−s]·a[:−s]ᵀ
    """
    episodes = list(episodes)
    layout = layout_of(episodes[0])
    check_horizon(horizon, layout)
    height = layout.height(horizon)
    stride = layout.stride
    matrix = np.zeros((height, height))
    columns = 0
    for episode in episodes:
        for windows, is_complete in _windows(episode, horizon):
            complete = windows[is_complete]
            edges = np.diff(is_complete.astype(int), prepend=0, append=0)
            firsts = windows[edges[:-1] > 0, :-stride]
            lasts = windows[edges[1:] < 0, stride:]
            matrix[:stride] += complete[:, :stride].T @ complete
            matrix[stride:, stride:] += lasts.T @ lasts - firsts.T @ firsts
            columns += len(complete)
    for row in range(stride, height):
        matrix[row, row:] += matrix[row - stride, row - stride : -stride]
    matrix = np.triu(matrix) + np.triu(matrix, 1).T
    if columns <= horizon + 1:
        raise KmheError(
            f"The record is too short for a horizon of {horizon}: it has {columns} complete windows of "
            f"{horizon + 1} rows and needs at least {horizon + 2}. Give more rows or a shorter horizon."
        )
    return Gram(matrix, columns, layout, horizon)


def check_horizon(horizon: int, layout: Layout) -> None:
    longest = min(MAX_HORIZON, (SETTINGS.max_hankel_rows - layout.height(0)) // layout.stride)
    if not 1 <= horizon <= longest:
        raise KmheError(f"A horizon of {horizon} is out of range: with these columns it can be 1 to {longest}.")
