"""All that a report shows, whether it is of a fit, of a table or of the pipeline's trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.verdicts import Errors
from kmhe.live.stream import measured
from kmhe.online.fitted import Fitted
from kmhe.records.origin import Source
from kmhe.tables.options import ReadingOptions
from kmhe.tables.stamps import Stamps

FITTED_ON, NOT_KNOWN = 0, -1  # in `blocks`, where held-out blocks count from 1

# From the rows to feed and the readings of all rows to the estimates of all rows, with NaN in those that were not fed.
Replayer = Callable[[np.ndarray, Array], Array]


@dataclass(frozen=True, eq=False)
class Findings:
    """Arrays have their rows in the order in which they were estimated, and are in plant units. NaN is no value."""

    model: Fitted
    basis: str  # what the figures rest on
    cautions: Sequence[str]
    errors: Sequence[Errors]  # for each state, as the command printed them

    stamps: Stamps | None
    starts: np.ndarray  # whether a row is the first of a batch, or the first after a gap
    blocks: np.ndarray
    scored: np.ndarray  # whether a row counts towards `errors`
    readings: Array  # inputs, then sensors
    labs: Array
    estimates: Array
    std: Array
    status: np.ndarray
    replay: Replayer

    reading: ReadingOptions
    sources: Sequence[Source] = ()
    notes: Sequence[str] = ()
    corrections: int | None = None  # the lab results that corrected the estimates, if any were given
    is_simulated: bool = False  # so that `labs` is the truth, with no noise

    @cached_property
    def scored_labs(self) -> Array:
        return np.where(self.scored[:, None] & ~np.isnan(self.estimates), self.labs, np.nan)

    @property
    def channels(self) -> tuple[str, ...]:
        return measured(self.model)
