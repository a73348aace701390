"""do-mpc's nonlinear MHE on the plant's true equations."""

import types
import warnings
from collections.abc import Callable

import casadi
import numpy as np

from benchmarks.estimators import Starter
from kmhe.arrays import Array
from kmhe.mbr import columns, equations
from kmhe.records.record import Scaling

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import do_mpc


warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about how do-mpc calls it


def _symbolic_slope(x: casadi.SX, u: casadi.SX) -> casadi.SX:
    """The simulator's own right-hand side, run uncompiled on symbols."""
    names = vars(equations) | {"np": casadi}
    for name in ("process_rates", "oxygen_transfer", "derivative"):
        names[name] = types.FunctionType(names[name].py_func.__code__, names)
    tanks, influent = columns.REFERENCE_TANKS.astype(object), columns.REFERENCE_INFLUENT.astype(object)
    for i in range(60):
        tanks[i // 12, i % 12 + 1] = x[i]
    for i, column in enumerate(columns.RECORDED_INFLUENT):
        influent[column] = u[4 + i]
    slope = np.empty((5, 13), object)
    names["derivative"](tanks, [u[i] for i in range(4)], influent, slope)
    return casadi.vertcat(*slope[:, 1:].ravel())


def nonlinear_mhe(scaling: Scaling, horizon: int, noise: float, prior_spread: float) -> Starter:
    """The arrival cost takes the prior to be off by `prior_spread` standard deviations."""
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (60, 1)), model.set_variable("_u", "u", (12, 1))
    model.set_rhs("x", _symbolic_slope(x, u))
    sensor_noise = noise * columns.sensors_of(columns.REFERENCE_TANKS)
    readings = np.kron(np.eye(5), columns.SENSOR_MATRIX[1:].T) @ x + np.tile(30 * columns.SENSOR_MATRIX[0], 5)
    model.set_meas("y", readings / sensor_noise, meas_noise=True)
    model.set_meas("held", u / scaling.inputs.mean, meas_noise=False)
    model.setup()

    def start(guess: Array | None) -> Callable[[Array, Array | None], Array]:
        mhe = do_mpc.estimator.MHE(model)
        settings = mhe.settings
        settings.n_horizon, settings.t_step, settings.meas_from_data = horizon, columns.SAMPLE_DAYS, True
        settings.collocation_deg, settings.collocation_ni = 3, 1
        settings.supress_ipopt_output()
        mhe.set_default_objective(np.diag((prior_spread * scaling.states.std) ** -2.0), np.eye(40))
        mhe.scaling["_x", "x"], mhe.scaling["_u", "u"] = scaling.states.mean, scaling.inputs.mean
        mhe.bounds["lower", "_x", "x"] = np.zeros(60)
        mhe.setup()
        mhe.x0, mhe.u0 = guess, scaling.inputs.mean
        mhe.set_initial_guess()

        def step(y: Array, u_prev: Array | None) -> Array:
            if u_prev is None:  # do-mpc's window needs an input.
                return guess
            return mhe.make_step(np.concatenate([y / sensor_noise, u_prev / scaling.inputs.mean])).ravel()

        return step

    return start
