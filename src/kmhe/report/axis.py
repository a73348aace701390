"""Where each row is drawn along the plots of time."""

from datetime import UTC
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.records.timeline import HOUR
from kmhe.tables.stamps import Stamps
from kmhe.tables.zones import to_wall, zone_named


class Axis(NamedTuple):
    positions: Array  # never falling; dates are seconds since 1970 on the clock that the label names
    label: str
    is_dated: bool = False
    counts_rows: bool = False

    @property
    def step(self) -> float:
        """From one row to the next, usually."""
        steps = np.diff(self.positions)
        return float(np.median(steps[steps > 0])) if steps.any() else 1.0

    def spoken(self, row: int) -> str:
        position = float(self.positions[row])
        return (
            str(pd.Timestamp(round(position), unit="s")).removesuffix(":00") if self.is_dated else f"{position:,.10g}"
        )


def axis_of(stamps: Stamps | None, starts: np.ndarray, zone: str | None = None) -> Axis:
    """`zone` is the user's. Runs whose times overlap, as batches that each start at zero, are counted in rows."""
    rows = np.arange(1.0, len(starts) + 1)
    if stamps is None:
        return Axis(rows, "Row", counts_rows=True)
    times, label, is_dated = stamps.values, "Time, in the table's unit", stamps.kind in ("local", "utc")
    if stamps.kind == "utc":
        clock = zone_named(zone or "") or zone_named(stamps.zone) or UTC
        times, label = to_wall(times, clock), f"Time ({clock})"
    elif stamps.kind == "local":
        label = f"Time ({stamps.zone or zone})" if stamps.zone or zone else "Time"
    elif stamps.in_seconds:
        times, label = times / HOUR, "Time, in hours"
    # The hour that comes twice when daylight saving ends is drawn at its end.
    rising = np.maximum.accumulate(times)
    if (np.diff(stamps.values)[starts[1:]] < 0).any() or (rising - times).max() > HOUR * is_dated:
        return Axis(rows, "Row, with the runs end to end", counts_rows=True)
    return Axis(rising, label, is_dated)
