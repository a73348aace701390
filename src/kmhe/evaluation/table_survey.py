"""`kmhe inspect TABLE`: how a table is understood, before any column has a role."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.exclusions import spoken_time
from kmhe.records.held_values import real_values
from kmhe.records.record import Period
from kmhe.records.resampling import is_scattered
from kmhe.records.runs import check_runs, conflicts, moments, reading_digests, rows_by_run, run_numbers
from kmhe.records.sampling import looks_stored_on_change
from kmhe.records.shutdowns import shutdown_rows, stretches
from kmhe.records.timeline import arrange, sampling_period, spoken
from kmhe.tables import long_tables
from kmhe.tables.frames import Table, Tables, open_tables
from kmhe.tables.limits import values_and_sides
from kmhe.tables.names import Wanted, labels, listed, places, words
from kmhe.tables.options import ReadingOptions
from kmhe.tables.shapes import TableReader
from kmhe.tables.sheets import PLACE, Sheet
from kmhe.tables.stamps import Stamps, is_zone_name, settle
from kmhe.tables.time_columns import choose_time, holds_times
from kmhe.tables.zones import spoken_zones

_KINDS = {"number": "plain numbers", "clock": "times of day", "span": "elapsed times", "local": "dates", "utc": "dates"}


def survey(given: Tables, options: ReadingOptions, time: Wanted | None = None) -> str:
    return "\n\n".join(_survey(table, options, time) for table in open_tables(given, options.missing))


def _survey(table: Table, options: ReadingOptions, time: Wanted | None) -> str:
    shapes = TableReader(["*"], (), options, time)
    if tag := shapes.tag_column_given(table.head) or _tag_column(table.head):
        loaded = shapes.long(tag, shapes.chunks(table), {})
        shape, sheets = loaded.shape, list(loaded.sheets)
    else:
        frame = shapes.wide(table, shapes.chunks(table), {}).frame
        assert frame is not None
        names = list(frame.columns)
        clock = shapes.clock_of(frame, ())
        shapes.notes.clear()  # `wide_sheets` says it again, where it holds
        signals = [
            name
            for name, column in frame.items()
            if name not in clock and names.count(name) == 1 and not is_zone_name(name) and not holds_times(column)
            if long_tables.numbers_share(column) > 0.3 or not column.count()
            if not (options.batch and places(options.batch, [name]))
        ]
        sheets = shapes.wide_sheets(frame, signals, ())
        shape = "wide, with a time column for each signal" if len(sheets) > 1 else "wide"
    shapes.finish()
    if not sheets:
        raise KmheError(f"{table.source}: has no column of numbers.")
    usual_timing: list[str] = []
    lines, rows = [table.source], [("column", "values", "missing", "lowest", "highest", "oddities")]
    for sheet in sheets:
        stamps = settle([sheet.times], sheet.source) if sheet.times else None
        columns = {name: _values(sheet, name) for name in sheet.signals}
        values = np.column_stack([own for own, _ in columns.values()])
        timing, order, is_spread = _timing(sheet, stamps, values, options)
        if len(sheets) == 1:
            shape += ", with the readings of one time in several rows" * is_spread
            lines += [f"Rows: {len(sheet.frame):,}", *timing]
        elif sheet is sheets[0]:
            lines += [f"For {sheet.signals[0]!r}, and for the others unless noted:", *(usual_timing := timing)]
        times = stamps.values if stamps else np.arange(len(values), dtype=float)
        for at, (name, (own, odd)) in enumerate(columns.items()):
            odd += _oddities(own[order], times[order], np.delete(values, at, axis=1)[order][:, :20], is_spread)
            odd += [line[0].lower() + line[1:] for line in timing[1:] if usual_timing and line not in usual_timing]
            known = own[~np.isnan(own)]
            extremes = [f"{known.min():.6g}", f"{known.max():.6g}"] if len(known) else ["", ""]
            rows.append(
                (name, f"{len(known):,}", f"{len(own) - len(known):,}", extremes[0], extremes[1], "; ".join(odd))
            )
    if len(sheets) == 1:
        for name, column in sheets[0].frame.items():
            if name not in (*sheets[0].signals, *sheets[0].clock):
                kinds = [kind for kind in labels(column).unique() if kind]
                what = "times" if holds_times(column) else f"not a signal: {listed(kinds, 4)}"
                rows.append((str(name), f"{column.count():,}", f"{column.isna().sum():,}", "", "", what))
    lines.insert(1, f"Shape: {shape}")
    notes = [f"Note: {note}" for note in shapes.notes]
    return "\n\n".join("\n".join(part) for part in (lines, _aligned(rows), notes) if part)


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Each row is a name, some figures and a remark."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), remark]).rstrip()
        for name, *figures, remark in rows
    ]


def _tag_column(head: pd.DataFrame) -> str | None:
    """With no names to look for, a table is long if it has one column of values, and a column that names them."""
    head = head.loc[:, ~head.columns.duplicated()]
    texts = [str(name) for name, cells in head.items() if cells.dtype.kind == "O" and not holds_times(cells)]
    texts = [name for name in texts if not long_tables.numbers_share(head[name]) and head[name].count()]
    named = [str(name) for name in head if long_tables.TAG.fullmatch(words(name))]
    marks = long_tables.quality_columns(head, ())
    unnamed = [name for name in texts if name not in marks and 1 < head[name].nunique() <= len(head) / 2]
    for tag in sorted([*named, *unnamed], key=lambda name: (name not in texts, head[name].nunique() < 2)):
        taken = [tag, *choose_time(head, [tag]).clock]
        values = long_tables.value_columns(head, taken, labels(head[tag]))
        is_named = bool(long_tables.named_values(head))
        if (len(values) == 1 and (tag in texts or is_named) and not PLACE.fullmatch(words(tag))) or (
            is_named and tag in named
        ):
            return tag
    return None


def _values(sheet: Sheet, name: str) -> tuple[Array, list[str]]:
    try:
        values, sides = values_and_sides(sheet.frame, name, alone=sheet.apart)
        unit = long_tables.unit_of(sheet) if sheet.apart else None
    except KmheError as error:
        cells = pd.to_numeric(sheet.frame[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        return cells, [str(error).removeprefix(sheet.source).lstrip(",: ").split(". ")[0]]
    return values, [f"in {unit}"] * bool(unit) + [f"{np.count_nonzero(sides):,} past a limit"] * bool(sides.any())


def _timing(
    sheet: Sheet, stamps: Stamps | None, values: Array, options: ReadingOptions
) -> tuple[list[str], np.ndarray, bool]:
    """Lines on the times, the rows in time order, and whether one time's readings lie in several rows."""
    digests = reading_digests(values)
    runs = run_numbers(stamps, digests, sheet.batches(options.batch))
    if stamps is None or np.isnan(stamps.values).all():
        return ["Time: no column found, so the rows count as evenly sampled"], np.arange(len(values)), False
    zone = f", in {spoken_zones(stamps.zone)}" if stamps.zone else ", with no zone" * (stamps.kind == "local")
    first, last = (spoken_time(end(stamps.values), stamps) for end in (np.nanmin, np.nanmax))
    lines = [f"Time: {listed(sheet.clock)}, {_KINDS[stamps.kind]}{zone}", f"Span: {first} to {last}"]
    own = [stamps.values[rows] for rows in rows_by_run(runs)]
    length = sampling_period(own, stamps.in_seconds)
    order, moment = moments(stamps, runs, length)
    is_spread = is_scattered(stamps.values, ~np.isnan(values), None)
    if length:
        steps = np.concatenate([arrange(stamps._replace(values=times), length).steps[1:] for times in own])
        gaps = steps[steps > 1.5 * length]
        longest = spoken(Period(gaps.max(initial=0), stamps.in_seconds))
        lines.append(f"Period: {spoken(Period(length, stamps.in_seconds))}")
        lines.append(f"Gaps: {len(gaps):,}, the longest {longest}" if len(gaps) else "Gaps: none")
    for count, text in (
        (runs.max() and runs.max() + 1, "Runs"),
        (len(values) - len(order), "Rows with no time"),
        ((np.diff(moment) == 0).sum(), "Rows that repeat a time"),
        (((np.diff(order) < 0) & (np.diff(runs[order]) == 0)).sum(), "Rows out of order"),
    ):
        lines += [f"{text}: {count:,}"] if count else []
    if not is_spread:
        try:
            said = check_runs(sheet, stamps, runs, conflicts(order, moment, digests), options.batch)
        except KmheError as error:
            said = [str(error)]
        lines += [f"Beware: {text.removeprefix(sheet.source + ': ')}" for text in said]
        for start, stop in stretches(shutdown_rows(values[order], np.empty((len(order), 0)), 0))[:5].tolist():
            first, last = (spoken_time(stamps.values[order[row]], stamps) for row in (start, stop - 1))
            lines.append(f"Standing still: {first} to {last}")
    return lines, order, is_spread


def _oddities(values: Array, times: Array, others: Array, is_spread: bool) -> list[str]:
    rows = np.flatnonzero(~np.isnan(values))
    known = values[rows]
    if len(known) < 2:
        return [] if len(known) else ["empty"]
    if known.min() == known.max():
        return ["constant"]
    found = []
    if (gap := np.median(np.diff(rows))) > 1 and not is_spread:
        found.append(f"a value every {gap:.0f} rows")
    if looks_stored_on_change(values):
        found.append("stored on change")
    real, kind = real_values(known, times[rows], others[rows], None)
    if kind != "real":
        found.append("mostly repeats" if kind == "coarse" else f"looks {kind} between {real.sum():,} values")
    low, high = np.quantile(known, [0.1, 0.9])
    least, rest = known.min(), known[known > known.min()]
    if len(known) - len(rest) >= 3 and least < 0 and rest.min() - least > 0.1 * np.ptp(rest) and rest.min() > least / 2:
        found.append(f"{len(known) - len(rest):,} times {least:g}, which may mark a missing value")
    elif high > low and len(far := known[(known < low - 10 * (high - low)) | (known > high + 10 * (high - low))]):
        found.append(f"{len(far):,} far out, such as {far[0]:g}")
    return found
