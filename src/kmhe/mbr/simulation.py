"""Seeded open-loop runs of the plant, as a plant would record them, with the truth kept apart."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.mbr import columns
from kmhe.mbr.influent import profile
from kmhe.mbr.integrator import trajectory
from kmhe.records.record import Episode
from kmhe.tables.reading import numeric

CONTROL_LOW = np.array([4000.0, 2000.0, 5000.0, 0.0])
CONTROL_HIGH = np.array([4500.0, 2500.0, 38012.0, 160900.0])
_HOLD_SAMPLES = 40
_DITHER = 0.01
_RUN_IN_DAYS = (1, 56)
MOST_STEPS = 5_000_000


@dataclass(frozen=True)
class Run:
    recorded: Episode
    truth: Array  # (T, 60) noise-free states, for scoring only

    def table(self, *, true_states: bool = False) -> pd.DataFrame:
        inputs, sensors, states = self.recorded
        time = np.arange(len(inputs)) * columns.SAMPLE_DAYS
        names = columns.COLUMNS
        return pd.DataFrame(
            np.column_stack([time, inputs, sensors, self.truth if true_states else states]),
            columns=[*names.time, *names.inputs, *names.sensors, *names.states],
        )


def random_controls(steps: int, rng: np.random.Generator) -> Array:
    """Uniform levels held for 40 samples, plus Gaussian dither. The record holds the values as applied."""
    level_rng, dither_rng = rng.spawn(2)
    levels = level_rng.uniform(CONTROL_LOW, CONTROL_HIGH, (steps // _HOLD_SAMPLES + 1, 4))
    held = np.repeat(levels, _HOLD_SAMPLES, axis=0)[:steps]
    return np.maximum(held + dither_rng.normal(0, _DITHER * CONTROL_HIGH, (steps, 4)), 0)


def random_start(rng: np.random.Generator) -> Array:
    """A state that the plant can be in: where 1 to 56 days of random controls in dry weather leave it."""
    steps = 96 * int(rng.integers(*_RUN_IN_DAYS, endpoint=True)) + 1
    controls, influent = random_controls(steps, rng), profile("dry", steps, rng)
    return trajectory(columns.REFERENCE_TANKS, controls, influent, np.zeros((steps, 5, 13)))[-1]


def drive(
    start: Array, controls: Array, influent: Array, rng: np.random.Generator, noise: float, disturbance: float = 0.0
) -> Run:
    """Run the plant on given inputs. Noise and disturbance are standard deviations relative to the reference state."""
    disturbance_rng, sensor_rng, state_rng = rng.spawn(3)
    reference = columns.REFERENCE_TANKS
    pushes = disturbance_rng.standard_normal((len(controls), 5, 13)) * disturbance * reference
    pushes[:, :, 0] = 0  # S_I is not a state
    tanks = trajectory(start, controls, influent, pushes)
    if not np.isfinite(tanks).all():
        row = int(np.argmin(np.isfinite(tanks).all(axis=(1, 2))))
        raise KmheError(f"The plant cannot be integrated at row {row}. Check the controls and influent there.")
    truth, readings = columns.states_of(tanks), columns.sensors_of(tanks)
    recorded = Episode(
        inputs=np.column_stack([controls, influent[:, columns.RECORDED_INFLUENT]]),
        sensors=readings + sensor_rng.standard_normal(readings.shape) * noise * columns.sensors_of(reference),
        states=truth + state_rng.standard_normal(truth.shape) * noise * columns.states_of(reference),
    )
    return Run(recorded, truth)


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
) -> Run:
    """One run. Each source of chance has its own stream, so changing the noise leaves the inputs as they were."""
    if not 1 <= steps <= MOST_STEPS:
        raise KmheError(f"Cannot simulate {steps} steps. Give a number from 1 to {MOST_STEPS:,}.")
    if not (0 <= noise <= 1 and 0 <= disturbance <= 1 and seed >= 0):
        raise KmheError("Noise and disturbance must lie between 0 and 1, and the seed must not be negative.")
    control_rng, weather_rng, start_rng, noise_rng = np.random.default_rng(seed).spawn(4)
    return drive(
        random_start(start_rng) if start_at_random else columns.REFERENCE_TANKS,
        random_controls(steps, control_rng) if controls is None else _given_controls(controls, steps),
        profile(influent, steps, weather_rng, first_row),
        noise_rng,
        noise,
        disturbance,
    )


def _given_controls(table: pd.DataFrame, steps: int) -> Array:
    values = numeric(table, columns.CONTROLS)
    if len(values) < steps:
        raise KmheError(f"The controls table has {len(values)} rows for {steps} steps. Add rows or lower --steps.")
    faulty = np.argwhere(~(np.isfinite(values[:steps]) & (values[:steps] >= 0)))
    if faulty.size:
        row, column = faulty[0]
        raise KmheError(
            f"The controls table, data row {row + 1}, column {columns.CONTROLS[column]!r}: give a flow of 0 or more."
        )
    return np.ascontiguousarray(values[:steps])
