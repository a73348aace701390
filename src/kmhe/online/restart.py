"""When the window must start again, with the status `lost`. The rules are kmhe's own.

An estimator with a long memory would carry an upset for days. So it starts afresh after an *upset*, in which the
residual mean square passed its threshold, and after an *excursion*, in which the inputs were long out of range. Both
wait until the inputs are back in range. A lifted state that is out of range, or NaN, restarts it at once.
"""

from kmhe.jit import compiled_in_place
from kmhe.online.context import CALM, CALM_NEEDED, EXCURSION, Context
from kmhe.online.faults.flags import OUTSIDE, Flags
from kmhe.online.settings import STEP_SETTINGS
from kmhe.online.uncertainty.inflation import PEAK, RECENT
from kmhe.online.uncertainty.settings import UNCERTAINTY


@compiled_in_place
def _upset_has_passed(context: Context, inputs_outside: bool) -> bool:
    """Only an upset that follows a calm counts, and each doubles the calm needed. So restarts cannot loop."""
    counts = context.history.counts
    mean_square = context.history.residual_mean_square
    if mean_square[PEAK] <= context.constants.upset_threshold:
        if mean_square[RECENT] < UNCERTAINTY.usual_peak:
            counts[CALM] += 1
        if counts[CALM] > STEP_SETTINGS.calm_to_reset * counts[CALM_NEEDED]:
            counts[CALM_NEEDED] = STEP_SETTINGS.calm_rows
        return False
    if counts[CALM] < counts[CALM_NEEDED]:
        counts[CALM] = 0
        return False
    if inputs_outside:
        return False
    counts[CALM] = 0
    counts[CALM_NEEDED] *= 2
    return True


@compiled_in_place
def _excursion_has_passed(context: Context, inputs_outside: bool) -> bool:
    """Only those rows of an excursion count in which the residuals show that the model did not hold."""
    counts = context.history.counts
    if inputs_outside:
        threshold = STEP_SETTINGS.excursion_level * context.constants.upset_threshold
        if context.history.residual_mean_square[RECENT] > threshold:
            counts[EXCURSION] += 1
        return False
    was_long = counts[EXCURSION] >= STEP_SETTINGS.excursion_rows
    counts[EXCURSION] = 0
    return was_long


@compiled_in_place
def needs_restart(context: Context, input_flags: Flags) -> bool:
    """Call it once for each row, after the estimate: it also counts the rows of calms and excursions."""
    inputs_outside = False
    for flag in input_flags:
        inputs_outside |= flag == OUTSIDE
    has_passed = _upset_has_passed(context, inputs_outside)
    if context.length:  # The first row of a window has no inputs.
        has_passed |= _excursion_has_passed(context, inputs_outside)

    z = context.history.z[-context.window.lifted :]
    limits = context.constants.lifted_range
    in_range = True
    for i in range(len(z)):
        in_range &= (limits[0, i] <= z[i]) & (z[i] <= limits[1, i])
    return has_passed or not in_range
