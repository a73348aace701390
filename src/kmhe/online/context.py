"""All that the compiled step reads and changes."""

from typing import NamedTuple

from kmhe.arrays import Array, Indices
from kmhe.mhe.active_set import Workspace
from kmhe.mhe.bank import BankState
from kmhe.mhe.condensing import Condensed
from kmhe.mhe.network import NetworkScratch, TiledNetwork
from kmhe.mhe.readout import Readout, ReadoutScratch
from kmhe.mhe.tiles import Tiles
from kmhe.online.bias.correction import BiasModel, Correction, Past
from kmhe.online.faults.monitor import CheckState, Flags, Limits
from kmhe.online.faults.parity import Parity, ParityState
from kmhe.online.uncertainty.inflation import VarianceInflation
from kmhe.online.uncertainty.outage import Outage

# The entries of `History.counts`, all in rows.
STEP, SINCE_START, CALM, CALM_NEEDED, ROWS_OUT_OF_RANGE = range(5)


class Constants(NamedTuple):
    scheduler: TiledNetwork
    kronecker: bool
    readout: Readout
    readout_weights: Tiles
    limits: Limits
    parity: Parity
    cycles: Indices  # (sensors,) rows from one reading to the next
    channel_scale: Array  # rows: mean and standard deviation of the sensors, then the inputs
    state_scale: Array  # rows: mean, standard deviation, lower and upper bound, in plant units
    plausible: Array  # rows: low and high of the lifted state; past them the window starts again
    upset_at: float  # a surprise from which the estimator's memory is not to be trusted
    variance_unit: float  # turns the problem's covariance into the record's
    usual_disagreement: Array  # (sensors,) root mean square on held-out rows; inf if unknown
    usual_variance: Array  # (n_x,)
    calm_slopes: Array  # (n_x,)
    doubts: VarianceInflation
    outage: Outage
    drift: BiasModel


class History(NamedTuple):
    """The latest rows are oldest first and flat. A window is the tail of each."""

    y: Array
    u: Array
    v: Array
    z: Array  # the N latest estimates; at a start, the guess
    surprise: Array
    absence: Array  # (sensors,) the running share of rows in which each is missing
    outage: Array  # (2,) the running shares of the sensors and of the inputs that are
    counts: Indices
    checks: CheckState
    parity: ParityState
    bank: BankState
    past: Past
    correction: Correction


class Scratch(NamedTuple):
    network: NetworkScratch
    readout: ReadoutScratch
    readings: Array  # the newest sensors and inputs, with no value missing


class Context(NamedTuple):
    """For one window length."""

    length: int
    variance: Array  # (n_x,) with every sensor present
    window: Condensed
    work: Workspace
    constants: Constants
    history: History
    scratch: Scratch


class Rows(NamedTuple):
    """What goes into steps and what comes out, with a row for each step."""

    sensors: Array
    u_prev: Array
    x: Array
    std: Array
    flags: Flags  # of the sensors, then the inputs
    outcomes: Flags
    lifted: Array  # this and the next have no columns unless asked for
    disagreement: Array
