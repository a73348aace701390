"""Gather signals from sheets with different times into one sheet with a row for each period."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.record import Period
from kmhe.records.resampling import Holding, Signal, common_period, is_scattered, resampled
from kmhe.records.runs import MOST_BATCHES
from kmhe.records.series import BatchSignals, Piece
from kmhe.records.timeline import HOUR, spoken
from kmhe.records.zoning import on_clock_of, settled
from kmhe.tables.names import listed, matching, places, words
from kmhe.tables.options import ReadingOptions
from kmhe.tables.reading import numeric
from kmhe.tables.sheets import PLACE, Sheet
from kmhe.tables.stamps import ParsedTimes, Stamps, as_dates


@dataclass
class Tail:
    """What a later call needs to carry on as if it had all readings so far. It is part of the state file."""

    pieces: list[dict[str, Any]] = field(default_factory=list)  # each signal's last readings
    waiting: list[dict[str, Any]] = field(default_factory=list)  # those of a last line that had no line end
    done: float | None = None  # the time of the last row given out, less that of the last reading in `pieces`
    finished: list[str] = field(default_factory=list)  # earlier batches


class Gathered(NamedTuple):
    sheet: Sheet
    period: Period
    held: tuple[str, ...]  # the signals that were held in many rows
    tail: Tail


def needs_gathering(sheets: Sequence[Sheet], names: Sequence[str], period: Period | None) -> bool:
    """Whether the sheets are anything but tables with a row for each sample."""
    whole = [sheet for sheet in sheets if all(map(sheet.holds, names))]
    if any(sheet.apart for sheet in sheets) or not whole:
        return True
    for sheet in whole:
        if sheet.times is not None:
            length = period.length if period and period.in_seconds == (sheet.times.kind != "number") else None
            times = np.where(np.isinf(sheet.times.values), np.nan, sheet.times.values)
            times = times[np.isnan(times).sum(axis=1).argmin()]
            if is_scattered(times, ~np.isnan(numeric(sheet.frame, names)), length):
                return True
    return False


def gathered(
    sheets: Sequence[Sheet],
    names: Sequence[str],
    inputs: int,
    period: Period | None,
    options: ReadingOptions,
    notes: list[str],
    *,
    tail: Tail | None = None,
    waiting: Sequence[Sheet] = (),
    fitting: bool = False,
) -> Gathered:
    """With a `tail`, only rows that are new and that later readings cannot change."""
    sources = list(dict.fromkeys(sheet.source for sheet in sheets))
    source = " and ".join(sources) if len(sources) <= 3 else f"{sources[0]} and {len(sources) - 1} more"
    new = [piece for sheet in sheets for piece in _pieces(sheet, names, options.batch, notes)]
    unfinished = []
    for sheet in waiting:
        try:
            unfinished += _pieces(sheet, names, options.batch, [])
        except KmheError:  # it is half-written
            continue
    pieces = [*_carried(tail, new, unfinished), *new] if tail else new
    pieces = [piece for piece in pieces if piece.name in names and not (tail and piece.batch in tail.finished)]
    stamps = _stamps(pieces, period, options, source, notes, bool(tail))
    like = stamps[0] if stamps else Stamps(np.empty(0), "local" if period and period.in_seconds else "number")
    batches: dict[str, list[tuple[Piece, Array]]] = {}
    for piece, times in zip(pieces, stamps, strict=True):
        batches.setdefault(piece.batch, []).append((piece, times.values))
    if period is None or period.in_seconds != like.in_seconds:
        largest = max(batches.values(), key=lambda batch: sum(len(times) for _, times in batch), default=[])
        own = [np.unique(np.concatenate([[], *(t for p, t in largest if p.name == name)])) for name in names]
        if not (length := common_period([Signal(times, times) for times in own if len(times)], like.in_seconds)):
            raise KmheError(f"{source}: no signal has two readings, so there is no sampling period. Give more rows.")
        period = Period(length, like.in_seconds)
    holding = Holding(
        np.arange(len(names)) < inputs,
        np.isin(names, matching(options.on_change, names)),
        np.isin(names, options.compressed) | fitting,
    )
    after = Tail(waiting=[piece.stored() for piece in unfinished], finished=list(tail.finished) if tail else [])
    blocks, (skipped, held) = [], np.zeros((2, len(names)), dtype=int)
    for label, parts in batches.items():
        batch = BatchSignals(parts, names, like.kind == "local" and period.length <= 1.01 * HOUR, notes)
        rows = resampled(batch.signals, period.length, holding, source)
        done = batch.resumed_at + tail.done if tail and tail.done is not None else -np.inf
        done = -np.inf if np.isnan(done) else done
        is_last = tail is not None and label == next(reversed(batches))
        given = np.flatnonzero(rows.times[: rows.closed if is_last else None] > done + 1e-3 * period.length)
        blocks.append((label, batch.on_the_wall(rows.times[given]), rows.readings[given]))
        if late := batch.count_late(done):
            notes.append(f"{source}: {late} reading(s) came after their rows had been estimated, and went unused.")
        if len(given):
            skipped, held, done = skipped + rows.skipped, held + rows.held, rows.times[given[-1]]
        if is_last:
            after.pieces, newest = batch.last_readings(done)
            after.done = done - newest if np.isfinite(done) else None
        else:
            after.finished = [*after.finished, label][-MOST_BATCHES:]
    count = sum(len(times) for _, times, _ in blocks)
    if skipped.any():
        notes.append(
            f"{source}: each row of {spoken(period)} takes a signal's latest reading, and passes over "
            f"{skipped.sum():,} of {listed([name for name, lost in zip(names, skipped, strict=True) if lost])}."
        )
    holders = tuple(name for name, rows_held in zip(names, held, strict=True) if rows_held > 0.05 * count)
    if holders:
        notes.append(f"{source}: {listed(holders)} count(s) as stored on change: a value holds until the next.")
    clock = next((sheet.clock[0] for sheet in sheets if len(sheet.clock) == 1), "time")
    batch_name = options.batch if any(label for label in batches) else None
    sheet = _as_sheet(blocks, like, names, clock if clock not in names else "time", batch_name, source)
    return Gathered(sheet, period, holders, after)


def _pieces(sheet: Sheet, names: Sequence[str], batch: str | None, notes: list[str]) -> list[Piece]:
    present = [name for name in names if sheet.holds(name)]
    if sheet.times is None:
        raise KmheError(
            f"{sheet.source}: has no column {listed([name for name in names if name not in present])}, "
            "and no time column by which to join it to other tables. Name that with --time."
        )
    values, timed = numeric(sheet.frame, present), np.asarray(~np.isnan(sheet.times.values).all(axis=0))
    if lost := int((~timed & ~np.isnan(values).all(axis=1)).sum()):
        if lost > len(timed) / 2:
            raise KmheError(f"{sheet.source}: {lost} of {len(timed)} rows have no time. Fill them in.")
        notes.append(f"{sheet.source}: left out {lost} row(s) of {listed(present)} with no time.")
    batches = sheet.batches(batch)
    for name in sheet.describing() if sheet.apart else ():
        if PLACE.fullmatch(words(name)) and not (batch and places(batch, [name])):
            raise KmheError(f"{sheet.source}: '{present[0]}' comes from several places. {sheet.choose_advice(name)}")
    groups = {"": np.arange(len(timed))} if batches is None else pd.Series(timed).groupby(batches, sort=False).indices
    pieces = []
    for label, every in groups.items():
        for at, name in enumerate(present):
            rows = every[timed[every] & (sheet.apart | ~np.isnan(values[every, at]))]
            if len(rows):
                written = sheet.times._replace(values=sheet.times.values[:, rows])
                pieces.append(Piece(name, label, written, values[rows, at], sheet, rows))
    return pieces


def _carried(tail: Tail, new: list[Piece], unfinished: list[Piece]) -> list[Piece]:
    """The readings of earlier calls. One with no line end was whole after all, if the table has gone on without it."""
    carried = [Piece.restored(stored) for stored in tail.pieces]
    for piece in map(Piece.restored, tail.waiting):
        time = piece.written.values[0, 0]
        again = any(other.name == piece.name and time in other.written.values[0] for other in (*new, *unfinished))
        if not again and new and all(other.written.values[0].min() >= time for other in new):
            new.insert(0, piece)
    return carried


def _stamps(
    pieces: list[Piece], period: Period | None, options: ReadingOptions, source: str, notes: list[str], jointly: bool
) -> list[Stamps]:
    sources = [piece.sheet.source if piece.sheet and not jointly else source for piece in pieces]
    stamps = settled([piece.written for piece in pieces], sources)
    if (period and period.in_seconds) or any(times.in_seconds for times in stamps):
        stamps = [as_dates(times) for times in stamps]
    return [
        on_clock_of(stamps[0], times, options.zone, name, notes) for times, name in zip(stamps, sources, strict=True)
    ]


def _as_sheet(
    blocks: list[tuple[str, Array, Array]],
    like: Stamps,
    names: Sequence[str],
    clock: str,
    batch: str | None,
    source: str,
) -> Sheet:
    times = np.concatenate([[], *(times for _, times, _ in blocks)])
    frame = pd.DataFrame(np.vstack([np.empty((0, len(names))), *(rows for *_, rows in blocks)]), columns=list(names))
    if like.in_seconds:
        micros = np.round(times * 1e6).astype(np.int64)
        is_date = like.kind in ("local", "utc")
        cells = pd.Series(micros.astype("datetime64[us]" if is_date else "timedelta64[us]"))
        frame.insert(0, clock, cells.dt.tz_localize("UTC") if like.kind == "utc" else cells)
    else:
        frame.insert(0, clock, times)
    if batch:
        frame.insert(1, batch, np.repeat([label for label, *_ in blocks], [len(times) for _, times, _ in blocks]))
    frame.attrs = {"source": source}
    kind = "span" if like.kind == "clock" else like.kind
    return Sheet(frame, tuple(names), (clock,), ParsedTimes(times[None], kind, zone=like.zone))
