"""Each signal's readings in time order, from the pieces that tables and earlier calls hold of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.daylight_saving import HOUR, fold_hours, repeated_hours, unfold_hours
from kmhe.records.holding import HISTORY
from kmhe.records.pieces import Piece
from kmhe.records.readings import Signal
from kmhe.records.settings import RESAMPLING
from kmhe.tables.names import quote_names

_KEPT_READINGS = HISTORY + 1


class TimedPiece(NamedTuple):
    piece: Piece
    wall: Array  # its times, on the clock that all pieces share

    def select(self, which: Mask | slice) -> "TimedPiece":
        return TimedPiece(self.piece.select(which), self.wall[which])


class BatchSignals:
    """The signals of one batch, on a clock that runs on through the hour that daylight saving repeats."""

    def __init__(
        self, pieces: list[TimedPiece], names: Sequence[str], has_clock_changes: bool, notes: list[str]
    ) -> None:
        self._series = [_Series(name, pieces) for name in names]
        hours: set[float] = set()
        if has_clock_changes:
            for series in self._series:
                hours |= series.repeated_hours()
        self._repeated_hours = sorted(hours)
        for series in self._series:
            series.unfold(self._repeated_hours)
        self.signals = [series.to_signal(notes) for series in self._series]

    @property
    def newest_time(self) -> float:
        return max(signal.times.max(initial=-np.inf) for signal in self.signals)

    @property
    def newest_carried_time(self) -> float:
        """That of the readings from an earlier call, or −inf if there are none."""
        return max(series.times[: series.carried].max(initial=-np.inf) for series in self._series)

    def to_wall(self, times: Array) -> Array:
        return fold_hours(times, self._repeated_hours)

    def count_late(self, done: float) -> int:
        """The new readings that belong to rows up to the time `done`, which were given out without them."""
        late = 0
        for series in self._series:
            carried, new = np.split(series.times, [series.carried])
            is_past = (new <= done) & (new >= carried.min(initial=np.inf))
            late += int((is_past & ~np.isin(new, carried)).sum())
        return late

    def last_readings(self, done: float) -> list[Piece]:
        """The readings that rows after the time `done` can depend on."""
        hours = self._repeated_hours
        pieces = []
        for series, signal in zip(self._series, self.signals, strict=True):
            if not len(signal.times):
                continue
            used = int(np.searchsorted(signal.times, done, side="right"))
            since = signal.times[max(used - _KEPT_READINGS, 0)]
            if hours and since <= hours[-1] + (len(hours) + 1) * HOUR:  # keep both passes of the hour, or neither
                since = min(since, hours[-1] - HOUR)
            pieces += series.pieces_since(since)
        return pieces


class _Series:
    """One signal's pieces end to end. Those carried over from an earlier call come first."""

    def __init__(self, name: str, pieces: list[TimedPiece]) -> None:
        own = [_oldest_first(timed) for timed in pieces if timed.piece.name == name]
        self._pieces = [timed.piece for timed in own]
        self._values = np.concatenate([[], *(piece.values for piece in self._pieces)])
        self._is_held = np.concatenate([np.empty(0, bool), *(piece.is_held for piece in self._pieces)])
        self.times = np.concatenate([[], *(timed.wall for timed in own)])
        self.carried = sum(len(piece.values) for piece in self._pieces if piece.is_carried)
        # A reading that both an earlier call and this table have counts once, in the table's place.
        self._originals = _find_originals(self.times, self._values, self.carried)
        self._is_original = self._originals == np.arange(len(self.times))

    def repeated_hours(self) -> set[float]:
        return repeated_hours(self.times[self._is_original], self._values[self._is_original])

    def unfold(self, hours: list[float]) -> None:
        """Turn the wall times into those of a clock that is not put back after these hours."""
        self.times[self._is_original] = unfold_hours(self.times[self._is_original], hours)
        self.times = self.times[self._originals]

    def to_signal(self, notes: list[str]) -> Signal:
        """Of readings that share a time, the first good one is kept."""
        times = self.times
        values = self._values
        if (np.diff(times) > 0).all():
            return Signal(times, values, self._is_held)
        order = np.lexsort((np.isnan(values), times))
        first = order[np.searchsorted(times[order], times[order])]
        differs = (values[order] != values[first]) & ~np.isnan(values[order])
        self._check_conflicts(first[differs], order[differs], notes)
        kept = order[order == first]
        return Signal(times[kept], values[kept], self._is_held[kept])

    def _check_conflicts(self, first: np.ndarray, later: np.ndarray, notes: list[str]) -> None:
        """Note pairs of readings with one time and different values, or refuse them if they are many."""
        count = len(first)
        piece = self._pieces[-1]
        if not count or piece.sheet is None:
            return
        if count <= max(RESAMPLING.max_conflicts, RESAMPLING.max_conflict_share * len(self.times)):
            notes.append(
                f"{piece.sheet.source}: {count} reading(s) of '{piece.name}' differ from another at their time. "
                "The first was kept."
            )
            return
        if len(self._pieces) == 1 and piece.rows is not None:
            problem = f"{count:,} rows of '{piece.name}' share their time"
            raise piece.sheet.shared_times_error(piece.rows[first], piece.rows[later], problem)
        sources = list(dict.fromkeys(other.sheet.source for other in self._pieces if other.sheet))
        raise KmheError(
            f"{quote_names(sources)}: give different values of '{piece.name}' for {count:,} times. Leave one out."
        )

    def pieces_since(self, since: float) -> list[Piece]:
        """The pieces cut down to the readings from that time on, with one for each time."""
        is_kept = (self.times >= since) & ~pd.Series(self.times).duplicated().to_numpy()
        stops = np.cumsum([len(piece.values) for piece in self._pieces])
        masks = np.split(is_kept, stops[:-1])
        return [piece.select(mask) for piece, mask in zip(self._pieces, masks, strict=True) if mask.any()]


def _oldest_first(timed: TimedPiece) -> TimedPiece:
    backward_steps = (np.diff(timed.wall) < 0).sum()
    if backward_steps <= len(timed.wall) / 2:
        return timed
    return timed.select(slice(None, None, -1))


def _find_originals(times: Array, values: Array, carried: int) -> np.ndarray:
    """For each reading its own index, but for one of the first `carried` that of an equal later reading, if any."""

    def key(index: int) -> tuple[float, str]:
        return times[index], repr(values[index])  # as text, NaN equals NaN

    later: dict[tuple[float, str], list[int]] = {}
    repeats_time = np.isin(times[carried:], times[:carried])
    for index in (carried + np.flatnonzero(repeats_time)).tolist():
        later.setdefault(key(index), []).append(index)
    originals = np.arange(len(times))
    for index in range(carried):
        if equal := later.get(key(index)):
            originals[index] = equal.pop(0)
    return originals
