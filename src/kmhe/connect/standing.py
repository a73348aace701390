"""The values of tags that report only changes.

While such a tag is silent its value stands, and each row gets a `held` reading of it in the journal. So a replay needs
no knowledge of when the link was up. What the journal cannot say is kept here as an *override*: that the value is not
known since the link broke, or that it changed by a reading which came too late for its own row.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from kmhe.records.resampling import Resampled


class Override(NamedTuple):
    after: float  # the stream time from which the tag has this value
    value: float  # NaN if it is not known
    until: float = math.inf  # the time of its next reading in the journal


class Confirmation(NamedTuple):
    signal: int
    time: float
    value: float


class Standing:
    """
    Attributes:
        names: The tags that report only changes.
        is_changed: Whether an override has been set since this was last cleared.
    """

    def __init__(self, names: Collection[str]) -> None:
        self.names = frozenset(names)
        self.overrides: dict[str, Override] = {}
        self.is_changed = False

    def override(self, name: str, after: float, value: float) -> None:
        if name in self.names:
            self.overrides[name] = Override(after, value)
            self.is_changed = True

    def is_unknown(self, name: str) -> bool:
        """Whether nothing has been heard of the tag since its value was forgotten."""
        override = self.overrides.get(name)
        return override is not None and math.isnan(override.value) and override.until == math.inf

    def forget(self, after: float) -> None:
        """From that time on, changes may have been missed."""
        for name in self.names:
            if not self.is_unknown(name):
                self.override(name, after, math.nan)

    def note_reading(self, name: str, time: float) -> None:
        """The journal has got a reading, which ends an override."""
        if override := self.overrides.get(name):
            if time <= override.after:
                del self.overrides[name]
            else:
                self.overrides[name] = override._replace(until=min(override.until, time))

    def confirm(self, rows: Resampled, tags: Sequence[str]) -> list[Confirmation]:
        """The readings that the rows lack. `rows` were made as if these tags' values held for ever.

        An override changes the rows after its own, so it comes first, and the caller then asks again.
        """
        lacks_reading = ~rows.is_new & np.array([name in self.names for name in tags])
        if overridden := self._apply_overrides(rows, tags, lacks_reading):
            return overridden
        cells = zip(*np.nonzero(lacks_reading & ~np.isnan(rows.readings)), strict=True)
        return [Confirmation(int(signal), rows.times[row], rows.readings[row, signal]) for row, signal in cells]

    def _apply_overrides(self, rows: Resampled, tags: Sequence[str], lacks_reading: np.ndarray) -> list[Confirmation]:
        confirmations = []
        for signal, name in enumerate(tags):
            override = self.overrides.get(name)
            if override is None:
                continue
            applies = lacks_reading[:, signal] & (rows.times >= override.after) & (rows.times < override.until)
            if applies.any() or (rows.times >= override.until).any():
                del self.overrides[name]
            for row in np.flatnonzero(applies)[:1]:
                if not np.array_equal(rows.readings[row, signal], override.value, equal_nan=True):
                    confirmations.append(Confirmation(signal, rows.times[row], override.value))
        return confirmations
