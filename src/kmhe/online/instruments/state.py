"""All that self-calibration carries from row to row, and its room to work in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmhe.arrays import Array, Indices
from kmhe.online.faults.flags import DISTRUSTED, DRIFT, OK, Flags
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.settings import INSTRUMENTS

# The entries of `InstrumentState.counts`: the open block's rows and stage, the rows and the blocks before it, and
# whether the last row was gathered. If it was not, the next only starts the trends.
FILLED, STAGE, AGE, BLOCKS, FOLLOWS = range(5)
ROWS, READ, USED = range(3)  # the rows of `InstrumentState.unused`


class InstrumentState(NamedTuple):
    counts: Indices
    sums: Array  # of the open block: [1, readings, trends, products]
    latest: Array  # (n,) the newest corrected readings, in the relations' units
    absent: Array  # (n,) rows of the open block in which each was not read
    unused: Array  # (3, n) rows in which each was distrusted, and the sums of what it read and what was used in them
    features: Array  # (3·2n,) f, that of the block before, and the running mean; each as if no reading were corrected
    evidence: Array  # [Λ | η], (n, n + 1)
    lab_evidence: Array  # the same from lab results, for b less `steps`
    lab_sums: Array  # (2, n_x) the weights of the results, and the weighted sums of their residuals,
    lab_step: Indices  # (1,) as of this step
    prior: Array  # S
    kind_sizes: Array  # (n,) the size that the instruments of each one's kind share
    errors: Array  # b̂
    wander: Array  # (n,) the variance by which the evidence is still to be blurred
    steps: Array  # (n,) the sum of the steps that were found
    applied: Array  # (n,) the errors that are taken off
    correction: Array  # (2, channels) the factor and the shift that do so; 1 and 0 with no model
    offsets: Array  # (n,) the error of a distrusted sensor in the last block, measured against the values used
    named_errors: Array  # (n,) the error for which a sensor was left out
    faults: Flags  # (n,) OK, DRIFT or DISTRUSTED
    present_variance: Array  # (n_x,) that the present errors add to the estimates
    variance: Array  # (n_x,) with what earlier ones have left
    past_steps: Indices  # (kept_blocks,) a ring buffer: the last step of each block,
    past_applied: NDArray[np.float32]  # (kept_blocks, n) and `applied` less `steps` from then on


class InstrumentScratch(NamedTuple):
    raw: Array  # (n_y,) the newest sensors, uncorrected
    corrected: Array  # (n_y,) and before any check
    terms: NDArray[np.float32]  # the means of `sums`, and `features`; single precision is quicker
    features: NDArray[np.float32]
    innovation: Array  # r, (2n,)
    unexplained: Array  # r − H·b̂
    tableau: Array  # (n, n + 1)
    pivot_row: Array  # (n + 1,)
    likelihoods: Array  # (n, sizes)
    shrinkages: Array  # (n, sizes)
    hypotheses: Array  # (sizes,)
    prior: Array  # (n,) a new S
    row_effect: Array  # (n_x,) G times one row of P


def instrument_state(constants: InstrumentConstants, channels: int) -> InstrumentState:
    count, states = constants.sensitivity.shape
    kept_blocks = INSTRUMENTS.kept_blocks if count else 0
    return InstrumentState(
        counts=np.zeros(5, np.int64),
        sums=np.zeros(1 + 2 * count + len(constants.pairs)),
        latest=np.zeros(count),
        absent=np.zeros(count),
        unused=np.zeros((3, count)),
        features=np.zeros(6 * count),
        evidence=np.zeros((count, count + 1)),
        lab_evidence=np.zeros((count, count + 1)),
        lab_sums=np.zeros((2, states)),
        lab_step=np.zeros(1, np.int64),
        prior=np.full(count, INSTRUMENTS.first_size**2),
        kind_sizes=np.zeros(count),
        errors=np.zeros(count),
        wander=np.zeros(count),
        steps=np.zeros(count),
        applied=np.zeros(count),
        correction=np.array([np.ones(channels), np.zeros(channels)]),
        offsets=np.zeros(count),
        named_errors=np.zeros(count),
        faults=np.zeros(count, np.uint8),
        present_variance=np.zeros(states),
        variance=np.zeros(states),
        past_steps=np.zeros(kept_blocks, np.int64),
        past_applied=np.zeros((kept_blocks, count), np.float32),
    )


def is_sound(state: InstrumentState, sensors: int) -> bool:
    """Whether a restored state's indices are in range, which compiled code does not check."""
    has_known_flags = np.isin(state.faults, (OK, DRIFT, DISTRUSTED)).all() and DISTRUSTED not in state.faults[sensors:]
    return bool(has_known_flags and 0 <= state.counts[STAGE] < INSTRUMENTS.stages and state.counts[AGE] >= 0)


def instrument_scratch(constants: InstrumentConstants, sensors: int) -> InstrumentScratch:
    count, states = constants.sensitivity.shape
    sizes = len(INSTRUMENTS.sizes)
    return InstrumentScratch(
        raw=np.zeros(sensors),
        corrected=np.zeros(sensors),
        terms=np.zeros(1 + 2 * count + len(constants.pairs), np.float32),
        features=np.zeros(6 * count, np.float32),
        innovation=np.zeros(2 * count),
        unexplained=np.zeros(2 * count),
        tableau=np.zeros((count, count + 1)),
        pivot_row=np.zeros(count + 1),
        likelihoods=np.zeros((count, sizes)),
        shrinkages=np.zeros((count, sizes)),
        hypotheses=np.zeros(sizes),
        prior=np.zeros(count),
        row_effect=np.zeros(states),
    )
