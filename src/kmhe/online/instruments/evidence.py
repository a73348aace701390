"""From rows to evidence: gather a block, and turn it into the innovation r. The package's docstring has the symbols."""

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, any_nonzero, copy
from kmhe.mhe.tiles import multiply, tile_count
from kmhe.online.faults.flags import DISTRUSTED, Flags, is_read
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.state import AGE, FILLED, READ, ROWS, USED, InstrumentScratch, InstrumentState


@compiled_in_place
def block_length(age: int) -> int:
    """Of the block that starts after `age` rows."""
    return min(max(age, INSTRUMENTS.first_block_rows), INSTRUMENTS.block_rows)


@compiled_in_place
def stage_of(end: int) -> int:
    """Of the block that ends after so many rows."""
    stage = 0
    while stage < INSTRUMENTS.stages - 1 and end > 2 << stage:
        stage += 1
    return stage


@compiled_in_place
def mean_rate(rows: int, end: int) -> float:
    """The weight of a block in the running mean of f. At first that is the plain mean."""
    return rows / min(end, INSTRUMENTS.mean_rows)


@compiled_in_place
def _count_unused(state: InstrumentState, sensors: Array, used: Array, flags: Flags) -> None:
    for i in range(len(flags)):
        state.absent[i] += not is_read(flags[i])
        if flags[i] == DISTRUSTED:
            state.unused[ROWS, i] += 1
            state.unused[READ, i] += sensors[i]
            state.unused[USED, i] += used[i]


@compiled_in_place
def gather_row(
    constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch, readings: Array, flags: Flags
) -> bool:
    """Add the values that the estimator used to the open block. Returns whether that is now full."""
    count = len(readings)
    latest = state.latest
    level_sums = state.sums[1:]
    trend_sums = state.sums[1 + count :]
    weight = 1.0 if state.counts[FILLED] >= 0 else 0.0
    for i in range(count):
        value = constants.to_own[0, i] * readings[i] + constants.to_own[1, i]
        level_sums[i] += weight * value
        trend_sums[i] += weight * (value - latest[i])
        latest[i] = value
    if any_nonzero(flags):
        _count_unused(state, scratch.corrected, readings, flags)
    product_sums = state.sums[1 + 2 * count :]
    for j in range(len(product_sums)):
        product_sums[j] += weight * latest[constants.pairs[j, 0]] * latest[constants.pairs[j, 1]]
    state.sums[0] += weight
    state.counts[FILLED] += 1
    return bool(state.counts[FILLED] >= block_length(state.counts[AGE]))


@compiled_in_place
def fill_innovation(
    constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch, stage: int
) -> None:
    """Find the full block's f, as if its readings had not been corrected, and from that r."""
    innovation = scratch.innovation
    newest = state.features[: len(innovation)]
    copy(state.sums, scratch.terms)
    multiply(constants.relations, scratch.terms, newest)
    for i in range(len(newest)):
        newest[i] /= state.sums[0]
    for i in range(len(state.applied)):
        add_scaled(newest, state.applied[i], constants.jacobian[i])
    stage_rows = tile_count(len(innovation)) * len(state.features)
    copy(state.features, scratch.features)
    multiply(constants.whitening[stage * stage_rows :], scratch.features, innovation)


@compiled_in_place
def shift_past(constants: InstrumentConstants, state: InstrumentState, channel: int, step: float) -> None:
    """Make the earlier blocks' f what it would have been with this step in one error."""
    features = len(state.features) // 3
    add_scaled(state.features[features : 2 * features], step, constants.jacobian[channel])
    add_scaled(state.features[2 * features :], step, constants.jacobian[channel])


@compiled_in_place
def remember_features(state: InstrumentState, rate: float) -> None:
    features = len(state.features) // 3
    newest = state.features[:features]
    mean = state.features[2 * features :]
    copy(newest, state.features[features:])
    for i in range(features):
        mean[i] += rate * (newest[i] - mean[i])
