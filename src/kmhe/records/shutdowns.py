"""Stretches in which the plant stands still: its readings drop to zero together, or freeze together.

`readings` is (rows, signals), and its first `inputs` columns are the inputs. The others are the sensors.
This is for a whole record. In service, `online/shutdown.py` finds shutdowns row by row.
"""

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask, true_runs
from kmhe.records.settings import SHUTDOWNS


def shutdown_rows(readings: Array, states: Array, inputs: int) -> Mask:
    """The shutdowns of a whole record. Plateaus, rests and cycles that switch something off are not among them."""
    max_stops = max(SHUTDOWNS.always_rare, len(readings) / SHUTDOWNS.rows_per_shutdown)
    is_down = _switched_off_rows(readings, inputs, max_stops)
    others = np.flatnonzero(~is_down)
    for rows in _frozen_stretches(readings[others], states[others], inputs, max_stops):
        is_down[others[rows]] = True
    return is_down


def still_lengths(readings: Array, inputs: int) -> list[int]:
    """The lengths of the stretches in which no reading changes."""
    return [_length(rows) for rows in true_runs(_unchanged_rows(readings, inputs))]


def _length(rows: slice) -> int:
    return rows.stop - rows.start


def _zero_rows(readings: Array, size: Array, avoids_zero: np.ndarray, inputs: int) -> tuple[Mask, Mask]:
    """The rows in which half of the signals are near a zero that they usually avoid, and the rows of only zeros.

    Either takes two signals, and a sensor that is near such a zero.
    """
    is_low = (np.abs(readings) <= SHUTDOWNS.near_zero * size) & avoids_zero
    has_low_sensor = is_low[:, inputs:].any(axis=1)
    near_zero = is_low.sum(axis=1) >= max(2, readings.shape[1] / 2)
    is_zero = readings == 0
    all_zero = (is_zero | np.isnan(readings)).all(axis=1) & (is_zero.sum(axis=1) >= 2)
    return near_zero & has_low_sensor, all_zero & has_low_sensor


def _switched_off_rows(readings: Array, inputs: int, max_stops: float) -> Mask:
    """The rows of only zeros, and the long stretches near zero unless those are frequent."""
    size = pd.DataFrame(np.abs(readings)).quantile(SHUTDOWNS.size_quantile).to_numpy()
    near_zero, all_zero = _zero_rows(readings, size, _avoids_zero(readings, size), inputs)
    is_off = near_zero | all_zero
    for rows in true_runs(~is_off):
        is_inner = rows.start > 0 and rows.stop < len(is_off)
        is_off[rows] = is_inner and _length(rows) <= SHUTDOWNS.max_interruption
    is_cycle = len(true_runs(is_off & ~all_zero)) > max_stops
    if is_cycle:
        return all_zero
    for rows in true_runs(is_off):
        is_off[rows] = _length(rows) >= SHUTDOWNS.min_off_rows
    return is_off | all_zero


def _avoids_zero(readings: Array, size: Array) -> Mask:
    """For each signal, whether it stays clear of zero while the plant runs."""
    running = pd.DataFrame(readings).where(np.abs(readings) > SHUTDOWNS.near_zero * size)
    count = running.count()
    is_often_low = (running.abs() < SHUTDOWNS.low * size).sum() > SHUTDOWNS.max_low_share * count
    changes_sign = np.minimum((running < 0).sum(), (running > 0).sum()) > SHUTDOWNS.max_other_sign_share * count
    return (size > 0) & ~(is_often_low | changes_sign).to_numpy()


def _unchanged_rows(readings: Array, inputs: int) -> Mask:
    """The rows in which a sensor is read and no reading differs from its signal's last one."""
    previous = pd.DataFrame(readings).ffill().shift().to_numpy()
    is_missing = np.isnan(readings)
    has_sensor = ~is_missing[:, inputs:].all(axis=1)
    return np.asarray(((readings == previous) | is_missing).all(axis=1) & has_sensor)


def _frozen_stretches(readings: Array, states: Array, inputs: int, max_stops: float) -> list[slice]:
    """Long stretches in which sensors that are otherwise noisy stop dead, rather than settle or saturate."""
    is_still = _unchanged_rows(readings, inputs)
    still_stretches = true_runs(is_still)
    candidates = [rows for rows in still_stretches if _length(rows) >= SHUTDOWNS.min_frozen_rows]
    if not 0 < len(candidates) <= max_stops or (~is_still).sum() < SHUTDOWNS.min_moving_rows:
        return []
    short_lengths = [length for length in map(_length, still_stretches) if length < SHUTDOWNS.min_frozen_rows]
    min_length = SHUTDOWNS.frozen_factor * np.median(short_lengths or [0])
    sensors = pd.DataFrame(readings[:, inputs:]).ffill()
    changes = sensors.diff().abs()
    usual_change = changes[~is_still].median()
    large_change = changes[~is_still].quantile(SHUTDOWNS.large_change_quantile)

    frozen = []
    for rows in candidates:
        has_jumped = changes.iloc[rows.start - 1] > SHUTDOWNS.jump_factor * large_change
        level = sensors.iloc[rows.start]
        is_saturated = ((level == sensors.min()) | (level == sensors.max())) & ~has_jumped
        stopped_sensors = int((_is_noisy_near(rows, changes, usual_change) & ~is_saturated).sum())
        states_move = (pd.DataFrame(states[rows]).nunique() > 2).any()
        is_frozen = stopped_sensors >= 2 or (stopped_sensors == 1 and has_jumped.any() and not states_move)
        if is_frozen and _length(rows) >= min_length:
            # After a jump, the first row at the frozen level is part of the shutdown too.
            frozen.append(slice(rows.start - 1, rows.stop) if has_jumped.any() else rows)
    return frozen


def _is_noisy_near(rows: slice, changes: pd.DataFrame, usual_change: pd.Series) -> pd.Series:
    """For each sensor, whether it moved as usual just before a still stretch, or else just after it."""
    entry = rows.start - 1  # the change into the stretch may be a jump, as may the one out of it
    context = changes[max(entry - SHUTDOWNS.context_rows, 0) : entry]
    if len(context) < SHUTDOWNS.min_context_rows:
        context = changes[rows.stop + 1 : rows.stop + 1 + SHUTDOWNS.context_rows]
    moves_often = (context > 0).mean() >= SHUTDOWNS.moving_share
    moves_enough = context.median() >= SHUTDOWNS.min_context_change * usual_change
    return (usual_change > 0) & moves_often & moves_enough
