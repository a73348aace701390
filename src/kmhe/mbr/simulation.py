"""Seeded open-loop runs of the plant, as a plant would record them, with the truth kept apart.

With F one sample of `integrator.advance`, c_ref the reference steady state and each ε standard normal,

    concentrations   c_{k+1} = max(F(c_k, controls_k, influent_k) + disturbance·c_ref·ε, 0)
    sensors          y_k = sensors_of(c_k) + noise·sensors_of(c_ref)·ε
    recorded states  x_k = states_of(c_k) + noise·states_of(c_ref)·ε

`instruments.py` adds the errors of the field to these readings.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.mbr import columns
from kmhe.mbr.equations import S_I
from kmhe.mbr.influent import profile
from kmhe.mbr.instruments import EXACT, Instruments
from kmhe.mbr.integrator import trajectory
from kmhe.mbr.settings import SIMULATION
from kmhe.records.record import Columns, Episode
from kmhe.tables.numeric import to_floats


@dataclass(frozen=True)
class Run:
    recorded: Episode
    truth: Array  # (T, 60) noise-free states, for scoring only
    names: Columns = columns.COLUMNS

    def table(self, *, true_states: bool = False) -> pd.DataFrame:
        inputs, sensors, states = self.recorded
        time = np.arange(len(inputs)) * columns.SAMPLE_DAYS
        names = self.names
        return pd.DataFrame(
            np.column_stack([time, inputs, sensors, self.truth if true_states else states]),
            columns=[*names.time, *names.inputs, *names.sensors, *names.states],
        )


def random_controls(steps: int, rng: np.random.Generator) -> Array:
    """(steps, 4): uniform levels that are held, plus Gaussian dither. The record holds the values as applied."""
    return set_and_applied_controls(steps, rng)[1]


def set_and_applied_controls(steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The levels without their dither, and with it."""
    level_rng, dither_rng = rng.spawn(2)
    count = len(columns.CONTROLS)
    high = np.array(SIMULATION.control_high)
    levels = level_rng.uniform(SIMULATION.control_low, high, (steps // SIMULATION.hold_samples + 1, count))
    held = np.repeat(levels, SIMULATION.hold_samples, axis=0)[:steps]
    dither = dither_rng.normal(0, SIMULATION.dither * high, (steps, count))
    return held, np.maximum(held + dither, 0)


def random_start(rng: np.random.Generator) -> Array:
    """(5, 13) concentrations that the plant can have: where some days of random controls in dry weather leave it."""
    days = int(rng.integers(*SIMULATION.run_in_days, endpoint=True))
    steps = columns.SAMPLES_PER_DAY * days + 1
    controls = random_controls(steps, rng)
    influent = profile("dry", steps, rng)
    no_disturbances = np.zeros((steps, *columns.REFERENCE_TANKS.shape))
    return trajectory(columns.REFERENCE_TANKS, controls, influent, no_disturbances)[-1]


def drive(
    start: Array, controls: Array, influent: Array, rng: np.random.Generator, noise: float, disturbance: float = 0.0
) -> Run:
    """Run the plant on given inputs. Noise and disturbance are standard deviations relative to the reference state."""
    disturbance_rng, sensor_rng, state_rng = rng.spawn(3)
    reference = columns.REFERENCE_TANKS
    disturbances = disturbance_rng.standard_normal((len(controls), *reference.shape)) * disturbance * reference
    disturbances[:, :, S_I] = 0  # it is not a state
    tanks = _integrate_in_pieces(start, controls, influent, disturbances)
    if not np.isfinite(tanks).all():
        row = int(np.argmin(np.isfinite(tanks).all(axis=(1, 2))))
        raise KmheError(f"The plant cannot be integrated at row {row}. Check the controls and influent there.")
    truth = columns.states_of(tanks)
    readings = columns.sensors_of(tanks)
    recorded = Episode(
        inputs=np.column_stack([controls, influent[:, columns.RECORDED_INFLUENT]]),
        sensors=readings + sensor_rng.standard_normal(readings.shape) * noise * columns.sensors_of(reference),
        states=truth + state_rng.standard_normal(truth.shape) * noise * columns.states_of(reference),
    )
    return Run(recorded, truth)


def _integrate_in_pieces(start: Array, controls: Array, influent: Array, disturbances: Array) -> Array:
    """As `trajectory`. Compiled code does not notice Ctrl-C, so Python gets a turn between the pieces."""
    tanks = np.empty(disturbances.shape)
    tanks[0] = start
    for first in range(0, len(controls), SIMULATION.samples_per_call):
        rows = slice(first, first + SIMULATION.samples_per_call + 1)
        tanks[rows] = trajectory(tanks[first], controls[rows], influent[rows], disturbances[rows])
    return tanks


def simulate(
    influent: str = "dry",
    steps: int = 1344,
    seed: int = 0,
    noise: float = 0.01,
    controls: pd.DataFrame | None = None,
    *,
    disturbance: float = 0.0,
    start_at_random: bool = False,
    first_row: int = 0,
    instruments: Instruments = EXACT,
) -> Run:
    """One run. Each random part has its own stream, so changing the noise leaves the inputs as they were.

    `influent` is a name or a file, and is read from its `first_row`. Without `controls`, they are random.
    """
    if not 1 <= steps <= SIMULATION.max_samples:
        raise KmheError(f"Cannot simulate {steps} steps. Give a number from 1 to {SIMULATION.max_samples:,}.")
    if not (0 <= noise <= 1 and 0 <= disturbance <= 1 and seed >= 0):
        raise KmheError("Noise and disturbance must lie between 0 and 1, and the seed must not be negative.")
    control_rng, weather_rng, start_rng, noise_rng, error_rng = np.random.default_rng(seed).spawn(5)
    start = random_start(start_rng) if start_at_random else columns.REFERENCE_TANKS
    control_rows = random_controls(steps, control_rng) if controls is None else _read_controls(controls, steps)
    influent_rows = profile(influent, steps, weather_rng, first_row)
    run = drive(start, control_rows, influent_rows, noise_rng, noise, disturbance)
    return replace(run, recorded=instruments.record(run.recorded, error_rng), names=instruments.columns)


def _read_controls(table: pd.DataFrame, steps: int) -> Array:
    values = to_floats(table, columns.CONTROLS)
    if len(values) < steps:
        raise KmheError(f"The controls table has {len(values)} rows for {steps} steps. Add rows or lower --steps.")
    faulty = np.argwhere(~(np.isfinite(values[:steps]) & (values[:steps] >= 0)))
    if faulty.size:
        row, column = faulty[0]
        raise KmheError(
            f"The controls table, data row {row + 1}, column {columns.CONTROLS[column]!r}: give a flow of 0 or more."
        )
    return np.ascontiguousarray(values[:steps])
