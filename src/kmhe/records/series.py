"""Each signal's readings in time order, from the pieces that tables and earlier calls hold of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.resampling import REMEMBERED, Signal
from kmhe.records.timeline import HOUR, repeated_hours, unfolded
from kmhe.tables.names import listed
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import ParsedTimes


class Piece(NamedTuple):
    """One signal's readings in one sheet and batch, in the order of the table."""

    name: str
    batch: str
    written: ParsedTimes
    values: Array
    sheet: Sheet | None = None  # None for those of an earlier call
    rows: np.ndarray | None = None

    def stored(self, which: Any = slice(None)) -> dict[str, Any]:
        times, kind, _, zone = self.written
        plain = {"name": self.name, "batch": self.batch, "kind": kind, "zone": zone}
        return plain | {"times": times[:, which].tolist(), "values": self.values[which].tolist()}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Piece":
        times = np.array(stored["times"], dtype=float)
        faults = tuple("an earlier call's rows" * bool(np.isinf(order).any()) for order in [*times, *times, *times][:3])
        written = ParsedTimes(times, stored["kind"], faults, stored["zone"])
        return cls(stored["name"], stored["batch"], written, np.array(stored["values"], dtype=float))


class BatchSignals:
    """The signals of one batch, on a clock that runs on through the hour that daylight saving repeats."""

    def __init__(self, parts: list[tuple[Piece, Array]], names: Sequence[str], local: bool, notes: list[str]) -> None:
        self._parts = [[_oldest_first(*part) for part in parts if part[0].name == name] for name in names]
        walls = [np.concatenate([[], *(times for _, times in own)]) for own in self._parts]
        values = [np.concatenate([[], *(piece.values for piece, _ in own)]) for own in self._parts]
        self._old = [sum(len(times) for piece, times in own if piece.sheet is None) for own in self._parts]
        # A reading that both an earlier call and this table have counts once, in the table's place.
        copies = [_copies(*signal) for signal in zip(walls, values, self._old, strict=True)]
        fresh = [copy == np.arange(len(copy)) for copy in copies]
        found = (
            repeated_hours(wall[rows], value[rows]) for wall, value, rows in zip(walls, values, fresh, strict=True)
        )
        self._hours = sorted({hour for hours in found for hour in hours}) if local else []
        self.signals: list[Signal] = []
        self._times: list[Array] = []
        for own, wall, value, copy, rows in zip(self._parts, walls, values, copies, fresh, strict=True):
            times = wall.copy()
            times[rows] = unfolded(wall[rows], self._hours)
            self._times.append(times[copy])
            self.signals.append(_one_for_each_time(own, self._times[-1], value, notes))
        self.resumed_at = max(
            (t[:old].max() for t, old in zip(self._times, self._old, strict=True) if old), default=np.nan
        )

    def on_the_wall(self, times: Array) -> Array:
        for start in self._hours:
            times = times - HOUR * (times >= start + HOUR)
        return times

    def count_late(self, done: float) -> int:
        late = 0
        for times, old in zip(self._times, self._old, strict=True):
            new = times[old:]
            late += int(((new <= done) & (new >= times[:old].min(initial=np.inf)) & ~np.isin(new, times[:old])).sum())
        return late

    def last_readings(self, done: float) -> tuple[list[dict[str, Any]], float]:
        """Those that rows after `done` can depend on, and the time of the newest."""
        stored, newest = [], max(signal.times.max(initial=-np.inf) for signal in self.signals)
        for own, times, signal in zip(self._parts, self._times, self.signals, strict=True):
            if not own:
                continue
            since = signal.times[max(int(np.searchsorted(signal.times, done, side="right")) - REMEMBERED - 3, 0)]
            if self._hours and since <= self._hours[-1] + (len(self._hours) + 1) * HOUR:  # both passes, or neither
                since = min(since, self._hours[-1] - HOUR)
            keep = (times >= since) & ~pd.Series(times).duplicated().to_numpy()
            for (piece, _), rows in zip(own, np.split(keep, np.cumsum([len(t) for _, t in own])), strict=False):
                if rows.any():
                    stored.append(piece.stored(rows))
        return stored, newest


def _oldest_first(piece: Piece, times: Array) -> tuple[Piece, Array]:
    if np.mean(np.diff(times, append=times[-1]) < 0) <= 0.5:
        return piece, times
    written = piece.written._replace(values=piece.written.values[:, ::-1])
    rows = None if piece.rows is None else piece.rows[::-1]
    return piece._replace(written=written, values=piece.values[::-1], rows=rows), times[::-1]


def _copies(times: Array, values: Array, old: int) -> np.ndarray:
    """For each reading its own place, or for one of the first `old` the place of a later copy of it."""
    copies = np.arange(len(times))
    later: dict[tuple[float, str], list[int]] = {}
    for at in (old + np.flatnonzero(np.isin(times[old:], times[:old]))).tolist():
        later.setdefault((times[at], repr(values[at])), []).append(at)
    for at in range(old):
        if found := later.get((times[at], repr(values[at]))):
            copies[at] = found.pop(0)
    return copies


def _one_for_each_time(parts: list[tuple[Piece, Array]], times: Array, values: Array, notes: list[str]) -> Signal:
    """Of readings with one time the first good one is kept. Many that differ are refused."""
    if (np.diff(times) > 0).all():
        return Signal(times, values)
    order = np.lexsort((np.isnan(values), times))
    first = order[np.searchsorted(times[order], times[order])]
    differs = (values[order] != values[first]) & ~np.isnan(values[order])
    piece = parts[-1][0]
    if (count := int(differs.sum())) and piece.sheet:
        if count > max(4, 0.2 * len(times)):
            if len(parts) == 1 and piece.rows is not None:
                pairs = piece.rows[first[differs]], piece.rows[order[differs]]
                raise piece.sheet.shared_times(*pairs, f"{count:,} rows of '{piece.name}' share their time")
            sources = listed(list(dict.fromkeys(part.sheet.source for part, _ in parts if part.sheet)))
            raise KmheError(f"{sources}: give different values of '{piece.name}' for {count:,} times. Leave one out.")
        notes.append(
            f"{piece.sheet.source}: {count} reading(s) of '{piece.name}' differ from another at their time. "
            "The first was kept."
        )
    kept = order[order == first]
    return Signal(times[kept], values[kept])
