"""A signal's readings as one sheet holds them, and as the state file keeps them between calls."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.replicates import names_places
from kmhe.tables.names import quote_names
from kmhe.tables.numeric import to_floats
from kmhe.tables.settings import SETTINGS as TABLES
from kmhe.tables.sheets import Sheet
from kmhe.tables.stamps import ORDERS, ParsedTimes


class Piece(NamedTuple):
    """One signal's readings in one sheet and batch, in the order of the table."""

    name: str
    batch: str
    written: ParsedTimes  # before the order of day and month is settled
    values: Array
    is_held: Mask  # as in `Sheet`
    sheet: Sheet | None = None  # None for the readings of an earlier call
    rows: np.ndarray | None = None  # in the sheet
    is_carried: bool = False  # whether an earlier call has resampled them

    def select(self, which: Mask | slice) -> Self:
        return self._replace(
            written=self.written._replace(values=self.written.values[:, which]),
            values=self.values[which],
            is_held=self.is_held[which],
            rows=None if self.rows is None else self.rows[which],
        )

    def to_stored(self) -> dict[str, Any]:
        """As JSON. The keys are part of the state file's format."""
        held = {"held": self.is_held.tolist()} if self.is_held.any() else {}
        return {
            "name": self.name,
            "batch": self.batch,
            "kind": self.written.kind,
            "zone": self.written.zone,
            "times": self.written.values.tolist(),
            "values": self.values.tolist(),
            **held,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        times = np.array(stored["times"], dtype=float)
        is_ruled_out = np.broadcast_to(np.isinf(times).any(axis=1), len(ORDERS))
        faults = tuple("an earlier call's rows" if ruled_out else "" for ruled_out in is_ruled_out)
        written = ParsedTimes(times, stored["kind"], faults, stored["zone"])
        values = np.array(stored["values"], dtype=float)
        is_held = np.array(stored.get("held", np.zeros(len(values))), dtype=bool)
        return cls(stored["name"], stored["batch"], written, values, is_held)


def read_pieces(sheet: Sheet, names: Sequence[str], batch_column: str | None, notes: list[str]) -> list[Piece]:
    """A piece for each batch of the sheet and each of the signals `names` that has a reading in it."""
    present = [name for name in names if sheet.holds(name)]
    if sheet.times is None:
        raise KmheError(
            f"{sheet.source}: has no column {quote_names([name for name in names if name not in present])}, "
            "and no time column by which to join it to other tables. Name that with --time."
        )
    values = to_floats(sheet.frame, present)
    has_time = np.asarray(~np.isnan(sheet.times.values).all(axis=0))
    if undated := int((~has_time & ~np.isnan(values).all(axis=1)).sum()):
        if undated >= TABLES.min_misread_cells and undated > len(values) / 2:
            raise KmheError(f"{sheet.source}: {undated} of {len(values)} rows have no time. Fill them in.")
        notes.append(f"{sheet.source}: left out {undated} row(s) of {quote_names(present)} with no time.")
    if sheet.apart:
        for column in sheet.label_columns():
            if names_places(column, batch_column):
                advice = sheet.where_advice(column)
                raise KmheError(f"{sheet.source}: '{present[0]}' comes from several places. {advice}")

    # Where a signal has times of its own, an empty cell is a bad reading. Elsewhere it is no reading.
    is_reading = has_time[:, None] & (sheet.apart | ~np.isnan(values))
    is_held = np.zeros(len(values), bool) if sheet.is_held is None else sheet.is_held
    pieces = []
    for batch, batch_rows in _rows_by_batch(sheet, batch_column).items():
        for index, name in enumerate(present):
            rows = batch_rows[is_reading[batch_rows, index]]
            if len(rows):
                written = sheet.times._replace(values=sheet.times.values[:, rows])
                pieces.append(Piece(name, batch, written, values[rows, index], is_held[rows], sheet, rows))
    return pieces


def _rows_by_batch(sheet: Sheet, batch_column: str | None) -> dict[str, np.ndarray]:
    rows = np.arange(len(sheet.frame))
    batches = sheet.batches(batch_column)
    return {"": rows} if batches is None else pd.Series(rows).groupby(batches, sort=False).indices
