"""Gather signals from sheets with different times into one sheet with a row for each period.

The sheets are cut into pieces (pieces.py), which are joined to one series for each signal and batch (series.py) and
then resampled (resampling.py). For a table that grows, a `Tail` carries the last readings from one call to the next.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.common_period import common_period, is_scattered
from kmhe.records.daylight_saving import shows_clock_changes
from kmhe.records.grid import judge_grid
from kmhe.records.holding import HoldRules
from kmhe.records.periods import format_period
from kmhe.records.pieces import Piece, read_pieces
from kmhe.records.record import Period
from kmhe.records.resampling import resample
from kmhe.records.runs import MAX_BATCHES
from kmhe.records.series import BatchSignals, TimedPiece
from kmhe.records.settings import RESAMPLING
from kmhe.records.stray_readings import SortedOut, sort_out_strays
from kmhe.records.tail import Tail, add_carried_pieces
from kmhe.records.zoning import DATE_KINDS, convert_to_clock, settle_sheet_times
from kmhe.tables.names import match_names, quote_names
from kmhe.tables.numeric import to_floats
from kmhe.tables.options import ReadingOptions
from kmhe.tables.schema import Grid, Schema
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import ParsedTimes, Stamps, as_dates
from kmhe.tables.unreadable import UnreadableCells

_MAX_NAMED_SOURCES = 3
_MAX_STRAY_PIECES = 1000  # that a state file remembers
_SAME_ROW = 1e-3  # periods within which a row's time counts as that of a row that was given out


class Gathered(NamedTuple):
    sheet: Sheet
    is_held: Mask  # (rows, signals) as in Resampled
    period: Period
    held: tuple[str, ...]  # the signals that were held in many rows
    tail: Tail
    grid: Grid | None  # that it was resampled by
    date_order: int | None


class _BatchRows(NamedTuple):
    """The rows that one call gives out for one batch."""

    batch: str
    wall: Array  # (rows,)
    readings: Array  # (rows, signals)
    is_held: Mask  # this and the next two as in Resampled
    skipped: np.ndarray
    held: np.ndarray
    done: float  # the unfolded time of the last row given out by this call or an earlier one; −inf if there is none


def needs_gathering(
    sheets: Sequence[Sheet], names: Sequence[str], period: Period | None, schema: Schema | None = None
) -> bool:
    """Whether the sheets are anything but tables with a row for each sample."""
    complete = [sheet for sheet in sheets if all(map(sheet.holds, names))]
    if any(sheet.apart for sheet in sheets) or not complete:
        return True
    for sheet in complete:
        if sheet.times is None:
            continue
        in_seconds = sheet.times.kind != "number"
        length = period.length if period and period.in_seconds == in_seconds else None
        # The order of day and month is not settled yet, so take the one under which most times are valid.
        times_by_order = np.where(np.isinf(sheet.times.values), np.nan, sheet.times.values)
        times = times_by_order[np.isnan(times_by_order).sum(axis=1).argmin()]
        present = ~np.isnan(to_floats(sheet.frame, names, UnreadableCells("")))
        starts_as_in_fit = schema and schema.grid.is_scattered and present[:1].sum() == 1
        if starts_as_in_fit or is_scattered(times, present, length):
            return True
    return False


def gather_signals(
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
    """One sheet of the signals `names`, of which the first `inputs` are inputs.

    Args:
        period: It is inferred if None, or if its kind is not that of the times.
        tail: Of the call before, if the tables may grow. Then only new rows that cannot change any more are given.
        waiting: Last lines that have no line end yet.
        fitting: Whether the rows are for a new model, which will be used to any long holds in them.
    """
    source = _name_sources(sheets)
    pieces = []
    for sheet in sheets:
        pieces += read_pieces(sheet, names, options.batch, notes)
    unfinished = []
    for sheet in waiting:
        with suppress(KmheError):  # the line may be half-written
            unfinished += read_pieces(sheet, names, options.batch, [])
    if tail:
        pieces = add_carried_pieces(tail, pieces, unfinished)
        pieces = [piece for piece in pieces if piece.name in names and piece.batch not in tail.finished]

    stamps = _on_one_clock(pieces, period, options.zone, source, notes, as_one_table=tail is not None)
    reference = stamps[0] if stamps else Stamps(np.empty(0), "local" if period and period.in_seconds else "number")
    timed_pieces = [_with_times(piece, times.values) for piece, times in zip(pieces, stamps, strict=True)]
    if period is None or period.in_seconds != reference.in_seconds:
        period = _infer_period(_by_batch(timed_pieces), names, reference.in_seconds, source)
    sorted_out = SortedOut(timed_pieces, [], [])
    if not fitting and reference.kind in DATE_KINDS:
        sorted_out = sort_out_strays(timed_pieces, reference, period.length, source, notes, may_grow=tail is not None)
    batches = _by_batch(sorted_out.kept)

    rules = hold_rules(names, inputs, options, fitting)
    grid = usual_grid(options)
    if fitting:
        judged = judge_grid(_signal_times(batches, names), period.length)
        grid = replace(judged, kind=options.grid or judged.kind)
    is_known = fitting or options.schema or options.grid or any(sheet.is_journal for sheet in sheets)
    known_grid = grid if is_known else None
    earlier = tail or Tail()
    next_tail = Tail(
        waiting=[piece.to_stored() for piece in unfinished],
        finished=list(earlier.finished),
        doubtful=[piece.to_stored() for piece in sorted_out.doubtful],
        strays=[*earlier.strays, *(piece.to_stored() for piece in sorted_out.strays)][-_MAX_STRAY_PIECES:],
    )
    blocks = []
    for batch, own_pieces in batches.items():
        signals = BatchSignals(own_pieces, names, shows_clock_changes(reference.kind, period.length), notes)
        may_grow = tail is not None and batch == next(reversed(batches))
        block = _new_rows(batch, signals, period, known_grid, rules, tail, source, notes, may_grow=may_grow)
        blocks.append(block)
        if may_grow:
            next_tail.pieces = [piece.to_stored() for piece in signals.last_readings(block.done)]
            next_tail.done = block.done - signals.newest_time if np.isfinite(block.done) else None
        else:
            next_tail.finished = [*next_tail.finished, batch][-MAX_BATCHES:]

    _note_skipped(blocks, names, period, source, notes)
    held = _often_held(blocks, names)
    if held:
        notes.append(stored_on_change_note(source, held))
    sheet = _build_sheet(blocks, reference, names, _time_column(sheets, names), options.batch, source)
    is_held = np.vstack([np.empty((0, len(names)), bool), *(block.is_held for block in blocks)])
    return Gathered(sheet, is_held, period, held, next_tail, known_grid, reference.order)


def stored_on_change_note(source: str, names: Sequence[str]) -> str:
    return f"{source}: {quote_names(names)} count(s) as stored on change: a value holds until the next."


def _name_sources(sheets: Sequence[Sheet]) -> str:
    sources = list(dict.fromkeys(sheet.source for sheet in sheets))
    if len(sources) > _MAX_NAMED_SOURCES:
        return f"{sources[0]} and {len(sources) - 1} more"
    return " and ".join(sources)


def _on_one_clock(
    pieces: list[Piece], period: Period | None, zone: str | None, source: str, notes: list[str], *, as_one_table: bool
) -> list[Stamps]:
    """Each piece's times, on the clock of the first."""
    sources = [piece.sheet.source if piece.sheet and not as_one_table else source for piece in pieces]
    stamps = settle_sheet_times([piece.written for piece in pieces], sources)
    if (period and period.in_seconds) or any(times.in_seconds for times in stamps):
        stamps = [as_dates(times) for times in stamps]
    return [convert_to_clock(stamps[0], times, zone, name, notes) for times, name in zip(stamps, sources, strict=True)]


def _with_times(piece: Piece, wall: Array) -> TimedPiece:
    """A date that is impossible in the order of day and month has become no time."""
    timed = TimedPiece(piece, wall)
    return timed.select(~np.isnan(wall)) if np.isnan(wall).any() else timed


def _by_batch(pieces: list[TimedPiece]) -> dict[str, list[TimedPiece]]:
    batches: dict[str, list[TimedPiece]] = {}
    for timed in pieces:
        if len(timed.wall):
            batches.setdefault(timed.piece.batch, []).append(timed)
    return batches


def _infer_period(batches: dict[str, list[TimedPiece]], names: Sequence[str], in_seconds: bool, source: str) -> Period:
    """The common period of the signals in the batch with the most readings."""
    signal_times = [times for times in _signal_times(batches, names) if len(times)]
    length = common_period(signal_times, in_seconds)
    if not length:
        raise KmheError(f"{source}: no signal has two readings, so there is no sampling period. Give more rows.")
    return Period(length, in_seconds)


def usual_grid(options: ReadingOptions) -> Grid:
    """That of the model's schema, or the default. --grid goes before both."""
    grid = options.schema.grid if options.schema else Grid()
    return replace(grid, kind=options.grid or grid.kind)


def _signal_times(batches: dict[str, list[TimedPiece]], names: Sequence[str]) -> list[Array]:
    """Each signal's sorted times in the batch with the most readings."""
    largest = max(batches.values(), key=lambda pieces: sum(len(timed.wall) for timed in pieces), default=[])
    parts_by_signal = [[timed.wall for timed in largest if timed.piece.name == name] for name in names]
    return [np.unique(np.concatenate([[], *parts])) for parts in parts_by_signal]


def hold_rules(names: Sequence[str], inputs: int, options: ReadingOptions, fitting: bool = False) -> HoldRules:
    return HoldRules.of(names, inputs, match_names(options.on_change, names), names if fitting else options.compressed)


def _new_rows(
    batch: str,
    signals: BatchSignals,
    period: Period,
    grid: Grid | None,
    rules: HoldRules,
    tail: Tail | None,
    source: str,
    notes: list[str],
    *,
    may_grow: bool,
) -> _BatchRows:
    """The batch's rows that no earlier call gave out. If it may grow, a last row that can still change is kept back."""
    rows = resample(signals.signals, period.length, grid, rules, source)
    done = -np.inf
    if tail and tail.done is not None:
        done = signals.newest_carried_time + tail.done
    if late := signals.count_late(done):
        notes.append(f"{source}: {late} reading(s) came after their rows had been estimated, and went unused.")
    ready = rows.times[: rows.final_rows] if may_grow else rows.times
    new = np.flatnonzero(ready > done + _SAME_ROW * period.length)
    if len(new):
        done = rows.times[new[-1]]
    wall = signals.to_wall(rows.times[new])
    return _BatchRows(batch, wall, rows.readings[new], rows.is_held[new], rows.skipped, rows.held, done)


def _note_skipped(
    blocks: list[_BatchRows], names: Sequence[str], period: Period, source: str, notes: list[str]
) -> None:
    skipped = sum((block.skipped for block in blocks if len(block.wall)), np.zeros(len(names), dtype=int))
    if skipped.any():
        affected = [name for name, count in zip(names, skipped, strict=True) if count]
        notes.append(
            f"{source}: each row of {format_period(period)} takes a signal's latest reading, and passes over "
            f"{skipped.sum():,} of {quote_names(affected)}."
        )


def _often_held(blocks: list[_BatchRows], names: Sequence[str]) -> tuple[str, ...]:
    held = sum((block.held for block in blocks if len(block.wall)), np.zeros(len(names), dtype=int))
    limit = RESAMPLING.noted_held_share * sum(len(block.wall) for block in blocks)
    return tuple(name for name, count in zip(names, held, strict=True) if count > limit)


def _time_column(sheets: Sequence[Sheet], names: Sequence[str]) -> str:
    """A name for the gathered sheet's time column: that of the tables, if it is one column and no signal's name."""
    name = next((sheet.clock[0] for sheet in sheets if len(sheet.clock) == 1), "time")
    return "time" if name in names else name


def _build_sheet(
    blocks: list[_BatchRows],
    reference: Stamps,
    names: Sequence[str],
    time_column: str,
    batch_column: str | None,
    source: str,
) -> Sheet:
    times = np.concatenate([[], *(block.wall for block in blocks)])
    readings = np.vstack([np.empty((0, len(names))), *(block.readings for block in blocks)])
    frame = pd.DataFrame(readings, columns=list(names))
    frame.insert(0, time_column, _time_cells(times, reference.kind))
    batches = [block.batch for block in blocks]
    if batch_column and any(batches):
        frame.insert(1, batch_column, np.repeat(batches, [len(block.wall) for block in blocks]))
    frame.attrs = {"source": source}
    kind = "span" if reference.kind == "clock" else reference.kind  # times of day now run on past midnight
    return Sheet(frame, tuple(names), (time_column,), ParsedTimes(times[None], kind, zone=reference.zone))


def _time_cells(times: Array, kind: str) -> pd.Series:
    if kind == "number":
        return pd.Series(times)
    microseconds = np.round(times * 1e6).astype(np.int64)
    cells = pd.Series(microseconds.astype("datetime64[us]" if kind in DATE_KINDS else "timedelta64[us]"))
    return cells.dt.tz_localize("UTC") if kind == "utc" else cells
