"""Steps in the instruments' errors, as after a cleaning, found by likelihood ratio tests (Willsky and Jones 1976).

Steps d (n,) in a block add D·d to its innovation r, where D is far larger than H: the plant does not jump. So the
unexplained part e = r − H·b̂ is evidence [Dᵀ·D | Dᵀ·e] on them. One step is tested against the likeliest in any other
channel. Many at once, as when all probes are cleaned, are tested together. A step that is found is written into the
past as well, so that the filter goes on as if the new error had always been there.
"""

from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, copy, dot, square
from kmhe.online.instruments.blurring import SCORE, TINY, blur, given_other
from kmhe.online.instruments.evidence import is_absent, shift_past
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.settings import INSTRUMENTS
from kmhe.online.instruments.state import STAGE, InstrumentScratch, InstrumentState


@compiled_in_place
def move_error(
    constants: InstrumentConstants,
    state: InstrumentState,
    scratch: InstrumentScratch,
    channel: int,
    step: float,
    variance: float,
) -> None:
    """By a step that is known with this variance."""
    shift_past(constants, state, channel, step)
    for i in range(len(state.errors)):
        state.evidence[i, SCORE] += step * state.evidence[i, channel]
    blur(state.evidence, channel, variance, scratch.pivot_row)
    state.errors[channel] += step
    state.steps[channel] += step


@compiled_in_place
def _take_step(
    constants: InstrumentConstants,
    state: InstrumentState,
    scratch: InstrumentScratch,
    channel: int,
    step: float,
    variance: float,
) -> None:
    """The same for a step in the block that is being closed."""
    stage = state.counts[STAGE]
    add_scaled(scratch.unexplained, -step, constants.step_signatures[stage, channel])
    add_scaled(scratch.innovation, -step, constants.step_signatures[stage, channel])
    add_scaled(scratch.innovation[: len(state.errors)], step, constants.signatures[stage, channel])
    move_error(constants, state, scratch, channel, step, variance)
    state.prior[channel] = max(state.prior[channel], square(state.errors[channel]))


@compiled_in_place
def _fill_evidence(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> None:
    """[Dᵀ·D | Dᵀ·e], into the tableau."""
    stage = state.counts[STAGE]
    for i in range(len(state.errors)):
        copy(constants.step_information[stage, i], scratch.tableau[i])
        scratch.tableau[i, SCORE] = dot(constants.step_signatures[stage, i], scratch.unexplained)


@compiled_in_place
def _take_one(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> bool:
    tableau = scratch.tableau
    best = 0
    rival = 0
    largest = 0.0
    second = 0.0
    for i in range(len(state.errors)):
        statistic = square(tableau[i, SCORE]) / max(tableau[i, i], TINY)
        if statistic > largest:
            rival = best
            second = largest
            best = i
            largest = statistic
        elif statistic > second:
            rival = i
            second = statistic
    information, score = given_other(tableau, best, rival)
    step = score / information
    statistic = score * step
    # In an upset of the plant the rest is large too.
    upset = max((dot(scratch.unexplained, scratch.unexplained) - second - statistic) / len(scratch.unexplained), 1.0)
    is_usual = square(step) < square(INSTRUMENTS.usual_step) * state.prior[best]
    threshold = INSTRUMENTS.step_threshold if is_usual else INSTRUMENTS.fault_threshold
    if statistic < threshold * upset or is_absent(state, best) or not (is_usual or constants.has_redundancy[best]):
        return False
    _take_step(constants, state, scratch, best, step, upset / information)
    return True


@compiled_in_place
def _take_many(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> bool:
    tableau = scratch.tableau
    prior = scratch.prior
    _fill_evidence(constants, state, scratch)
    explained = 0.0
    for i in range(len(prior)):
        prior[i] = 2 * square(max(state.kind_sizes[i], INSTRUMENTS.usual_sensor_size * constants.has_redundancy[i]))
        explained += square(tableau[i, SCORE]) * prior[i] / (1 + prior[i] * tableau[i, i])
        blur(tableau, i, prior[i], scratch.pivot_row)
    rest = dot(scratch.unexplained, scratch.unexplained) - explained
    if explained < INSTRUMENTS.many_ratio * max(rest, INSTRUMENTS.min_rest):
        return False
    for i in range(len(prior)):
        variance = prior[i] - square(prior[i]) * tableau[i, i]
        _take_step(constants, state, scratch, i, prior[i] * tableau[i, SCORE], variance)
    return True


@compiled_in_place
def take_steps(constants: InstrumentConstants, state: InstrumentState, scratch: InstrumentScratch) -> bool:
    """Those in the block that is being closed. Returns whether there were any."""
    found = False
    for _ in range(INSTRUMENTS.max_steps):
        _fill_evidence(constants, state, scratch)
        if not _take_one(constants, state, scratch):
            break
        found = True
    is_large = dot(scratch.unexplained, scratch.unexplained) > INSTRUMENTS.many_ratio * INSTRUMENTS.min_rest
    return (is_large and _take_many(constants, state, scratch)) or found
