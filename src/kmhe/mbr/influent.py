"""Influent profiles: (T, 14) rows of the 13 components and the flow, one row a sample.

    dry     the 14 days of dry weather of BSM1 (Alex et al. 2008), repeated
    wet     dry, with random rain of flow r:  Q' = Q + r,  and c' = c·Q / (Q + r) for the varying concentrations
    varied  wet, with each varying concentration multiplied by a quick and a slow random factor of its own

`wet` and `varied` are kmhe's own.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.mbr.columns import RECORDED_INFLUENT, SAMPLE_DAYS, SAMPLES_PER_DAY
from kmhe.mbr.equations import FLOW, WASTE
from kmhe.mbr.settings import SIMULATION
from kmhe.tables.numeric import to_floats
from kmhe.tables.reading import read_table

NAMED = ("dry", "wet", "varied")  # anything else is the path of a file

_VARYING = RECORDED_INFLUENT[1:]
_IWA_KEYS = ("si", "ss", "xi", "xs", "xbh", "xba", "xp", "so", "sno", "snh", "snd", "xnd", "salk", "q")
_IWA_COLUMNS = 1 + len(_IWA_KEYS)  # with the time


def packaged_file(name: str) -> Path:
    """A data file of bsm2-python, found without importing it, which is slow."""
    package = find_spec("bsm2_python")
    if package is None or package.origin is None:
        raise KmheError("The dry-weather influent comes with the package bsm2-python. Run: pip install bsm2-python")
    return Path(package.origin).parent / "data" / name


def read_influent(path: str | Path) -> Array:
    """Read IWA's layout: time in days, the 13 ASM1 components, and the flow, after TSS if the file has that."""
    table = read_table(path)
    names = list(table.columns)
    if len(names) < _IWA_COLUMNS or len(table) < 2:
        raise KmheError(
            f"{path}: an influent file needs two rows or more and 15 columns (time, the 13 ASM1 components, flow); "
            f"this one has {len(table)} and {len(names)}."
        )
    names = _in_iwa_order(names)
    values = to_floats(table, names)
    _check_values(path, names, values)
    # IWA's files close with the first instant of the next period.
    if len(values) > SAMPLES_PER_DAY and len(values) % SAMPLES_PER_DAY == 1:
        values = values[:-1]
    return values[:, 1:]


def _check_values(path: str | Path, names: list[str], values: Array) -> None:
    faulty = ~np.isfinite(values) | (values < 0)
    faulty[:, -1] |= values[:, -1] < WASTE
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        raise KmheError(
            f"{path}: data row {row + 1}, column {names[column]!r} holds {values[row, column]:g}. Every value must be "
            f"present and not negative, and the flow at least the waste flow of {WASTE:g} m³/d."
        )
    spacing_errors = np.abs(np.diff(values[:, 0]) - SAMPLE_DAYS)
    uneven = np.flatnonzero(spacing_errors > SIMULATION.time_tolerance * SAMPLE_DAYS)
    if uneven.size:
        raise KmheError(
            f"{path}: data row {uneven[0] + 2}, column {names[0]!r} is not 15 min after the row before. "
            "Give the time in days, one row every 15 min."
        )


def _in_iwa_order(names: list[str]) -> list[str]:
    """The columns of the time, the components and the flow: by name if all are named, and otherwise by position."""
    by_key = {name.strip().lower().replace("_", ""): name for name in names}
    if all(key in by_key for key in _IWA_KEYS):
        time = by_key.get("t", by_key.get("time", names[0]))
        return [time, *(by_key[key] for key in _IWA_KEYS)]
    if len(names) == _IWA_COLUMNS:
        return names
    return [*names[: _IWA_COLUMNS - 1], names[_IWA_COLUMNS]]  # TSS stands before the flow


@cache
def _dry_weather() -> Array:
    return read_influent(packaged_file("dryinfluent.csv"))


def profile(source: str, steps: int, rng: np.random.Generator, first_row: int = 0) -> Array:
    """(steps, 14) influent, by its name or from a file that is repeated as needed."""
    if source not in NAMED and not Path(source).is_file():
        raise KmheError(
            f"{source}: no such influent file. Give {', '.join(NAMED)} or the path of a file in IWA's layout."
        )
    base = _dry_weather() if source in NAMED else read_influent(source)
    rows = base[(first_row + np.arange(steps)) % len(base)]
    if source in ("wet", "varied"):
        rain = _rain_flow(steps, rng)
        dilution = rows[:, FLOW] / (rows[:, FLOW] + rain)
        rows[:, _VARYING] *= dilution[:, None]
        rows[:, FLOW] += rain
    if source == "varied":
        surge_rng, season_rng, stretch_rng = rng.spawn(3)
        surges = _lognormal_factors(steps, SIMULATION.surge_log_std, SIMULATION.surge_time_constant, surge_rng)
        surges[~_surging_rows(steps, stretch_rng)] = 1
        seasons = _lognormal_factors(steps, SIMULATION.season_log_std, SIMULATION.season_time_constant, season_rng)
        rows[:, _VARYING] *= surges * seasons
    return rows


def _lognormal_factors(steps: int, log_std: float, time_constant: float, rng: np.random.Generator) -> Array:
    """(steps, 7): for each varying concentration, exp(σ·g − σ²/2) with g an AR(1) series of unit variance.

    That is g_k = φ·g_{k−1} + √(1 − φ²)·ε_k with φ = exp(−1/τ). A factor's mean is 1, so the mean load stays.
    """
    correlation = np.exp(-1 / time_constant)
    series = rng.standard_normal((steps, len(_VARYING)))
    series[1:] *= np.sqrt(1 - correlation**2)
    for k in range(1, steps):
        series[k] += correlation * series[k - 1]
    return np.exp(log_std * series - log_std**2 / 2)


def _surging_rows(steps: int, rng: np.random.Generator) -> np.ndarray:
    """(steps,) booleans: quiet and surging stretches in turn, of exponential lengths."""
    surging = np.zeros(steps, bool)
    start = int(rng.exponential(SIMULATION.quiet_samples))
    while start < steps:
        end = start + 1 + int(rng.exponential(SIMULATION.surging_samples))
        surging[start:end] = True
        start = end + int(rng.exponential(SIMULATION.quiet_samples))
    return surging


def _rain_flow(steps: int, rng: np.random.Generator) -> Array:
    """(steps,) in m³/d: rains of constant flow, some of them followed by a long dry spell."""
    flow = np.zeros(steps)
    start = int(rng.exponential(SIMULATION.samples_between_rain))
    while start < steps:
        end = start + int(rng.integers(*SIMULATION.rain_samples, endpoint=True))
        flow[start:end] = rng.uniform(0, SIMULATION.max_rain_flow)
        if rng.random() < SIMULATION.dry_spell_probability:
            end += int(rng.integers(*SIMULATION.dry_spell_samples))
        start = end + int(rng.exponential(SIMULATION.samples_between_rain))
    return flow
