"""How a plant's tables are read, as `fit` has decided it.

A day's table says less than a year's, and a guess from its later rows would change earlier estimates. So the model
keeps these decisions, and later tables are read by them. An option of the user's goes before each.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from kmhe.tables.lab_schema import LabSchema

DATE_ORDERS = ("day-first", "month-first", "year-first")
GRIDS = ("scans", "clock")  # rows at the end of each scan of the signals, or at multiples of the period


@dataclass(frozen=True)
class Conventions:
    """How one system writes its tables. A lab's often differ from the historian's."""

    dates: str | None = None  # one of DATE_ORDERS, if the record's dates showed it
    quality: Mapping[str, str] = field(default_factory=dict)  # by column, a scheme of quality_codes.py
    decimal_mark: str | None = None  # for cells such as 1,234 that do not show it

    def __post_init__(self) -> None:
        if self.dates not in (None, *DATE_ORDERS) or self.decimal_mark not in (None, ".", ","):
            raise ValueError("its order of dates or its decimal mark is unknown")


@dataclass(frozen=True)
class Grid:
    """How signals with their own times become rows. The default suits a record of one row for each sample."""

    kind: str = "scans"  # one of GRIDS
    comes_apart: bool = False  # whether signals often came without the others, so that a value may hold
    is_scattered: bool = False  # whether a wide table had one reading in each row


@dataclass(frozen=True)
class Angle:
    turn: float  # 360 or 2π
    lowest: float | None  # it is read as lying within one turn above this; None if it goes round the whole circle

    def __post_init__(self) -> None:
        if not (0 < self.turn < math.inf and abs(self.lowest or 0) <= self.turn):
            raise ValueError("an angle has no usable range")


@dataclass(frozen=True)
class Counter:
    restarts_from_zero: bool  # whether its first reading after a reset is the increase of a whole period


@dataclass(frozen=True)
class Schema:
    readings: Conventions = field(default_factory=Conventions)
    lab_tables: Conventions = field(default_factory=Conventions)
    overruled_units: Mapping[str, str] = field(default_factory=dict)  # signal -> what the tables said, against --unit
    grid: Grid = field(default_factory=Grid)
    labs: LabSchema = field(default_factory=LabSchema)
    angles: Mapping[str, Angle] = field(default_factory=dict)  # by signal, as are the next
    counters: Mapping[str, Counter] = field(default_factory=dict)
    error_codes: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    switches: tuple[str, ...] = ()  # the signals that were only ever 0 or 1, so that On and Off are readings of them

    @property
    def for_labs(self) -> Conventions:
        """Where the lab's tables did not show their dates or codes, those of the readings stand in."""
        dates = self.lab_tables.dates or self.readings.dates
        return Conventions(dates, {**self.readings.quality, **self.lab_tables.quality}, self.lab_tables.decimal_mark)
