"""A step in which another solver, such as the cvxpy reference, takes the place of the compiled one."""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled
from kmhe.mhe.algebra import copy
from kmhe.mhe.problem import Problem, Solver, Window
from kmhe.online.context import Context, Rows
from kmhe.online.faults.error_codes import blank_error_codes
from kmhe.online.kernel import finish_estimate
from kmhe.online.shutdown import watch_plant
from kmhe.online.state import StreamState
from kmhe.online.status import STARTING
from kmhe.online.window import fill_theta, take_row


def step_with_solver(solver: Solver, problem: Problem, state: StreamState, context: Context, row: Rows) -> None:
    """`context` and `row` are packed, as for `kernel.run`."""
    layout = problem.gram.layout
    length = state.length
    sizes = [(length + 1) * layout.y, length * layout.u, length * layout.v]
    theta = np.empty(sum(sizes) + layout.z)
    missing = _before_solving(context, row, theta)
    if missing < 0:
        return
    y, u, v, prior = np.split(theta, np.cumsum(sizes))
    window = Window(y.reshape(length + 1, layout.y), u.reshape(length, layout.u), v.reshape(length, layout.v), prior)
    z = solver.solve(window)
    state.history.z[:] = np.concatenate([state.history.z[layout.z :], z])
    _after_solving(context, row, missing, problem.reconstruction @ z)


@compiled
def _before_solving(context: Context, row: Rows, theta: Array) -> int:
    """Returns how many entries of θ are missing, or −1 if the row was not taken."""
    blank_error_codes(context.constants.error_codes, row.sensors[0], row.u_prev[0])
    row.outcomes[0] = watch_plant(context.constants.shutdown, context.history.shutdown, row.sensors[0], row.u_prev[0])
    if row.outcomes[0] == STARTING:
        return -1
    missing = take_row(context, row.sensors[0], row.u_prev[0], row.flags[0])
    fill_theta(context.history, context.length, context.window.lifted, theta)  # with NaN where a value is missing
    return missing


@compiled
def _after_solving(context: Context, row: Rows, missing: int, x: Array) -> None:
    copy(x, row.x[0])
    row.outcomes[0] = finish_estimate(context, int(row.outcomes[0]), missing, row.x[0], row.std[0], row.flags[0])
