"""Settle sooner after a start with no guess, by going over the first rows again. The method is kmhe's own.

A trained estimator has the low gain that suits a long run, so it takes days to find its slow states. But those hardly
change in a day. So after 4, 8, … 64 rows the newest estimate is moved back to the first of them,

    z ← z + W·(the first readings − the newest),     W (n_z, channels) from the training record

which resets the quick states and keeps the slow ones. The recursion z ← K·θ then runs over those rows again, with no
bounds, and all this a few times. It needs a horizon of 1 and no readout.
"""

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import copy
from kmhe.mhe.tiles import multiply
from kmhe.online.context import Context
from kmhe.online.instruments.correction import correct, uncorrected
from kmhe.online.settings import STEP_SETTINGS
from kmhe.online.window import schedule


@compiled_in_place
def _go_over(context: Context, rows: Array, z: Array) -> None:
    """Take z from the last of these rows to the first, and forward again. They get the newest calibration."""
    correction = context.history.instruments.correction
    rewind = context.constants.rewind
    for i in range(len(z)):
        for j in range(rows.shape[1]):
            z[i] += rewind[i, j] * correction[0, j] * (rows[0, j] - rows[-1, j])

    theta = context.work.theta
    n_y = len(context.history.missing_share)
    u = theta[2 * n_y : n_y + rows.shape[1]]
    v = theta[n_y + rows.shape[1] : len(theta) - len(z)]
    for k in range(1, len(rows)):
        correct(correction, 0, rows[k - 1][:n_y], theta)
        correct(correction, 0, rows[k][:n_y], theta[n_y:])
        correct(correction, n_y, rows[k][n_y:], u)
        schedule(context, z, u, v)
        copy(z, theta[len(theta) - len(z) :])
        multiply(context.window.lifted_gain, theta, z)


@compiled_in_place
def keep_row(context: Context) -> None:
    """Keep the values that this step has used, as they would be with no calibration."""
    history = context.history
    correction = history.instruments.correction
    row = history.first_rows[history.kept_rows[0]]
    for i in range(len(row)):
        row[i] = uncorrected(correction, i, context.scratch.readings[i])
    history.kept_rows[0] += 1


@compiled_in_place
def warm_up(context: Context) -> None:
    """Go over the kept rows, if it is time to."""
    history = context.history
    count = history.kept_rows[0]
    is_power_of_two = count & (count - 1) == 0
    if is_power_of_two and count >= STEP_SETTINGS.first_warm_up:
        for _ in range(STEP_SETTINGS.warm_up_passes):
            _go_over(context, history.first_rows[:count], history.z)
