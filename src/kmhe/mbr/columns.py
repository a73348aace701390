"""The plant's columns, sensors and reference operating point. Concentrations are in g/m³, S_ALK in mol/m³.

The components and the reference point are those of BSM-MBR (Maere et al. 2011); see docs/method/plant.md.
The sensors, and the inputs that the estimator sees, are kmhe's own choice.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.records.record import Columns, Period

TANKS = 5
SAMPLES_PER_DAY = 96
SAMPLE_DAYS = 1 / SAMPLES_PER_DAY
PERIOD = Period(SAMPLE_DAYS, in_seconds=False)

COMPONENTS = ("S_I", "S_S", "X_I", "X_S", "X_BH", "X_BA", "X_P", "S_O", "S_NO", "S_NH", "S_ND", "X_ND", "S_ALK")
COMPONENT_COUNT = len(COMPONENTS)
CONTROLS = ("Q_a3", "Q_a4", "Q_a5", "Q_r2")  # three airflows in Nm³/h, and the internal recycle in m³/d
# The components whose concentration in the influent changes.
VARYING_COMPONENTS = ("S_S", "X_I", "X_S", "X_BH", "S_NH", "S_ND", "X_ND")
# Each tank has these sensors, and each reads a sum of components.
SENSOR_SUMS = {
    "DO": ("S_O",),
    "NH4": ("S_NH",),
    "NO3": ("S_NO",),
    "ALK": ("S_ALK",),
    "COD": ("S_I", "S_S", "X_I", "X_S", "X_BH", "X_BA"),
    "CODf": ("S_I", "S_S"),
    "BOD": ("S_S", "X_S"),
    "SOLIDS": ("X_I", "X_S", "X_BH", "X_BA", "X_P", "X_ND"),
}


def _per_tank(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{name}_{tank}" for tank in range(1, TANKS + 1) for name in names)


COLUMNS = Columns(
    inputs=(*CONTROLS, "Q_f", *(f"{name}_f" for name in VARYING_COMPONENTS)),
    sensors=_per_tank(tuple(SENSOR_SUMS)),
    states=_per_tank(COMPONENTS[1:]),
    time=("time",),
)

# (components, sensors of one tank)
SENSOR_MATRIX = np.column_stack([np.isin(COMPONENTS, summed) for summed in SENSOR_SUMS.values()]).astype(float)

REFERENCE_CONTROLS = np.array([4250.0, 2250.0, 21450.0, 55338.0])
# An influent row is the 13 components, then the flow in m³/d.
REFERENCE_INFLUENT = np.array([30, 69.5, 51.2, 202.32, 28.17, 0, 0, 0, 0, 31.56, 6.95, 10.59, 7, 18446])
# The steady state under those two, (tanks, components). Runs start from it, and noise is sized by it.
REFERENCE_TANKS = np.array(
    [
        [30, 2.25, 2678.62, 82.52, 2699.15, 233.30, 1781.17, 0.01, 4.09, 8.57, 1.08, 5.38, 5.07],
        [30, 1.31, 2678.62, 76.19, 2697.86, 233.07, 1782.50, 0.01, 1.48, 9.22, 0.68, 5.16, 5.30],
        [30, 0.85, 3554.43, 65.13, 3573.19, 311.13, 2372.10, 2.46, 10.08, 1.58, 0.65, 4.73, 4.14],
        [30, 0.77, 3554.43, 59.35, 3572.44, 311.33, 2373.11, 2.19, 11.54, 0.33, 0.63, 4.40, 3.95],
        [30, 0.67, 4722.18, 67.25, 4739.59, 413.41, 3155.87, 8.11, 12.57, 0.07, 0.58, 5.14, 3.85],
    ]
)
# Where the influent columns that the estimator sees stand in an influent row.
RECORDED_INFLUENT = [COMPONENT_COUNT, *(COMPONENTS.index(name) for name in VARYING_COMPONENTS)]


def states_of(tanks: Array) -> Array:
    """(..., 5, 13) concentrations to the (..., 60) states: S_I never changes."""
    return tanks[..., 1:].reshape(*tanks.shape[:-2], -1)


def sensors_of(tanks: Array) -> Array:
    """(..., 5, 13) concentrations to the (..., 40) noise-free readings."""
    return (tanks @ SENSOR_MATRIX).reshape(*tanks.shape[:-2], -1)
