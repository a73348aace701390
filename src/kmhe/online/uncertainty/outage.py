"""The variance that is added while many sensors or inputs are missing at once.

Sensors stand in for each other, so losing all of them costs far more than the sum of losing each.
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled
from kmhe.online.faults.monitor import MISSING, Flags

SENSORS, INPUTS, BOTH = range(3)
_MEMORY, _NEGLIGIBLE = 1 / 4, 1e-3


class Outage(NamedTuple):
    variances: Array  # (3, n_x) with no sensor, with no input, and what having neither adds to those two
    usual: Array  # (2,) the shares of the sensors and of the inputs that are flagged as missing in training


def no_outage(states: int) -> Outage:
    return Outage(np.zeros((3, states)), np.zeros(2))


@compiled_in_place
def add_outage(outage: Outage, flags: Flags, sensors: int, shares: Array, variance: Array) -> None:
    """`shares` are the running shares of the sensors and of the inputs that are missing."""
    for group in range(2):
        start, stop = (0, sensors) if group == SENSORS else (sensors, len(flags))
        missing = 0
        for i in range(start, stop):
            missing += flags[i] == MISSING
        share = shares[group] + _MEMORY * (missing / max(stop - start, 1) - shares[group])
        shares[group] = share if share > _NEGLIGIBLE else 0.0
    of_sensors = max(shares[SENSORS] - outage.usual[SENSORS], 0.0) / (1 - outage.usual[SENSORS])
    of_inputs = max(shares[INPUTS] - outage.usual[INPUTS], 0.0) / (1 - outage.usual[INPUTS])
    if of_sensors + of_inputs > 0:
        of_sensors *= of_sensors * of_sensors  # The last few matter most.
        add_scaled(variance, of_sensors, outage.variances[SENSORS])
        add_scaled(variance, of_inputs, outage.variances[INPUTS])
        add_scaled(variance, of_sensors * of_inputs, outage.variances[BOTH])
