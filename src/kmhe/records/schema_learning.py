"""Decide from a training record's tables how later tables are to be read."""

from collections.abc import Sequence
from dataclasses import replace

from kmhe.errors import KmheError
from kmhe.records.record import Columns
from kmhe.tables.names import positions_of, quote_names
from kmhe.tables.numeric import is_switch, to_floats
from kmhe.tables.options import ReadingOptions
from kmhe.tables.schema import DATE_ORDERS, Conventions, Schema
from kmhe.tables.sheets import Sheet, sheets_with
from kmhe.tables.stamps import concat_times, shown_order
from kmhe.tables.table_reader import TableReader


def learn_conventions(
    options: ReadingOptions, reader: TableReader, sheets: Sequence[Sheet], columns: Columns
) -> ReadingOptions:
    """The options with the units and a schema. Later steps of the fit add the grid and the lab's part to that."""
    signals = (*columns.measured, *columns.states)
    if unknown := [name for name in options.unit if not positions_of(name, signals)]:
        raise KmheError(f"--unit names {quote_names(unknown)}, but the signals are {quote_names(signals)}.")
    of_readings = sheets_with(sheets, columns.measured)
    of_labs = [sheet for sheet in sheets if not sheets_with([sheet], columns.measured)]
    schema = Schema(
        readings=_conventions(of_readings, reader),
        lab_tables=_conventions(of_labs, reader),
        overruled_units=reader.converter.overruled,
        switches=tuple(name for name in columns.measured if _is_switch_in(sheets_with(sheets, [name]), name)),
    )
    # --unit speaks of the tables at hand. If it were remembered, a later change of their unit would go unseen.
    return replace(options, unit={}, units=reader.converter.units, schema=schema)


def _conventions(sheets: Sequence[Sheet], reader: TableReader) -> Conventions:
    sources = {sheet.source for sheet in sheets}
    marks = [sheet.frame.attrs["mark"] for sheet in sheets if sheet.frame.attrs.get("shows_mark")]
    decimal_mark = marks[0] if len(set(marks)) == 1 else None
    return Conventions(_date_order(sheets), reader.quality.schemes_in(sources), decimal_mark)


def _is_switch_in(sheets: Sequence[Sheet], name: str) -> bool:
    return all(is_switch(to_floats(sheet.frame, [name])) for sheet in sheets)


def _date_order(sheets: Sequence[Sheet]) -> str | None:
    """That which all the sheets show together, or else that of the largest which shows one."""
    parsed = [sheet.times for sheet in sheets if sheet.times and len(sheet.times.values) > 1]
    if not parsed:
        return None
    largest_first = sorted(parsed, key=lambda times: -times.values.shape[1])
    orders = (shown_order(times) for times in (concat_times(parsed, ""), *largest_first))
    return next((DATE_ORDERS[order] for order in orders if order is not None), None)
