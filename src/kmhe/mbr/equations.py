"""The right-hand side of BSM-MBR: ASM1 kinetics at 15 °C, aeration and flows. Time is in days.

Each of the five tanks holds a row c of the 13 concentrations, and

    dc/dt = (Σ Q_in·c_in − Q_out·c) / V + ρ(c)·ν + OTR(c, Q_a)·e_O

where ρ (8,) are the process rates, ν (8, 13) is the stoichiometric matrix, and the oxygen transfer rate OTR adds to
S_O in tanks 3 to 5. Tanks 1 and 2 are anoxic, and tank 5 holds the membrane. The flows are:

    into tank 1    the feed Q_f, and the internal recycle Q_r2 from tank 4
    into tank 3    the sludge recycle Q_r1 from tank 5
    out of tank 5  the waste Q_w, with all components, and the permeate Q_f − Q_w, with the soluble ones only

Sources:
    Henze, Grady, Gujer, Marais and Matsuo (1987), "Activated Sludge Model No. 1" (ASM1), for ρ and ν.
    Alex et al. (2008), "Benchmark Simulation Model no. 1" (BSM1), for the values of their constants.
    Maere et al. (2011), "BSM-MBR", Water Research 45, for the layout and the aeration.
The numbers were read from a public implementation of the benchmark, not from the articles.

benchmarks/nonlinear_mhe.py also runs the three compiled functions on symbols, so they must not branch on a value.
Their arithmetic runs as written, so reordering it changes the last bits of every simulated record.
"""

import numpy as np

from kmhe.arrays import Array
from kmhe.jit import compiled_exactly
from kmhe.mbr.columns import COMPONENT_COUNT, COMPONENTS, TANKS

# Positions in a tank's row. An influent row has the flow after them.
S_I, S_S, X_I, X_S, X_BH, X_BA, X_P, S_O, S_NO, S_NH, S_ND, X_ND, S_ALK = range(COMPONENT_COUNT)
FLOW = COMPONENT_COUNT
SOLUBLE = np.array([name.startswith("S_") for name in COMPONENTS])

VOLUME = 1500.0  # V, m³, each tank
SLUDGE_RECYCLE = 55338.0  # Q_r1, m³/d
WASTE = 200.0  # Q_w, m³/d
TEMPERATURE = 15.0  # °C
FIRST_AERATED_TANK = 2  # counted from 0

# ASM1's kinetic constants. H stands for the heterotrophs, and A for the autotrophs, which nitrify.
MU_H = 4.0  # maximum growth rate, 1/d
MU_A = 0.5
B_H = 0.3  # decay rate, 1/d
B_A = 0.05
K_S = 10.0  # half-saturation constant for substrate, g COD/m³
K_OH = 0.2  # for oxygen, g O₂/m³
K_OA = 0.4
K_NO = 0.5  # for nitrate, g N/m³
K_NH = 1.0  # for ammonium, g N/m³
K_X = 0.1  # for hydrolysis, g of X_S per g of X_BH
K_H = 3.0  # maximum hydrolysis rate k_h, 1/d
K_A = 0.05  # ammonification rate k_a, m³/(g COD·d)
ETA_G = 0.8  # factor on growth without oxygen
ETA_H = 0.8  # factor on hydrolysis without oxygen

# ASM1's stoichiometric constants.
Y_H = 0.67  # yield, g COD of biomass per g COD of substrate
Y_A = 0.24  # yield, g COD of biomass per g N
F_P = 0.08  # share of decayed biomass that becomes inert products
I_XB = 0.08  # nitrogen in biomass, g N/g COD
I_XP = 0.06  # nitrogen in its products, g N/g COD
DENITRIFICATION_OXYGEN = 2.86  # g O₂ that 1 g of nitrate N replaces
NITRIFICATION_OXYGEN = 4.57  # g O₂ that oxidises 1 g of ammonium N
NITROGEN_MASS = 14  # g/mol, since alkalinity is in moles

# Aeration. A diffuser's row is SOTE in 1/m, its depth in m, its fouling factor F, and ω in m³/kg.
DIFFUSERS = np.array([[0.06, 5.0, 0.7, 0.083], [0.06, 5.0, 0.7, 0.083], [0.02, 3.5, 0.9, 0.05]])  # tanks 3, 4 and 5
SOLIDS_PER_COD = 0.75
SALINITY_FACTOR = 0.95  # β, oxygen's saturation in wastewater over that in clean water
WATER_WEIGHT = 1000 * 9.81  # Pa for each m of depth
AIR_PRESSURE = 101325  # Pa
AIR_DENSITY = 1200  # g/m³
OXYGEN_BY_VOLUME = 0.21  # its share of air
OXYGEN_BY_MASS = 0.232


def _stoichiometry() -> Array:
    """ν: the change in each component for a unit of each process, in the order of `process_rates`."""
    nitrate_used = (1 - Y_H) / (DENITRIFICATION_OXYGEN * Y_H)
    growth = {S_S: -1 / Y_H, X_BH: 1, S_NH: -I_XB}
    decay = {X_S: 1 - F_P, X_P: F_P, X_ND: I_XB - F_P * I_XP}
    nitrification = {
        X_BA: 1,
        S_O: -(NITRIFICATION_OXYGEN - Y_A) / Y_A,
        S_NO: 1 / Y_A,
        S_NH: -I_XB - 1 / Y_A,
        S_ALK: -I_XB / NITROGEN_MASS - 2 / (NITROGEN_MASS * Y_A),
    }
    processes: list[dict[int, float]] = [
        growth | {S_O: -(1 - Y_H) / Y_H, S_ALK: -I_XB / NITROGEN_MASS},
        growth | {S_NO: -nitrate_used, S_ALK: (nitrate_used - I_XB) / NITROGEN_MASS},
        nitrification,
        decay | {X_BH: -1},
        decay | {X_BA: -1},
        {S_ND: -1, S_NH: 1, S_ALK: 1 / NITROGEN_MASS},
        {X_S: -1, S_S: 1},
        {X_ND: -1, S_ND: 1},
    ]
    matrix = np.zeros((len(processes), COMPONENT_COUNT))
    for row, changes in zip(matrix, processes, strict=True):
        row[list(changes)] = list(changes.values())
    return matrix


def _oxygen_saturation(celsius: float) -> float:
    """C(T), in g/m³ of clean water under one atmosphere."""
    return 14.65 - 0.41 * celsius + 7.99e-3 * celsius**2 - 7.78e-5 * celsius**3


STOICHIOMETRY = _stoichiometry()
PROCESS_COUNT = len(STOICHIOMETRY)
SATURATION = _oxygen_saturation(TEMPERATURE)
TRANSFER_AT_TEMPERATURE = 1.024 ** (TEMPERATURE - 20) / _oxygen_saturation(20.0)


@compiled_exactly
def process_rates(c: Array) -> tuple[float, ...]:
    """ρ: the eight ASM1 rates of one tank, in g/(m³·d)."""
    aerobic = c[S_O] / (K_OH + c[S_O])
    anoxic = (1 - aerobic) * c[S_NO] / (K_NO + c[S_NO])
    growth = MU_H * c[S_S] / (K_S + c[S_S]) * c[X_BH]
    # ASM1 writes this with X_S/X_BH and X_ND/X_S. This form is defined at X_S = 0 too.
    hydrolysis = K_H * c[X_BH] / (K_X * c[X_BH] + c[X_S]) * (aerobic + ETA_H * anoxic)
    return (
        growth * aerobic,  # aerobic growth of heterotrophs
        growth * ETA_G * anoxic,  # their anoxic growth, which denitrifies
        MU_A * c[S_NH] / (K_NH + c[S_NH]) * c[S_O] / (K_OA + c[S_O]) * c[X_BA],  # growth of autotrophs
        B_H * c[X_BH],  # decay of heterotrophs
        B_A * c[X_BA],  # decay of autotrophs
        K_A * c[S_ND] * c[X_BH],  # ammonification
        hydrolysis * c[X_S],  # hydrolysis of organic matter
        hydrolysis * c[X_ND],  # hydrolysis of organic nitrogen
    )


@compiled_exactly
def oxygen_transfer(c: Array, airflow: float, diffuser: int) -> float:
    """OTR in g/(m³·d), for an airflow Q_a in Nm³/h. With e the share of the air's oxygen that dissolves (AOTE),

        OTR  = 24·Q_a · 1200 · 0.232 · e / V
        e    = SOTE·depth · F · exp(−ω·TSS) · 1.024^(T − 20) / C(20) · (β·C_av − S_O)
        C_av = C(T)/2 · (1 + 1000·9.81·depth/101325 + (1 − e)/(1 − 0.21·e))

    where TSS is the suspended solids in kg/m³, and C_av the saturation averaged over the depth.
    """
    efficiency = DIFFUSERS[diffuser, 0]
    depth = DIFFUSERS[diffuser, 1]
    solids = SOLIDS_PER_COD * (c[X_I] + c[X_S] + c[X_BH] + c[X_BA] + c[X_P]) / 1000
    fouling = DIFFUSERS[diffuser, 2]
    sensitivity_to_solids = DIFFUSERS[diffuser, 3]
    gain = efficiency * depth * fouling * np.exp(-sensitivity_to_solids * solids)
    gain *= TRANSFER_AT_TEMPERATURE
    # That is e = a + b·(1 − e)/(1 − 0.21·e), or 0.21·e² − p·e + a + b = 0. The smaller root is the physical one.
    b = gain * SALINITY_FACTOR * SATURATION / 2
    a = b * (1 + WATER_WEIGHT * depth / AIR_PRESSURE) - gain * c[S_O]
    p = 1 + OXYGEN_BY_VOLUME * a + b
    dissolved_share = 2 * (a + b) / (p + np.sqrt(p**2 - 4 * OXYGEN_BY_VOLUME * (a + b)))
    return 24 * airflow * AIR_DENSITY * OXYGEN_BY_MASS * dissolved_share / VOLUME


@compiled_exactly
def derivative(tanks: Array, controls: Array, influent: Array, out: Array) -> None:
    """Write d(tanks)/dt into `out`: tanks and out (5, 13), controls (4,), influent (14,)."""
    feed = influent[FLOW]
    recycle = controls[3]
    anoxic_flow = feed + recycle  # through tanks 1 and 2
    aerobic_flow = anoxic_flow + SLUDGE_RECYCLE  # through tanks 3 and 4
    membrane_flow = feed + SLUDGE_RECYCLE  # into tank 5
    for i in range(COMPONENT_COUNT):
        outflow = membrane_flow if SOLUBLE[i] else SLUDGE_RECYCLE + WASTE  # the membrane holds particles back
        out[0, i] = (feed * influent[i] + recycle * tanks[3, i] - anoxic_flow * tanks[0, i]) / VOLUME
        out[1, i] = anoxic_flow * (tanks[0, i] - tanks[1, i]) / VOLUME
        out[2, i] = (anoxic_flow * tanks[1, i] + SLUDGE_RECYCLE * tanks[4, i] - aerobic_flow * tanks[2, i]) / VOLUME
        out[3, i] = aerobic_flow * (tanks[2, i] - tanks[3, i]) / VOLUME
        out[4, i] = (membrane_flow * tanks[3, i] - outflow * tanks[4, i]) / VOLUME
    for tank in range(TANKS):
        rates = process_rates(tanks[tank])
        for i in range(COMPONENT_COUNT):
            reaction = 0.0
            for process in range(PROCESS_COUNT):
                reaction += rates[process] * STOICHIOMETRY[process, i]
            out[tank, i] += reaction
        if tank >= FIRST_AERATED_TANK:
            diffuser = tank - FIRST_AERATED_TANK
            out[tank, S_O] += oxygen_transfer(tanks[tank], controls[diffuser], diffuser)
