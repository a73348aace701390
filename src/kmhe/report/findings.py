"""All that a report shows, whether it is of a fit, of a table or of the pipeline's trials."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kmhe.arrays import Array
from kmhe.evaluation.verdicts import Errors
from kmhe.live.columns import signal_names
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.errors import InstrumentError
from kmhe.records.origin import Source
from kmhe.tables.options import ReadingOptions
from kmhe.tables.stamps import Stamps

# Codes in `Findings.blocks`, where the held-out blocks are numbered from 1.
FITTED_ON = 0
NOT_KNOWN = -1

# Runs the model again. It takes a mask of the rows to feed, (T,), and the readings of all rows, (T, n_u + n_y).
# It returns the estimates, (T, n_x), with NaN in the rows that were not fed.
Replayer = Callable[[np.ndarray, Array], Array]


@dataclass(frozen=True, eq=False)
class Findings:
    """The T rows are in the order in which they were estimated. Values are in plant units, and NaN is no value."""

    model: Fitted
    basis: str  # how the model was tested, in words
    cautions: Sequence[str]  # shown above the verdicts
    errors: Sequence[Errors]  # for each state, as the command printed them

    stamps: Stamps | None  # the rows' times
    starts: np.ndarray  # (T,) whether a row is the first of a batch, or the first after a gap
    blocks: np.ndarray  # (T,) the number of the row's held-out block, FITTED_ON or NOT_KNOWN
    scored: np.ndarray  # (T,) whether a row counts towards `errors`
    readings: Array  # (T, n_u + n_y), the inputs first, with angles and counters converted
    labs: Array  # (T, n_x)
    estimates: Array  # (T, n_x)
    std: Array  # (T, n_x)
    status: np.ndarray  # (T,)
    replay: Replayer

    reading: ReadingOptions  # how the files were read
    instruments: Sequence[InstrumentError] = ()  # after the last row
    sources: Sequence[Source] = ()
    notes: Sequence[str] = ()
    corrections: int | None = None  # the number of lab results that corrected the estimates, if any were given
    is_simulated: bool = False  # so that `labs` is the truth, with no noise

    @cached_property
    def scored_labs(self) -> Array:
        """The lab values that count towards `errors`."""
        return np.where(self.scored[:, None] & ~np.isnan(self.estimates), self.labs, np.nan)

    @cached_property
    def absent_signals(self) -> set[str]:
        """Those that have no reading in any row."""
        signal_of_channel = np.array(self.model.conversions.signal_of_each(self.channels))
        return set(signal_of_channel[np.isnan(self.readings).all(axis=0)].tolist())

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the columns of `readings`."""
        return self.model.columns.measured

    @property
    def signals(self) -> tuple[str, ...]:
        """The user's names for them, in which the sine and the cosine of an angle are one."""
        return signal_names(self.model)


def episode_starts(lengths: Iterable[int]) -> np.ndarray:
    """`Findings.starts` for episodes with these numbers of rows."""
    return np.concatenate([np.arange(length) == 0 for length in lengths])
