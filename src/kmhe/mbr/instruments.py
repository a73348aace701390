"""Which instruments the simulated plant has, and their errors in the field.

An instrument that was last calibrated t weeks ago reads

    (1 + gain + drift·t)·(its exact reading) + offset·(its reading in the reference state)

Each calibration draws gain, offset and drift anew, from Gaussians about 0. Every instrument is calibrated at a fixed
interval, on a day of its own. The fields of these classes are keys of params.yaml.
"""

from dataclasses import dataclass, replace

import numpy as np

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.mbr import columns
from kmhe.records.record import Columns, Episode

_SAMPLES_PER_WEEK = 7 * columns.SAMPLES_PER_DAY
_FLOWS = len(columns.CONTROLS) + 1  # the first inputs; the others are the influent's concentrations
_SAMPLING_ROW = 36  # 09:00
_MIN_FACTOR = 0.05  # A probe that has drifted for long still reads something.


@dataclass(frozen=True)
class ErrorSizes:
    """Of one kind of instrument. The first three are standard deviations."""

    gain: float = 0.0  # as a share of the reading
    offset: float = 0.0  # as a share of the reading in the reference state
    drift: float = 0.0  # of the gain, per week
    recalibration: float | None = None  # days from one calibration to the next; None is never

    def __post_init__(self) -> None:
        for name in ("gain", "offset", "drift"):
            if not 0 <= getattr(self, name) <= 1:
                raise KmheError(f"{name} is {getattr(self, name)}; give a share from 0 to 1")
        if self.recalibration is not None and not 1 <= self.recalibration < np.inf:
            raise KmheError(f"recalibration is {self.recalibration}; give 1 day or more, or null for never")

    def times(self, factor: float) -> "ErrorSizes":
        return replace(self, gain=factor * self.gain, offset=factor * self.offset, drift=factor * self.drift)


@dataclass(frozen=True)
class Errors:
    """By default there are none, as in the paper."""

    sensors: ErrorSizes = ErrorSizes()
    analysers: ErrorSizes = ErrorSizes()  # of the influent's seven concentrations
    flows: ErrorSizes = ErrorSizes()  # the three airflows, the recycle and the feed

    def times(self, factor: float) -> "Errors":
        """With every error so many times as large."""
        return Errors(self.sensors.times(factor), self.analysers.times(factor), self.flows.times(factor))


@dataclass(frozen=True)
class Instruments:
    """What the plant records. By default everything, in every row, as in the paper."""

    errors: Errors = Errors()
    installed: tuple[str, ...] | None = None  # the sensors and inputs that it has
    lab_interval: int = 1  # rows from one lab sample of the states to the next; one falls on 09:00 of the first day

    def __post_init__(self) -> None:
        for name in self.installed or ():
            if name not in columns.COLUMNS.measured:
                raise KmheError(f"installed has {name!r}; give sensors and inputs of the plant, such as DO_3 or Q_f")
        if not self.columns.sensors:
            raise KmheError("installed has no sensor; give one or more, such as DO_3")
        if self.lab_interval < 1:
            raise KmheError(f"lab_interval is {self.lab_interval}; give 1 row or more")

    @property
    def columns(self) -> Columns:
        def kept(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(name for name in names if self.installed is None or name in self.installed)

        return replace(columns.COLUMNS, inputs=kept(columns.COLUMNS.inputs), sensors=kept(columns.COLUMNS.sensors))

    def record(self, exact: Episode, rng: np.random.Generator) -> Episode:
        """What these instruments and the lab give of a run that has every column."""
        inputs, sensors, states = with_errors(exact, self.errors, rng)
        return Episode(
            inputs=inputs.compress(np.isin(columns.COLUMNS.inputs, self.columns.inputs), axis=1),
            sensors=sensors.compress(np.isin(columns.COLUMNS.sensors, self.columns.sensors), axis=1),
            states=self.sampled(states),
        )

    def sampled(self, states: Array) -> Array:
        """With NaN in the rows in which the lab takes no sample."""
        is_sampled = (np.arange(len(states)) - _SAMPLING_ROW) % self.lab_interval == 0
        return np.where(is_sampled[:, None], states, np.nan)


# Chosen for kmhe. Probes in service are typically 2 to 5% off, and influent analysers more.
FIELD_ERRORS = Errors(
    sensors=ErrorSizes(gain=0.03, offset=0.005, drift=0.005, recalibration=28),
    analysers=ErrorSizes(gain=0.1, offset=0.01, drift=0.01, recalibration=28),
)
EXACT = Instruments()
PRESETS = {
    "exact": EXACT,
    "field": Instruments(FIELD_ERRORS),
    "probes": Instruments(
        errors=replace(FIELD_ERRORS, flows=FIELD_ERRORS.sensors),
        installed=(*columns.CONTROLS, "Q_f", "DO_3", "DO_4", "DO_5", "NH4_4", "NO3_2", "SOLIDS_4"),
        lab_interval=columns.SAMPLES_PER_DAY,
    ),
}


def with_errors(exact: Episode, errors: Errors, rng: np.random.Generator) -> Episode:
    """Each instrument has its own random stream, so one's size leaves the others' errors alone."""
    reference_inputs = [*columns.REFERENCE_CONTROLS, *columns.REFERENCE_INFLUENT[columns.RECORDED_INFLUENT]]
    references = np.append(columns.sensors_of(columns.REFERENCE_TANKS), reference_inputs)
    n_y = exact.sensors.shape[1]
    analysers = exact.inputs.shape[1] - _FLOWS
    sizes = [errors.sensors] * n_y + [errors.flows] * _FLOWS + [errors.analysers] * analysers
    readings = np.hstack([exact.sensors, exact.inputs])
    for channel, stream in enumerate(rng.spawn(len(sizes))):
        factor, offset = _draw_errors(sizes[channel], exact.rows, stream)
        readings[:, channel] = factor * readings[:, channel] + offset * references[channel]
    return exact._replace(sensors=readings[:, :n_y], inputs=readings[:, n_y:])


def _draw_errors(sizes: ErrorSizes, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """(rows,) each: the factor on one instrument's reading, and its offset."""
    phase = rng.random()
    calibration = np.zeros(rows, int)
    age = np.arange(rows)
    if sizes.recalibration is not None:
        interval = round(sizes.recalibration * columns.SAMPLES_PER_DAY)
        calibration, age = np.divmod(age + int(phase * interval), interval)
    gain, offset, drift = rng.standard_normal((calibration[-1] + 1, 3))[calibration].T
    factor = 1 + sizes.gain * gain + sizes.drift * drift * age / _SAMPLES_PER_WEEK
    return np.maximum(factor, _MIN_FACTOR), sizes.offset * offset
