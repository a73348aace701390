"""The variance that is added while many sensors or inputs are missing at once.

With p and q the running shares of the sensors and of the inputs that are missing, beyond those in training, it is

    p³·V_sensors + q·V_inputs + p³·q·V_both

Sensors stand in for each other, so the last few to go cost the most: hence the cube.
"""

from typing import NamedTuple

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled
from kmhe.online.faults.flags import MISSING, Flags
from kmhe.online.uncertainty.settings import UNCERTAINTY

SENSORS, INPUTS, BOTH = range(3)


class Outage(NamedTuple):
    variances: Array  # V, (3, n_x): with no sensor, with no input, and what having neither adds to those two
    usual_missing_share: (
        Array  # (2,) the shares of the sensors and of the inputs that are flagged as missing in training
    )


def no_outage(states: int) -> Outage:
    return Outage(variances=np.zeros((3, states)), usual_missing_share=np.zeros(2))


@compiled_in_place
def add_outage_variance(outage: Outage, flags: Flags, sensors: int, shares: Array, variance: Array) -> None:
    """Update `shares`, the running shares of the sensors and of the inputs that are missing, and add their variance."""
    for group in range(2):
        start = 0 if group == SENSORS else sensors
        stop = sensors if group == SENSORS else len(flags)
        missing = 0
        for i in range(start, stop):
            missing += flags[i] == MISSING
        share = shares[group] + UNCERTAINTY.outage_rate * (missing / max(stop - start, 1) - shares[group])
        shares[group] = share if share > UNCERTAINTY.outage_over_below else 0.0
    usual = outage.usual_missing_share
    p = max(shares[SENSORS] - usual[SENSORS], 0.0) / (1 - usual[SENSORS])
    q = max(shares[INPUTS] - usual[INPUTS], 0.0) / (1 - usual[INPUTS])
    if p + q > 0:
        p_cubed = p * p * p
        add_scaled(variance, p_cubed, outage.variances[SENSORS])
        add_scaled(variance, q, outage.variances[INPUTS])
        add_scaled(variance, p_cubed * q, outage.variances[BOTH])
