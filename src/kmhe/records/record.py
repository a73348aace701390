"""A plant's record as arrays: which columns play which role, and stretches of evenly sampled rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from kmhe.arrays import Array
from kmhe.tables.options import ReadingOptions

if TYPE_CHECKING:
    from kmhe.records.origin import Origin
    from kmhe.tables.stamps import Stamps


@dataclass(frozen=True)
class Columns:
    """The names of the tables' columns, by role. The time may be spread over several."""

    inputs: tuple[str, ...]
    sensors: tuple[str, ...]
    states: tuple[str, ...]
    time: tuple[str, ...] = ()

    @property
    def measured(self) -> tuple[str, ...]:
        """The signals that have readings: inputs, then sensors."""
        return (*self.inputs, *self.sensors)


@dataclass(frozen=True)
class Period:
    """The sampling period: in seconds for dates, in the time column's own unit for numbers."""

    length: float
    in_seconds: bool


class Episode(NamedTuple):
    """Evenly sampled rows with no gap. Row k holds y_k, x_k and the input held from k to k+1. NaN is missing."""

    inputs: Array  # u, (rows, n_u)
    sensors: Array  # y, (rows, n_y)
    states: Array  # x, (rows, n_x)

    @property
    def rows(self) -> int:
        return len(self.sensors)

    @property
    def labelled(self) -> np.ndarray:
        """Which rows have a lab value."""
        return np.asarray(~np.isnan(self.states).all(axis=1))

    def cut(self, start: int, stop: int | None = None) -> "Episode":
        return Episode(*(block[start:stop] for block in self))


@dataclass(frozen=True)
class Record:
    """Episodes in chronological order."""

    columns: Columns
    episodes: tuple[Episode, ...]
    period: Period | None = None  # None with no time column
    notes: tuple[str, ...] = ()  # for the user, on what was assumed or left out
    reading: ReadingOptions = field(default_factory=ReadingOptions)
    # For each state, the rows that a value is the mean of, ending at its own. 1, or no entry, is a grab sample.
    composite_rows: tuple[int, ...] = ()
    origin: "Origin | None" = field(default=None, compare=False)

    @property
    def stamps(self) -> "Stamps | None":
        """The times of all rows, if they are known."""
        return self.origin.stamps if self.origin else None


def join_episodes(episodes: Sequence[Episode]) -> Episode:
    """All rows in one block, for statistics that ignore order."""
    return Episode(*(np.concatenate(blocks) for blocks in zip(*episodes, strict=True)))


def split_episodes(whole: Episode, lengths: Sequence[int]) -> list[Episode]:
    """Undo `join_episodes`."""
    return [whole.cut(stop - rows, stop) for stop, rows in zip(accumulate(lengths), lengths, strict=True)]


def cut_episodes(episodes: Sequence[Episode], row: int) -> tuple[list[Episode], list[Episode]]:
    """The rows before that one, counted through all episodes, and the rest."""
    earlier = []
    later = []
    for episode in episodes:
        if row > 0:
            earlier.append(episode.cut(0, row))
        if row < episode.rows:
            later.append(episode.cut(max(row, 0)))
        row -= episode.rows
    return earlier, later


def join_with_gaps(episodes: Sequence[Episode]) -> Episode:
    """All rows in one block, with a row of NaN after each episode, so that no complete window spans two."""
    gap = Episode(*(np.full((1, block.shape[1]), np.nan) for block in episodes[0]))
    parts: list[Episode] = []
    for episode in episodes:
        parts += [episode, gap]
    return join_episodes(parts)


class Scale(NamedTuple):
    """Standardises each column: (value − mean) / std."""

    mean: Array
    std: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        mean = np.nanmean(values, axis=0)
        std = np.nanstd(values, axis=0)
        # A constant column keeps its unit, so that rounding noise is not blown up to a signal.
        return cls(mean, np.where(std > 1e-12 * np.abs(mean), std, 1.0))

    def apply(self, values: Array) -> Array:
        standardised = values - self.mean
        standardised /= self.std  # In place, since the values can be a whole record.
        return standardised

    def undo(self, values: Array) -> Array:
        in_plant_units = values * self.std
        in_plant_units += self.mean
        return in_plant_units


class Scaling(NamedTuple):
    """A scale for each block of an episode."""

    inputs: Scale
    sensors: Scale
    states: Scale

    @classmethod
    def of(cls, episodes: Sequence[Episode]) -> Self:
        return cls(*(Scale.of(block) for block in join_episodes(episodes)))

    def apply(self, episode: Episode) -> Episode:
        return Episode(*(scale.apply(block) for scale, block in zip(self, episode, strict=True)))
