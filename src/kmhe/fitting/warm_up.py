"""Learn the matrix W with which `online/warm_up.py` moves an estimate back in time, and keep it if it helps.

W is the regression of the change in the lifted state over some rows on the change in the readings over the same rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.gp.features import readings_of
from kmhe.fitting.sensitivity import longest_episode
from kmhe.fitting.settings import ROUTE
from kmhe.online.engine import Engine
from kmhe.online.fitted import Fitted
from kmhe.online.settings import STEP_SETTINGS
from kmhe.records.record import Episode
from kmhe.scoring import step_errors


def with_warm_up(model: Fitted, episodes: Sequence[Episode], trajectories: Sequence[Array]) -> Fitted:
    """The episodes are in the model's units, and the trajectories are its lifted estimates over them."""
    trial_rows = 2 * STEP_SETTINGS.warm_up_rows
    probe = longest_episode(episodes)
    if model.problem.horizon > 1 or probe.rows < ROUTE.warm_up_trials * trial_rows:
        return model
    lag = ROUTE.rewind_rows
    changes = np.concatenate([rows[:-lag] - rows[lag:] for rows in map(readings_of, episodes)])
    lifted_changes = np.concatenate([z[:-lag] - z[lag:] for z in trajectories])
    rewind = np.linalg.lstsq(changes.T @ changes, changes.T @ lifted_changes, rcond=ROUTE.rewind_tolerance)[0].T
    warmed = replace(model, calibration=model.calibration._replace(rewind=rewind.copy()))

    inputs = model.scaling.inputs.undo(probe.inputs)
    sensors = model.scaling.sensors.undo(probe.sensors)
    running = trajectories[[episode is probe for episode in episodes].index(True)] @ model.lift.reconstruction.T

    def start_error(candidate: Fitted) -> float:
        errors = []
        for first in np.linspace(trial_rows, probe.rows - trial_rows, ROUTE.warm_up_trials).astype(int):
            rows = slice(first, first + trial_rows)
            x = Engine(candidate, in_record=True).run(inputs[rows], sensors[rows]).x
            errors.append(step_errors(model.scaling.states.apply(x), running[rows]))
        return float(np.mean(errors))

    return warmed if start_error(warmed) < ROUTE.clear_win * start_error(model) else model
