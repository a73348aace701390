"""All that changes while a stream of rows is estimated."""

from dataclasses import dataclass, field

import numpy as np

from kmhe.arrays import Array
from kmhe.mhe.bank import bank_state
from kmhe.online.bias.results import LabFlag, LabResults
from kmhe.online.context import CALM_NEEDED, History
from kmhe.online.faults.levels import level_state
from kmhe.online.faults.monitor import monitor_state
from kmhe.online.faults.parity import parity_state
from kmhe.online.fitted import Fitted
from kmhe.online.instruments.state import instrument_state
from kmhe.online.settings import STEP_SETTINGS
from kmhe.online.shutdown import shutdown_state


@dataclass(slots=True)
class StreamState:
    history: History
    labs: LabResults
    pending_inputs: Array  # (n_u,) in plant units: those of the last row of `Engine.run`, which act on the next
    length: int = 0  # of the next window, in steps
    guess: Array | None = None  # (n_x,) standardised, until the first readings give it its weight
    start_variance_share: float = 1.0  # what a guess has left of the variance that follows a start
    lab_flags: set[LabFlag] = field(default_factory=set)  # for the next status


def initial_state(model: Fitted) -> StreamState:
    layout = model.layout
    horizon = model.problem.horizon
    constants = model.constants
    history = History(
        y=np.zeros((horizon + 1) * layout.y),
        u=np.zeros(horizon * layout.u),
        v=np.zeros(horizon * layout.v),
        z=np.zeros(horizon * layout.z),
        residual_mean_square=np.ones(2),
        missing_share=np.zeros(layout.y),
        outage_shares=np.zeros(2),
        counts=np.zeros(5, np.int64),
        first_rows=np.zeros((STEP_SETTINGS.warm_up_rows if len(constants.rewind) else 0, layout.y + layout.u)),
        kept_rows=np.zeros(1, np.int64),
        shutdown=shutdown_state(layout.y + layout.u),
        levels=level_state(constants.levels),
        monitor=monitor_state(layout.y, layout.u),
        parity=parity_state(constants.parity),
        bank=bank_state(constants.readout.bank),
        narx_outputs=np.zeros((len(constants.readout.narx.targets), constants.readout.narx.order)),
        instruments=instrument_state(constants.instruments, layout.y + layout.u),
    )
    history.counts[CALM_NEEDED] = STEP_SETTINGS.calm_rows
    labs = LabResults(constants.bias, constants.usual_variance, model.rows_per_day)
    return StreamState(history, labs, pending_inputs=np.full(layout.u, np.nan))
