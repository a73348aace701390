"""All that the compiled step reads and changes. Values are standardised unless noted."""

from typing import NamedTuple

from kmhe.arrays import Array, Indices
from kmhe.mhe.active_set import Workspace
from kmhe.mhe.bank import BankState
from kmhe.mhe.condensing import Condensed
from kmhe.mhe.network import NetworkScratch, TiledNetwork
from kmhe.mhe.readout import Readout, ReadoutScratch
from kmhe.mhe.tiles import Tiles
from kmhe.online.bias.correction import BiasModel, Correction, PastEstimates
from kmhe.online.faults.flags import Flags
from kmhe.online.faults.levels import LevelLimits, LevelState
from kmhe.online.faults.monitor import Limits, MonitorState
from kmhe.online.faults.parity import Parity, ParityState
from kmhe.online.instruments.model import InstrumentConstants
from kmhe.online.instruments.state import InstrumentScratch, InstrumentState
from kmhe.online.lost_sensors import LostScratch
from kmhe.online.shutdown import ShutdownLimits, ShutdownState
from kmhe.online.uncertainty.inflation import VarianceInflation
from kmhe.online.uncertainty.outage import Outage
from kmhe.online.uncertainty.skew import Skew
from kmhe.records.record import Scale

# The entries of `History.counts`, all in rows. State files hold them in this order. `restart.py` has the last three.
STEP, SINCE_START, CALM, CALM_NEEDED, EXCURSION = range(5)


class ModelConstants(NamedTuple):
    """A `Fitted` as compiled code takes it: with tiled matrices, and a neutral value for each part that it lacks."""

    scheduler: TiledNetwork
    kronecker: bool
    readout: Readout
    readout_weights: Tiles
    lost_precision: Array  # as `lost_sensors.py` has it; empty if the model does without
    channel_scale: Scale  # of the sensors, then the inputs
    state_scale: Scale
    bounds: Array  # (2, n_x) in plant units
    variance_unit: float  # turns the problem's covariance into the record's
    error_codes: Array  # as `code_table` gives them
    shutdown: ShutdownLimits
    levels: LevelLimits
    # `Calibration` describes the rest.
    usual_variance: Array
    usual_loo_residual: Array
    lifted_range: Array
    upset_threshold: float
    limits: Limits
    inflation: VarianceInflation
    bias: BiasModel
    cycles: Indices
    parity: Parity
    calm_slopes: Array
    outage: Outage
    instruments: InstrumentConstants
    rewind: Array
    skew: Skew


class History(NamedTuple):
    """What one step leaves for the next. The signals are flat and oldest first, and a window is the tail of each."""

    y: Array  # the N + 1 latest readings
    u: Array  # the N latest inputs
    v: Array  # the N latest scheduled inputs
    z: Array  # the N latest estimates; at a start, the last is the guess
    residual_mean_square: Array  # (2,) recent, and its peak
    missing_share: Array  # (n_y,) the running share of rows in which each sensor is missing
    outage_shares: Array  # (2,) the running shares of the sensors and of the inputs that are missing
    counts: Indices
    first_rows: Array  # (warm_up_rows, channels) for `warm_up.py`; it has no rows in a model that does without
    kept_rows: Indices  # (1,) how many of them are filled; all, once that is over
    shutdown: ShutdownState
    levels: LevelState
    monitor: MonitorState
    parity: ParityState
    bank: BankState
    narx_outputs: Array  # (models, order) of the readout's NARX models, the newest first
    instruments: InstrumentState


class Scratch(NamedTuple):
    network: NetworkScratch
    readout: ReadoutScratch
    lost: LostScratch
    instruments: InstrumentScratch
    readings: Array  # the newest sensors and inputs, with missing values imputed


class Context(NamedTuple):
    """For one window length."""

    length: int  # in steps, from 0 at a start to N
    variance: Array  # (n_x,) in usual operation
    window: Condensed
    work: Workspace
    constants: ModelConstants
    history: History
    past: PastEstimates
    correction: Correction
    scratch: Scratch


class Rows(NamedTuple):
    """What goes into steps and what comes out, with a row for each step. The first four are in plant units.

    A step sets the readings that it drops to NaN.
    """

    sensors: Array
    u_prev: Array
    x: Array
    std: Array
    flags: Flags  # of the sensors, then the inputs
    outcomes: Flags  # the bits of `status.py`
    lifted: Array  # this and the next have no columns unless asked for
    loo_residual: Array
