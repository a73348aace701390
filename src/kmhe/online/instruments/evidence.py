"""From rows to evidence: gather a block, and turn it into the innovation r. The package's docstring has the symbols."""

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, any_nonzero, clear, copy, dot
from kmhe.mhe.tiles import multiply, tile_count
from kmhe.online.faults.flags import DISTRUSTED, Flags, is_read
from kmhe.online.faults.monitor import Limits, is_outside
from kmhe.online.instruments.blurring import TINY
from kmhe.online.instruments.correction import uncorrected
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.state import (
    AGE,
    BLOCKS,
    FILLED,
    FOLLOWS,
    READ,
    ROWS,
    STAGE,
    USED,
    InstrumentScratch,
    InstrumentState,
)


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
def _is_surely_outside(limits: Limits, state: InstrumentState, readings: Array, channel: int) -> bool:
    """Both as used and as read. Or else a wrong correction would shut out the rows that can mend it."""
    read = uncorrected(state.correction, channel, readings[channel])
    return is_outside(limits, channel, readings[channel]) and is_outside(limits, channel, read)


@compiled_in_place
def is_unusual(limits: Limits, state: InstrumentState, readings: Array, flags: Flags) -> bool:
    """Whether the relations may not hold in this row: an input is out of range, or many sensors are out or absent."""
    if not any_nonzero(flags):
        return False
    sensors = len(limits.spike)
    for i in range(sensors, len(flags)):
        if _is_surely_outside(limits, state, readings, i):
            return True
    count = 0
    for i in range(sensors):
        count += _is_surely_outside(limits, state, readings, i) if is_read(flags[i]) else flags[i] != DISTRUSTED
    return count > INSTRUMENTS.max_flagged_share * sensors


@compiled_in_place
def gather_row(
    constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch, readings: Array, flags: Flags
) -> bool:
    """Add the values that the estimator used to the open block. Returns whether that is now full."""
    count = len(readings)
    latest = state.latest
    level_sums = state.sums[1:]
    trend_sums = state.sums[1 + count :]
    weight = state.counts[FOLLOWS]
    for i in range(count):
        value = constants.to_own[0, i] * readings[i] + constants.to_own[1, i]
        level_sums[i] += weight * value
        trend_sums[i] += weight * (value - latest[i])
        latest[i] = value
    if weight and any_nonzero(flags):
        _count_unused(state, scratch.corrected, readings, flags)
    product_sums = state.sums[1 + 2 * count :]
    for j in range(len(product_sums)):
        product_sums[j] += weight * latest[constants.pairs[j, 0]] * latest[constants.pairs[j, 1]]
    state.sums[0] += weight
    state.counts[FILLED] += weight
    state.counts[FOLLOWS] = 1
    return bool(state.counts[FILLED] >= block_length(state.counts[AGE]))


@compiled_in_place
def is_absent(state: InstrumentState, channel: int) -> bool:
    """From the open block."""
    return bool(state.absent[channel] > INSTRUMENTS.max_absent_share * state.counts[FILLED])


@compiled_in_place
def _refit_absent(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> None:
    """What stood in for an absent channel is no evidence, so the block gets the value that fits best."""
    stage = state.counts[STAGE]
    for i in range(len(state.errors)):
        if is_absent(state, i):
            signature = constants.step_signatures[stage, i]
            step = dot(signature, scratch.unexplained) / max(constants.step_information[stage, i, i], TINY)
            add_scaled(scratch.unexplained, -step, signature)
            add_scaled(scratch.innovation, -step, signature)
            add_scaled(state.features[: len(signature)], -step, constants.jacobian[i])


@compiled_in_place
def fill_innovation(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> None:
    """Find the full block's f, as if its readings had not been corrected, and from that r and r − H·b̂."""
    count = len(state.errors)
    stage = state.counts[STAGE]
    newest = state.features[: 2 * count]
    for i in range(len(state.sums)):
        scratch.terms[i] = state.sums[i] / state.sums[0]
    multiply(constants.relations, scratch.terms, newest)
    for i in range(count):
        add_scaled(newest, state.applied[i], constants.jacobian[i])

    copy(state.features, scratch.features)
    stage_rows = tile_count(2 * count) * len(state.features)
    multiply(constants.whitening[stage * stage_rows :], scratch.features, scratch.innovation)
    copy(scratch.innovation, scratch.unexplained)
    for i in range(count):
        add_scaled(scratch.unexplained[:count], -state.errors[i], constants.signatures[stage, i])
    _refit_absent(constants, state, scratch)


@compiled_in_place
def block_weight(innovation: Array) -> float:
    """1, or less if the half of r that no error explains is large."""
    misfit = innovation[len(innovation) // 2 :]
    return float(1 / max(dot(misfit, misfit) / len(misfit) / INSTRUMENTS.max_mean_square, 1.0))


@compiled_in_place
def shift_past(constants: InstrumentConstants, state: InstrumentState, channel: int, step: float) -> None:
    """Make the earlier blocks' f what it would have been with this step in one error."""
    features = len(state.features) // 3
    add_scaled(state.features[features : 2 * features], step, constants.jacobian[channel])
    add_scaled(state.features[2 * features :], step, constants.jacobian[channel])


@compiled_in_place
def remember_features(state: InstrumentState) -> None:
    features = len(state.features) // 3
    newest = state.features[:features]
    mean = state.features[2 * features :]
    rate = mean_rate(state.counts[FILLED], state.counts[AGE] + state.counts[FILLED])
    copy(newest, state.features[features:])
    for i in range(features):
        mean[i] += rate * (newest[i] - mean[i])


@compiled_in_place
def open_next_block(state: InstrumentState) -> None:
    counts = state.counts
    counts[AGE] += counts[FILLED]
    counts[STAGE] = stage_of(counts[AGE] + block_length(counts[AGE]))
    counts[FILLED] = 0
    counts[BLOCKS] += 1
    clear(state.sums)
    clear(state.absent)
    for sums in state.unused:
        clear(sums)
