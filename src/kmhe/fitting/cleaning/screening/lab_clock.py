"""Lab results that fit the readings of another time.

For each shift s and time constant τ, the results are regressed on the readings z, passed through a first-order lag:

    x(k) ≈ βᵀ·lag_τ(z)(k + s) + β₀

A plant's own dynamics give s ≤ 0, mostly with τ > 0. A pure dead time between all sensors and the sample point cannot
be told from a clock that is ahead, so s < 0 counts only with no lag, and at whole hours, as time zones differ.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from kmhe.arrays import Array, Indices, Mask
from kmhe.fitting.cleaning.screening import statistics
from kmhe.fitting.cleaning.screening.findings import Finding
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.worksheet import Column, Worksheet
from kmhe.records.periods import format_period
from kmhe.records.record import Period
from kmhe.tables.options import parse_shift

_HOUR = 3600.0


class _Shift(NamedTuple):
    number: int  # among those that are tried
    rows: int
    lag: float  # τ, in rows
    error: float
    error_as_given: float


def find_lab_shift(sheet: Worksheet) -> Iterator[Finding]:
    """One finding at most, since the option shifts all states."""
    period = sheet.record.period
    measured = sheet.witnesses(sheet.measured)
    grab_samples = [state for state in sheet.states if not sheet.is_composite(state)]
    if period is None or not measured or not grab_samples:
        return
    readings = statistics.standardise(statistics.interpolate(sheet.values[:, measured]))
    is_input = np.array(measured) < sheet.sensors.start
    for state in statistics.spread_evenly(np.array(grab_samples), SETTINGS.max_clock_states):
        column = sheet.column(state)
        if len(column.rows) < SETTINGS.min_clock_labs:
            continue
        if found := _Search(sheet, column, period).clock_error(readings, is_input):
            yield _finding(sheet, column.name, period, found)
            return


def _shifts(period: Period) -> Indices:
    """In rows, with 0 among them."""
    if not period.in_seconds or period.length > _HOUR:
        return np.arange(-SETTINGS.max_shift_rows, SETTINGS.max_shift_rows + 1)
    step = max(SETTINGS.shift_step, period.length)
    count = int(SETTINGS.max_shift // step)
    return np.round(np.arange(-count, count + 1) * step / period.length).astype(np.int64)


def _with_lag(readings: Array, lag: float) -> Array:
    if not lag:
        return readings
    decay = np.exp(-1 / lag)
    return np.asarray(lfilter([1 - decay], [1, -decay], readings - readings[0], axis=0))


class _Search:
    def __init__(self, sheet: Worksheet, column: Column, period: Period) -> None:
        self.period = period
        self.shifts = _shifts(period)
        sample = statistics.spread_evenly(np.arange(len(column.rows)), SETTINGS.max_clock_labs)
        rows = column.rows[sample]
        self.results = column.values[sample]
        stops = np.cumsum(sheet.lengths)[sheet.episode[rows]]
        starts = stops - np.array(sheet.lengths)[sheet.episode[rows]]
        shifted = rows + self.shifts[:, None]
        self.rows = np.clip(shifted, starts, stops - 1)  # (shifts, results)
        self.is_inside = shifted == self.rows
        self.unshifted = len(self.shifts) // 2

    def clock_error(self, readings: Array, is_input: Mask) -> _Shift | None:
        centred = self.results - self.results.mean()
        likeness = np.max([np.abs(centred @ readings[rows]) for rows in self.rows], axis=0)
        chosen = statistics.strongest(likeness, statistics.regressor_count(len(centred)))
        readings = readings[:, chosen]
        found = self._best_shift(readings)
        if found and self._is_far_better(found.error, found.error_as_given):
            return found if self._is_the_clock(found, readings, is_input[chosen]) else None
        return None

    def _best_shift(self, readings: Array) -> _Shift | None:
        static = self._errors(readings, 0)
        if not static.min() < SETTINGS.clock_error_worth_search * static[self.unshifted]:
            return None
        reach = abs(self.shifts[static.argmin()])
        lags = reach * np.array([0, *SETTINGS.lag_shares])
        errors = np.array([static, *(self._errors(readings, lag) for lag in lags[1:])])  # (lags, shifts)
        has_lag = errors.min() < SETTINGS.min_lag_gain * errors[lags <= reach * SETTINGS.smoothing_share].min()
        best = int(errors.min(axis=0).argmin() if has_lag else static.argmin())
        lag = lags[errors[:, best].argmin()] if has_lag else 0.0
        return _Shift(best, int(self.shifts[best]), lag, errors[:, best].min(), errors[:, self.unshifted].min())

    def _is_the_clock(self, found: _Shift, readings: Array, is_input: Mask) -> bool:
        """A clock shifts all channels alike, and a dead time or a lag only some. So each has a vote."""
        of_inputs = self._errors_by_inputs(readings[:, is_input], abs(found.rows))
        by_inputs = self._evidence(of_inputs[found.number], of_inputs[self.unshifted])
        votes = np.array([by_inputs, *self._votes_of_sensors(found, readings, is_input)])
        if votes.min() < -SETTINGS.min_vote:
            return False
        is_seconded = np.count_nonzero(votes > SETTINGS.min_vote) > 1
        if found.rows < 0:
            needs_sensors = found.error < SETTINGS.max_clock_error * of_inputs.min()
            return bool(is_seconded and needs_sensors and not found.lag and self._is_whole_hours(found.rows))
        if by_inputs > SETTINGS.min_clock_evidence:  # No state moves before the input that moves it.
            return True
        is_exact = found.error < SETTINGS.max_unexplained_by_one * self.results.std()
        are_sluggish = self._error_of_sluggish_sensors(readings, found.number) < found.error
        return bool((is_seconded or is_exact) and not are_sluggish and self._is_whole_hours(found.rows))

    def _errors_by_inputs(self, inputs: Array, reach: int) -> Array:
        """(shifts,) each with the lag that suits it best."""
        if not inputs.size:
            return np.full(len(self.shifts), self.results.std())
        inputs = np.vstack([inputs[:1], inputs[:-1]])  # An input acts in the row after its own.
        return np.asarray(np.min([self._errors(inputs, reach * share) for share in (0, *SETTINGS.lag_shares)], axis=0))

    def _votes_of_sensors(self, found: _Shift, readings: Array, is_input: Mask) -> Iterator[float]:
        """For each, the evidence for shifting it along with the other channels."""
        inside = self.is_inside[found.number]
        results = self.results[inside]
        lagged = _with_lag(readings, found.lag)
        shifted = lagged[self.rows[found.number, inside]]
        error = statistics.fit_error(shifted, results)
        for sensor in np.flatnonzero(~is_input):
            mixed = shifted.copy()
            mixed[:, sensor] = lagged[self.rows[self.unshifted, inside], sensor]
            yield self._evidence(error, statistics.fit_error(mixed, results))

    def _error_of_sluggish_sensors(self, readings: Array, best: int) -> float:
        """Sensors that lag the state give x = y + τ·dy/dt, which their level and slope at half the shift fit well."""
        half = (best - self.unshifted) // 2
        around = [self.rows[self.unshifted + half], self.rows[self.unshifted - max(half, 1)]]
        return statistics.fit_error(np.hstack([readings[rows] for rows in around]), self.results)

    def _evidence(self, error: float, other_error: float) -> float:
        """The log-likelihood ratio for the fit with the first error, if results and errors were independent."""
        return float((len(self.results) - statistics.regressor_count(len(self.results))) * np.log(other_error / error))

    def _errors(self, readings: Array, lag: float) -> Array:
        """(shifts,) with a time constant of `lag` rows; inf where too many results leave their episode."""
        readings = _with_lag(readings, lag)
        errors = np.full(len(self.shifts), np.inf)
        for number, (rows, inside) in enumerate(zip(self.rows, self.is_inside, strict=True)):
            if inside.mean() >= SETTINGS.min_share_inside:
                errors[number] = statistics.fit_error(readings[rows[inside]], self.results[inside])
        return errors

    def _is_far_better(self, error: float, as_given: float) -> bool:
        is_significant = self._evidence(error, as_given) > SETTINGS.min_clock_evidence
        matters = as_given > SETTINGS.min_lab_scatter * self.results.std()
        explains_most = error < SETTINGS.max_unexplained * self.results.std()
        return bool(is_significant and matters and explains_most and error < SETTINGS.max_clock_error * as_given)

    def _is_whole_hours(self, shift: int) -> bool:
        seconds = abs(shift) * self.period.length
        hours = round(seconds / _HOUR)
        is_whole = hours > 0 and abs(seconds - hours * _HOUR) <= self.period.length / 2
        return self.period.in_seconds and is_whole and seconds <= SETTINGS.max_shift


def _finding(sheet: Worksheet, name: str, period: Period, found: _Shift) -> Finding:
    length = found.rows * period.length
    if period.in_seconds and abs(length - _HOUR * round(length / _HOUR)) <= period.length / 2 < _HOUR / 2:
        length = _HOUR * round(length / _HOUR)
    given = sheet.record.reading.lab_shift
    total = length + (parse_shift(given)[0] if given else 0)
    distance = format_period(Period(abs(length), period.in_seconds))
    seen = (
        f"fits the readings best {distance} {'after' if length > 0 else 'before'} its results' times: "
        f"a simple fit misses by {found.error:.2g} there, and by {found.error_as_given:.2g} at the times as given"
    )
    advice = f"If the lab's clock is off, give --lab-shift {_as_length(total, period)}."
    advice += " If that is the dead time between the sensors and the sample point, the times are right."
    return Finding(name, "shifted in time", seen, advice)


def _as_length(length: float, period: Period) -> str:
    if not period.in_seconds:
        return f"{length:g}"
    for seconds, unit in ((_HOUR, "h"), (60, "min")):
        if length % seconds == 0:
            return f"{length / seconds:g}{unit}"
    return f"{length:g}s"
