"""The values of tags that report only changes.

While such a tag is silent its value stands, and each row gets a `held` reading of it in the journal. So a replay needs
no knowledge of when the link was up. What the journal cannot say is kept here as an *override*: that the value is not
known since the link broke, or that it changed by a reading which came too late for its own row.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from kmhe.arrays import Mask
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
        if not (math.isnan(value) and self.is_unknown(name)):
            self.overrides[name] = Override(after, value)
            self.is_changed = True

    def is_unknown(self, name: str) -> bool:
        """Whether nothing has been heard of the tag since its value was forgotten."""
        override = self.overrides.get(name)
        return override is not None and math.isnan(override.value) and override.until == math.inf

    def forget(self, after: float) -> None:
        """From that time on, changes may have been missed."""
        for name in self.names:
            earlier = self.overrides.get(name)
            self.override(name, earlier.after if earlier and math.isnan(earlier.value) else after, math.nan)

    def note_reading(self, name: str, time: float) -> None:
        """The journal has got a reading, which ends an override."""
        if override := self.overrides.get(name):
            if time <= override.after:
                del self.overrides[name]
            else:
                self.overrides[name] = override._replace(until=min(override.until, time))

    def confirm(self, rows: Resampled, tags: Sequence[str], exist_anyway: Mask) -> list[Confirmation]:
        """The readings that the rows lack. `rows` were made as if these tags' values held for ever.

        An override changes the rows after its own, so it comes first, and the caller then asks again.

        Args:
            exist_anyway: For each row, whether a replay would have it with no confirmation.
        """
        is_silent = ~rows.is_new & np.array([name in self.names for name in tags])
        is_unknown = np.zeros(is_silent.shape, bool)
        changes = []
        for signal, name in enumerate(tags):
            if override := self.overrides.get(name):
                applies = is_silent[:, signal] & (rows.times >= override.after) & (rows.times < override.until)
                if math.isnan(override.value):
                    is_unknown[:, signal] = applies
                elif applies.any():
                    changes.append(Confirmation(signal, rows.times[applies.argmax()], override.value))
                    del self.overrides[name]
        if changes:
            return changes

        is_held = is_silent & ~np.isnan(rows.readings)
        is_confirmed = is_held & ~is_unknown
        # A bad reading ends a hold. It must not make a row of its own in a gap.
        must_end = is_held & is_unknown & (exist_anyway | is_confirmed.any(axis=1))[:, None]
        if must_end.any():
            signals = np.flatnonzero(must_end.any(axis=0)).tolist()
            return [Confirmation(signal, rows.times[must_end[:, signal].argmax()], math.nan) for signal in signals]
        cells = zip(*np.nonzero(is_confirmed), strict=True)
        return [Confirmation(int(signal), rows.times[row], rows.readings[row, signal]) for row, signal in cells]

    def release(self, done: float) -> None:
        """Drop the overrides that no row after that time can need."""
        self.overrides = {name: override for name, override in self.overrides.items() if override.until > done}
