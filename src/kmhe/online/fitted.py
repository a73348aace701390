"""A fitted soft sensor as a plain value: all that estimating needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np

from kmhe.arrays import Array, Indices, Mask
from kmhe.mhe.condensing import Condensed, CondensedWindows
from kmhe.mhe.hankel import Layout
from kmhe.mhe.lift import Lift
from kmhe.mhe.problem import Problem
from kmhe.mhe.tiles import to_tiles
from kmhe.online.bias.correction import BiasModel, default_bias_model
from kmhe.online.context import ModelConstants
from kmhe.online.details import Details
from kmhe.online.faults.error_codes import code_table
from kmhe.online.faults.levels import LevelLimits, level_limits, no_level_limits
from kmhe.online.faults.monitor import Limits
from kmhe.online.faults.parity import Parity, no_parity
from kmhe.online.faults.settings import FAULTS
from kmhe.online.instruments.model import InstrumentModel, instrument_constants
from kmhe.online.lost_sensors import lost_precision
from kmhe.online.settings import STEP_SETTINGS
from kmhe.online.shutdown import shutdown_limits
from kmhe.online.uncertainty.inflation import VarianceInflation, no_inflation
from kmhe.online.uncertainty.outage import Outage, no_outage
from kmhe.online.uncertainty.skew import NO_SKEW, Skew, interval
from kmhe.records.conversions import Conversions
from kmhe.records.record import Columns, Period, Scale, Scaling

_SECONDS_PER_DAY = 86400.0
_MIN_VARIANCE = 1e-12  # The step divides by the usual variance.


class Calibration(NamedTuple):
    """What the training and validation records say of errors and of normal operation, in standardised units."""

    variance: Array  # (n_x,) of the error, with a full window and every sensor
    usual_loo_residual: Array  # (n_y,) the root mean square leave-one-out residual on held-out rows; inf if unknown
    lifted_range: Array  # (2, n_z) low and high of the lifted state; past them the window starts again
    upset_threshold: float  # the residual mean square from which the window's past is not to be trusted
    limits: Limits
    # Version 1 of the model file has none of the rest.
    inflation: VarianceInflation | None = None
    bias: BiasModel | None = None
    cycles: Indices | None = None  # (n_y,) rows from one reading to the next
    parity: Parity | None = None
    calm_slopes: Array | None = None  # (n_x,) how fast the variance falls with a residual mean square below 1
    outage: Outage | None = None
    instruments: InstrumentModel | None = None
    rewind: Array | None = None  # W of `warm_up.py`, (n_z, channels)
    skew: Skew = NO_SKEW


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """The public `Model` wraps it."""

    columns: Columns  # with angles and counters converted; `signals` has the user's names
    period: Period | None
    scaling: Scaling
    bounds: Array  # (2, n_x) in plant units
    lift: Lift
    windows: CondensedWindows  # the problem, with what has been computed from it
    calibration: Calibration
    details: Details

    def with_details(self, **changes: Any) -> Self:
        return replace(self, details=replace(self.details, **changes))

    @property
    def problem(self) -> Problem:
        return self.windows.problem

    @property
    def layout(self) -> Layout:
        return self.problem.gram.layout

    @property
    def conversions(self) -> Conversions:
        return Conversions.of(self.details.reading.schema)

    @property
    def signals(self) -> Columns:
        """The columns as tables and `Estimator.step` have them."""
        return self.conversions.as_signals(self.columns)

    @property
    def weighs_guess(self) -> bool:
        """Whether the first readings set the guess's weight. A model of version 1 keeps its fixed weight."""
        return self.details.tuning.weighs_guess and self.calibration.inflation is not None

    @property
    def rows_per_day(self) -> float:
        if self.period is None or not self.period.in_seconds:
            return STEP_SETTINGS.rows_per_day
        return _SECONDS_PER_DAY / self.period.length

    @property
    def skew_shifts(self) -> Array:
        """(n_x,) as in `Skew`, and 0 for each state that is not skewed."""
        shifts = self.calibration.skew.shifts
        return shifts if len(shifts) else np.zeros(len(self.columns.states))

    @property
    def skewed_states(self) -> tuple[str, ...]:
        return tuple(compress(self.columns.states, self.skew_shifts))

    def interval(self, x: Array, std: Array, states: Any = slice(None)) -> tuple[Array, Array]:
        """The low and high end of the 95% intervals of estimates, (..., n_x), or of those of the indexed `states`."""
        return interval(self.skew_shifts[states], x, std)

    def covers(self, x: Array, std: Array, values: Array, states: Any = slice(None)) -> Mask:
        """Whether each value lies in its estimate's interval. False where either is NaN."""
        low, high = self.interval(x, std, states)
        return (low <= values) & (values <= high)

    @cached_property
    def constants(self) -> ModelConstants:
        layout = self.layout
        calibration = self.calibration
        states = len(calibration.variance)
        variance = np.maximum(calibration.variance, _MIN_VARIANCE)
        low, high = calibration.lifted_range
        start_range = STEP_SETTINGS.start_range
        schema = self.details.reading.schema
        bank = self.lift.readout.bank
        channel_scale = Scale(*np.hstack([self.scaling.sensors, self.scaling.inputs]))
        may_leave_out = calibration.parity.has_redundancy if calibration.parity else np.zeros(layout.y + layout.u)
        return ModelConstants(
            scheduler=self.lift.scheduler.to_tiles(),
            kronecker=self.lift.kronecker,
            readout=self.lift.readout,
            readout_weights=to_tiles(self.lift.readout.weights),
            lost_precision=lost_precision(bank) if self.details.tracks_lost_sensors else np.zeros((0, 0)),
            channel_scale=channel_scale,
            state_scale=Scale(*np.array(self.scaling.states, float)),
            bounds=np.array(self.bounds, float),
            variance_unit=self.problem.weights.alpha / self.problem.gram.columns,
            error_codes=code_table(schema.error_codes if schema else {}, (*self.columns.sensors, *self.columns.inputs)),
            shutdown=shutdown_limits(channel_scale, self.details.reading.longest_still),
            levels=self._level_limits(channel_scale),
            usual_variance=variance,
            usual_loo_residual=calibration.usual_loo_residual,
            lifted_range=np.array([np.minimum(low, -start_range), np.maximum(high, start_range)]),
            upset_threshold=calibration.upset_threshold,
            limits=calibration.limits,
            inflation=calibration.inflation or no_inflation(layout.y, layout.u, states),
            bias=calibration.bias or default_bias_model(variance, layout.y + layout.u, self.rows_per_day),
            cycles=np.ones(layout.y, np.int64) if calibration.cycles is None else calibration.cycles,
            parity=(calibration.parity or no_parity()).to_tiles(),
            calm_slopes=np.zeros(states) if calibration.calm_slopes is None else calibration.calm_slopes,
            outage=calibration.outage or no_outage(states),
            rewind=np.zeros((0, 0)) if calibration.rewind is None else calibration.rewind,
            skew=calibration.skew,
            instruments=instrument_constants(
                calibration.instruments, channel_scale, self.scaling.states.std, layout.y, may_leave_out
            ),
        )

    def _level_limits(self, channel_scale: Scale) -> LevelLimits:
        levels = self.details.levels or {}
        channels = (*self.columns.sensors, *self.columns.inputs)
        if not all(name in levels for name in channels):
            return no_level_limits()
        limits = self.calibration.limits
        margin = FAULTS.absurd_margin * np.maximum(limits.high - limits.low, 1)
        absurd = channel_scale.undo(np.array([limits.low - margin, limits.high + margin]))
        return level_limits([levels[name] for name in channels], channel_scale.std, absurd, self.layout.y)

    def variance(self, window: Condensed) -> Array:
        """(n_x,) the calibrated variance, plus what this window leaves open beyond a full one."""
        extra = state_variances(window) - state_variances(self.windows.full)
        return self.calibration.variance + self.constants.variance_unit * np.maximum(extra, 0)

    def __getstate__(self) -> dict[str, Any]:
        return _without_cache(vars(self))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(_without_cache(attributes))  # A pickle of release 0.2.0 holds it, in an older form.


def _without_cache(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if name != "constants"}


def state_variances(window: Condensed) -> Array:
    """(n_x,) the posterior variance of the newest estimate, in the problem's units."""
    return window.covariance.diagonal()[window.lifted : window.lifted + window.states]
