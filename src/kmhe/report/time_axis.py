"""Where each row is drawn along the plots of time."""

from datetime import UTC
from typing import NamedTuple

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.records.daylight_saving import HOUR
from kmhe.tables.stamps import Stamps
from kmhe.tables.zones import parse_zone, to_wall


class TimeAxis(NamedTuple):
    positions: Array  # (T,) never falling; dates are seconds since 1970 on the clock that the label names
    label: str
    is_dated: bool = False
    counts_rows: bool = False

    @property
    def step(self) -> float:
        """The median distance from one row to the next."""
        steps = np.diff(self.positions)
        return float(np.median(steps[steps > 0])) if steps.any() else 1.0

    def format(self, row: int) -> str:
        position = float(self.positions[row])
        if self.is_dated:
            return str(pd.Timestamp(round(position), unit="s")).removesuffix(":00")
        return f"{position:,.10g}"


def make_time_axis(stamps: Stamps | None, starts: np.ndarray, zone: str | None) -> TimeAxis:
    """`zone` is the user's. Runs whose times overlap, such as batches that each start at zero, are counted in rows."""
    row_numbers = np.arange(1.0, len(starts) + 1)
    if stamps is None:
        return TimeAxis(row_numbers, "Row", counts_rows=True)

    times, label = _displayed_times(stamps, zone)
    is_dated = stamps.kind in ("local", "utc")
    # The hour that comes twice when daylight saving ends is drawn at its end.
    rising_times = np.maximum.accumulate(times)
    allowed_setback = HOUR if is_dated else 0
    steps_between_runs = np.diff(stamps.values)[starts[1:]]
    if (steps_between_runs < 0).any() or (rising_times - times).max() > allowed_setback:
        return TimeAxis(row_numbers, "Row, with the runs end to end", counts_rows=True)
    return TimeAxis(rising_times, label, is_dated)


def _displayed_times(stamps: Stamps, zone: str | None) -> tuple[Array, str]:
    """The times on the clock or in the unit that the reader expects, and the axis's label."""
    if stamps.kind == "utc":
        clock = parse_zone(zone or "") or parse_zone(stamps.zone) or UTC
        return to_wall(stamps.values, clock), f"Time ({clock})"
    if stamps.kind == "local":
        zone = stamps.zone or zone
        return stamps.values, f"Time ({zone})" if zone else "Time"
    if stamps.in_seconds:
        return stamps.values / HOUR, "Time, in hours"
    return stamps.values, "Time, in the table's unit"
