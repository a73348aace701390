"""One state's results in one sheet, on their way through the steps that leave some out and count them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kmhe.arrays import Array, Mask
from kmhe.tables.sheets import Sheet

UNSTATED = 2.0  # a factor on the side of a cell such as ND, for as long as its limit is provisional


@dataclass(frozen=True)
class LabColumn:
    """The arrays have one entry for each result, in time order."""

    sheet: Sheet
    name: str
    has_readings: bool  # whether the sheet is the readings' own
    rows: np.ndarray  # in the sheet
    samples: np.ndarray  # a rising number, which the results of one sample share
    times: Array  # of sampling
    reports: Array  # the times of reporting; NaN unless a column is named
    values: Array
    sides: Array

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_dated(self) -> bool:
        return self.sheet.times is not None and self.sheet.times.kind != "number"

    @property
    def shares_sample(self) -> Mask:
        """For each result, whether its sample has another."""
        is_repeat = np.diff(self.samples) == 0
        return (np.append(is_repeat, False) | np.append(False, is_repeat))[: len(self)]

    def select(self, which: np.ndarray) -> Self:
        arrays = {name: value[which] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)

    def leave_out(self, is_left_out: Mask, reason: str, notes: list[str]) -> Self:
        """Without these results. `reason` ends the sentence that counts them."""
        if not is_left_out.any():
            return self
        notes.append(left_out_note(self.sheet.source, int(is_left_out.sum()), self.name, reason))
        return self.select(~is_left_out)


def left_out_note(source: str, count: int, name: str, reason: str) -> str:
    return f"{source}: left out {count} result(s) of '{name}' {reason}."
