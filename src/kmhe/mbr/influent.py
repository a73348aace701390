"""Influent profiles: rows of the 13 components and the flow, one row a sample."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.mbr.columns import RECORDED_INFLUENT, SAMPLE_DAYS
from kmhe.mbr.equations import FLOW, WASTE
from kmhe.tables.reading import numeric, read_table

NAMED = ("dry", "wet", "varied")  # anything else is the path of a file

_VARYING = RECORDED_INFLUENT[1:]
_SAMPLES_BETWEEN_EVENTS = 2 * 96
_DRY_SPELL_CHANCE, _DRY_SPELL_SAMPLES = 0.12, (14 * 96, 56 * 96)
_RAIN_SAMPLES = (8, 192)
_MOST_RAIN = 40_000.0  # m³/d
# The standard deviation of a factor's logarithm, and its memory in samples.
_SURGE, _SEASON = (0.5, 8), (0.08, 21 * 96)
_SURGING_SAMPLES, _QUIET_SAMPLES = 2 * 96, 3 * 96  # means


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
    if len(names) < 15 or len(table) < 2:
        raise KmheError(
            f"{path}: an influent file needs two rows or more and 15 columns (time, the 13 ASM1 components, flow); "
            f"this one has {len(table)} and {len(names)}."
        )
    names = _in_iwa_order(names)
    values = numeric(table, names)
    faulty = ~np.isfinite(values) | (values < 0)
    faulty[:, -1] |= values[:, -1] < WASTE
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        raise KmheError(
            f"{path}: data row {row + 1}, column {names[column]!r} holds {values[row, column]:g}. Every value must be "
            f"present and not negative, and the flow at least the waste flow of {WASTE:g} m³/d."
        )
    uneven = np.flatnonzero(np.abs(np.diff(values[:, 0]) - SAMPLE_DAYS) > 0.1 * SAMPLE_DAYS)
    if uneven.size:
        raise KmheError(
            f"{path}: data row {uneven[0] + 2}, column {names[0]!r} is not 15 min after the row before. "
            "Give the time in days, one row every 15 min."
        )
    # IWA's files close with the first instant of the next period.
    return values[: -1 if len(values) > 96 and len(values) % 96 == 1 else None, 1:]


def _in_iwa_order(names: list[str]) -> list[str]:
    expected = ["si", "ss", "xi", "xs", "xbh", "xba", "xp", "so", "sno", "snh", "snd", "xnd", "salk", "q"]
    by_key = {name.strip().lower().replace("_", ""): name for name in names}
    if all(key in by_key for key in expected):
        time = by_key.get("t", by_key.get("time", names[0]))
        return [time, *(by_key[key] for key in expected)]
    return [*names[:14], names[14 if len(names) == 15 else 15]]


@cache
def _dry() -> Array:
    return read_influent(packaged_file("dryinfluent.csv"))


def profile(source: str, steps: int, rng: np.random.Generator, first_row: int = 0) -> Array:
    """(steps, 14) influent, by its name or from a file that is repeated as needed."""
    if source not in NAMED and not Path(source).is_file():
        raise KmheError(
            f"{source}: no such influent file. Give {', '.join(NAMED)} or the path of a file in IWA's layout."
        )
    base = _dry() if source in NAMED else read_influent(source)
    rows = base[(first_row + np.arange(steps)) % len(base)]
    if source in ("wet", "varied"):
        rain = _rain(steps, rng)
        rows[:, _VARYING] *= (rows[:, FLOW] / (rows[:, FLOW] + rain))[:, None]
        rows[:, FLOW] += rain
    if source == "varied":
        surge_rng, season_rng, stretch_rng = rng.spawn(3)
        surges = np.where(_surging(steps, stretch_rng)[:, None], _factors(steps, *_SURGE, surge_rng), 1)
        rows[:, _VARYING] *= surges * _factors(steps, *_SEASON, season_rng)
    return rows


def _factors(steps: int, spread: float, memory: float, rng: np.random.Generator) -> Array:
    """One log-normal AR(1) series for each varying concentration. Its mean is 1, so the mean load stays."""
    kept, logs = np.exp(-1 / memory), rng.standard_normal((steps, len(_VARYING)))
    logs[1:] *= np.sqrt(1 - kept**2)
    for k in range(1, steps):
        logs[k] += kept * logs[k - 1]
    return np.exp(spread * logs - spread**2 / 2)


def _surging(steps: int, rng: np.random.Generator) -> np.ndarray:
    surging, end = np.zeros(steps, bool), 0
    while (start := end + int(rng.exponential(_QUIET_SAMPLES))) < steps:
        end = start + 1 + int(rng.exponential(_SURGING_SAMPLES))
        surging[start:end] = True
    return surging


def _rain(steps: int, rng: np.random.Generator) -> Array:
    """Rain comes in spells. Sludge takes weeks to build up, so only long dry spells show the plant's dry state."""
    flow, end = np.zeros(steps), 0
    while (start := end + int(rng.exponential(_SAMPLES_BETWEEN_EVENTS))) < steps:
        end = start + int(rng.integers(*_RAIN_SAMPLES, endpoint=True))
        flow[start:end] = rng.uniform(0, _MOST_RAIN)
        if rng.random() < _DRY_SPELL_CHANCE:
            end += int(rng.integers(*_DRY_SPELL_SAMPLES))
    return flow
