"""`kmhe inspect TABLE`: how a table is understood, before any column has a role."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.evaluation.survey.faults import find_faults
from kmhe.evaluation.survey.oddities import PAST_A_LIMIT, find_oddities, read_signal
from kmhe.evaluation.survey.settings import SETTINGS
from kmhe.evaluation.survey.shape import read_all_signals
from kmhe.evaluation.survey.timing import Timing, describe_times
from kmhe.tables.frames import Table, Tables, open_tables
from kmhe.tables.names import Wanted, labels, quote_names, select
from kmhe.tables.options import ReadingOptions
from kmhe.tables.renaming import Renamer
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import resolve_times
from kmhe.tables.table_reader import TableReader
from kmhe.tables.time_text import holds_times

_HEADINGS = ("column", "values", "missing", "lowest", "highest", "oddities")


class _Signal(NamedTuple):
    name: str
    values: Array
    remarks: list[str]  # short, for the table
    notes: list[str]


def survey(given: Tables, options: ReadingOptions, time: Wanted | None = None) -> str:
    """For each table: its shape and times, a line for each column, and the notes from reading it."""
    return "\n\n".join(_survey_table(table, options, time) for table in open_tables(given, options.missing))


def _survey_table(table: Table, options: ReadingOptions, time: Wanted | None) -> str:
    reader = TableReader(["*"], (), options, time)
    shape, sheets = read_all_signals(reader, Renamer(options.rename).apply(table), options.batch)
    reader.finish()
    if not sheets:
        raise KmheError(f"{table.source}: has no column of numbers.")
    select(options.keep, [name for sheet in sheets for name in sheet.signals], f"--keep: {table.source}")

    surveys = [_survey_sheet(sheet, options) for sheet in sheets]
    first_timing, _ = surveys[0]
    rows: list[Sequence[str]] = [_HEADINGS]
    for timing, signals in surveys:
        differences = [line[0].lower() + line[1:] for line in timing.lines[1:] if line not in first_timing.lines]
        rows += [_signal_row(signal, differences) for signal in signals]

    if len(sheets) == 1:
        if first_timing.is_scattered:
            shape += ", with the readings of one time in several rows"
        opening = f"Rows: {len(sheets[0].frame):,}"
        rows += _other_column_rows(sheets[0])
    else:
        opening = f"For {sheets[0].signals[0]!r}, and for the others unless noted:"
    overview = [table.source, f"Shape: {shape}", opening, *first_timing.lines]
    faults = [note for _, signals in surveys for signal in signals for note in signal.notes]
    notes = [f"Note: {note}" for note in (*reader.notes, *faults)]
    return "\n\n".join("\n".join(lines) for lines in (overview, _align(rows), notes) if lines)


def _survey_sheet(sheet: Sheet, options: ReadingOptions) -> tuple[Timing, list[_Signal]]:
    stamps = resolve_times([sheet.times], sheet.source) if sheet.times else None
    signals = [_Signal(name, *read_signal(sheet, name), []) for name in sheet.signals]
    values = np.column_stack([signal.values for signal in signals])
    timing = describe_times(sheet, stamps, values, options.batch)
    times = stamps.values if stamps else np.arange(len(values), dtype=float)
    sorted_times = times[timing.order]
    sorted_values = values[timing.order]
    for column, signal in enumerate(signals):
        others = np.delete(sorted_values, column, axis=1)[:, : SETTINGS.max_other_columns]
        signal.remarks.extend(find_oddities(sorted_values[:, column], sorted_times, others, timing.is_scattered))
    sorted_stamps = stamps._replace(values=sorted_times) if stamps and np.isfinite(sorted_times).all() else None
    for finding in find_faults(sheet.signals, sorted_values, sorted_stamps, options):
        signal = signals[sheet.signals.index(finding.name)]
        if finding.kind.startswith("clipped") and any(remark.endswith(PAST_A_LIMIT) for remark in signal.remarks):
            continue  # The cells say so themselves.
        signal.remarks.append(finding.kind)
        signal.notes.append(finding.forecast)
    return timing, signals


def _signal_row(signal: _Signal, timing_remarks: Sequence[str]) -> Sequence[str]:
    known = signal.values[~np.isnan(signal.values)]
    n_missing = len(signal.values) - len(known)
    extremes = [f"{known.min():.6g}", f"{known.max():.6g}"] if len(known) else ["", ""]
    remarks = "; ".join([*signal.remarks, *timing_remarks])
    return [signal.name, f"{len(known):,}", f"{n_missing:,}", *extremes, remarks]


def _other_column_rows(sheet: Sheet) -> list[Sequence[str]]:
    """Of the columns that are neither a signal nor the sheet's time."""
    rows: list[Sequence[str]] = []
    for name, cells in sheet.frame.items():
        if name in sheet.signals or name in sheet.clock:
            continue
        texts = [text for text in labels(cells).unique() if text]
        remark = "times" if holds_times(cells) else f"not a signal: {quote_names(texts, SETTINGS.max_labels)}"
        rows.append([str(name), f"{cells.count():,}", f"{cells.isna().sum():,}", "", "", remark])
    return rows


def _align(rows: Sequence[Sequence[str]]) -> list[str]:
    """Each row is a name, some figures and a remark."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), remark]).rstrip()
        for name, *figures, remark in rows
    ]
