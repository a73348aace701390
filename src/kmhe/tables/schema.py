"""How a plant's tables are read, as `fit` has decided it.

A day's table says less than a year's, and a guess from its later rows would change earlier estimates. So the model
keeps these decisions, and later tables are read by them. An option of the user's goes before each.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from kmhe.tables.lab_schema import LabSchema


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
    labs: LabSchema = field(default_factory=LabSchema)
    angles: Mapping[str, Angle] = field(default_factory=dict)  # by signal, as are the next
    counters: Mapping[str, Counter] = field(default_factory=dict)
