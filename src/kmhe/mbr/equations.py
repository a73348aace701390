"""The right-hand side of BSM-MBR: ASM1 kinetics at 15 °C, aeration and flows. Time is in days."""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled
from kmhe.mbr.columns import COMPONENTS, TANKS

S_I, S_S, X_I, X_S, X_BH, X_BA, X_P, S_O, S_NO, S_NH, S_ND, X_ND, S_ALK = range(13)
FLOW = 13
SOLUBLE = np.array([name.startswith("S_") for name in COMPONENTS])

VOLUME = 1500.0  # m³, each tank
SLUDGE_RECYCLE = 55338.0  # m³/d
WASTE = 200.0  # m³/d
TEMPERATURE = 15.0  # °C

MU_H, K_S, K_OH, K_NO, B_H, ETA_G, ETA_H = 4.0, 10.0, 0.2, 0.5, 0.3, 0.8, 0.8
K_H, K_X, MU_A, K_NH, B_A, K_OA, K_A = 3.0, 0.1, 0.5, 1.0, 0.05, 0.4, 0.05
Y_H, Y_A, F_P, I_XB, I_XP = 0.67, 0.24, 0.08, 0.08, 0.06


def _stoichiometry() -> Array:
    denitrified = (1 - Y_H) / (2.86 * Y_H)
    growth = {S_S: -1 / Y_H, X_BH: 1, S_NH: -I_XB}
    decay = {X_S: 1 - F_P, X_P: F_P, X_ND: I_XB - F_P * I_XP}
    processes: list[dict[int, float]] = [
        growth | {S_O: -(1 - Y_H) / Y_H, S_ALK: -I_XB / 14},
        growth | {S_NO: -denitrified, S_ALK: (denitrified - I_XB) / 14},
        {X_BA: 1, S_O: -(4.57 - Y_A) / Y_A, S_NO: 1 / Y_A, S_NH: -I_XB - 1 / Y_A, S_ALK: -I_XB / 14 - 1 / (7 * Y_A)},
        decay | {X_BH: -1},
        decay | {X_BA: -1},
        {S_ND: -1, S_NH: 1, S_ALK: 1 / 14},
        {X_S: -1, S_S: 1},
        {X_ND: -1, S_ND: 1},
    ]
    return np.array([[process.get(component, 0.0) for component in range(13)] for process in processes])


def _oxygen_saturation(celsius: float) -> float:
    return 14.65 - 0.41 * celsius + 7.99e-3 * celsius**2 - 7.78e-5 * celsius**3


STOICHIOMETRY = _stoichiometry()  # (processes, components)
SATURATION = _oxygen_saturation(TEMPERATURE)
TRANSFER_AT_TEMPERATURE = 1.024 ** (TEMPERATURE - 20) / _oxygen_saturation(20.0)
# Tanks 3, 4 and 5: transfer efficiency in 1/m, depth in m, fouling factor, sensitivity to solids.
DIFFUSERS = np.array([[0.06, 5.0, 0.7, 0.083], [0.06, 5.0, 0.7, 0.083], [0.02, 3.5, 0.9, 0.05]])


@compiled
def process_rates(c: Array) -> tuple[float, ...]:
    """The eight ASM1 rates of one tank, in g/(m³·d)."""
    aerobic = c[S_O] / (K_OH + c[S_O])
    anoxic = (1 - aerobic) * c[S_NO] / (K_NO + c[S_NO])
    growth = MU_H * c[S_S] / (K_S + c[S_S]) * c[X_BH]
    hydrolysis = K_H * c[X_BH] / (K_X * c[X_BH] + c[X_S]) * (aerobic + ETA_H * anoxic)
    return (
        growth * aerobic,
        growth * ETA_G * anoxic,
        MU_A * c[S_NH] / (K_NH + c[S_NH]) * c[S_O] / (K_OA + c[S_O]) * c[X_BA],
        B_H * c[X_BH],
        B_A * c[X_BA],
        K_A * c[S_ND] * c[X_BH],
        hydrolysis * c[X_S],
        hydrolysis * c[X_ND],
    )


@compiled
def oxygen_transfer(c: Array, airflow: float, diffuser: int) -> float:
    """Oxygen transfer in g/(m³·d) for an airflow in Nm³/h."""
    efficiency, depth = DIFFUSERS[diffuser, 0], DIFFUSERS[diffuser, 1]
    solids = 0.75 * (c[X_I] + c[X_S] + c[X_BH] + c[X_BA] + c[X_P]) / 1000
    gain = efficiency * depth * DIFFUSERS[diffuser, 2] * np.exp(-DIFFUSERS[diffuser, 3] * solids)
    gain *= TRANSFER_AT_TEMPERATURE
    # The transferred share e solves e = a + b·(1 − e)/(1 − 0.21·e); the smaller root is the physical one.
    b = gain * 0.95 * SATURATION / 2
    a = b * (1 + 1000 * 9.81 * depth / 101325) - gain * c[S_O]
    middle = 1 + 0.21 * a + b
    share = 2 * (a + b) / (middle + np.sqrt(middle**2 - 0.84 * (a + b)))
    return 24 * airflow * 1200 * 0.232 * share / VOLUME


@compiled
def derivative(tanks: Array, controls: Array, influent: Array, out: Array) -> None:
    """Write d(tanks)/dt into `out`: tanks and out (5, 13), controls (4,), influent (14,)."""
    feed, recycle = influent[FLOW], controls[3]
    anoxic_flow, onward = feed + recycle, feed + SLUDGE_RECYCLE
    aerobic_flow = anoxic_flow + SLUDGE_RECYCLE
    for i in range(13):
        leaving = onward if SOLUBLE[i] else SLUDGE_RECYCLE + WASTE
        out[0, i] = (feed * influent[i] + recycle * tanks[3, i] - anoxic_flow * tanks[0, i]) / VOLUME
        out[1, i] = anoxic_flow * (tanks[0, i] - tanks[1, i]) / VOLUME
        out[2, i] = (anoxic_flow * tanks[1, i] + SLUDGE_RECYCLE * tanks[4, i] - aerobic_flow * tanks[2, i]) / VOLUME
        out[3, i] = aerobic_flow * (tanks[2, i] - tanks[3, i]) / VOLUME
        out[4, i] = (onward * tanks[3, i] - leaving * tanks[4, i]) / VOLUME
    for tank in range(TANKS):
        rates = process_rates(tanks[tank])
        for i in range(13):
            reaction = 0.0
            for process in range(8):
                reaction += rates[process] * STOICHIOMETRY[process, i]
            out[tank, i] += reaction
        if tank >= 2:
            out[tank, S_O] += oxygen_transfer(tanks[tank], controls[tank - 2], tank - 2)
