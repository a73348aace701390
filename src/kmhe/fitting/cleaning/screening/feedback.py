"""Inputs that a controller sets from a sensor.

A PID controller's output u is a linear function of its own past and of its sensor y:

    u(k) = a₁·u(k − 1) + a₂·u(k − 2) + b₀·y(k) + b₁·y(k − 1) + b₂·y(k − 2) + c

An input follows a sensor if the terms in y explain most of what its own past leaves open. Such a record cannot tell
the effect of the input from that of the sensor (Ljung, "System Identification", section 13.4).
"""

from collections.abc import Iterator

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.cleaning.screening import statistics
from kmhe.fitting.cleaning.screening.findings import Finding
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.worksheet import Worksheet

_ORDER = 2


def find_feedback(sheet: Worksheet) -> Iterator[Finding]:
    sensors = sheet.witnesses(sheet.sensors)
    rows = statistics.spread_evenly(np.flatnonzero(sheet.episode[_ORDER:] == sheet.episode[:-_ORDER]) + _ORDER)
    if not sensors or not sheet.inputs or len(rows) < SETTINGS.min_feedback_rows:
        return
    windows = rows[:, None] - np.arange(_ORDER + 1)  # (rows, lags), the present first
    readings = sheet.values[:, sensors][windows]  # (rows, lags, sensors)
    changes = [statistics.standardise(readings[:, lag] - readings[:, lag + 1]) for lag in range(_ORDER)]
    signs = [*changes, statistics.standardise(readings[:, 0])]
    for column in sheet.to_check(sheet.inputs):
        window = sheet.values[windows, column.number]
        moves = statistics.standardise(window[:, :1] - window[:, 1:2])[:, 0]
        likeness = np.max([np.abs(moves @ sign) for sign in signs], axis=0)
        candidates = statistics.strongest(likeness, SETTINGS.max_controlled_sensors)
        shares = [_share_explained(window, readings[:, :, sensor]) for sensor in candidates]
        if max(shares) > SETTINGS.min_feedback_share:
            sensor = sheet.names[sensors[candidates[np.argmax(shares)]]]
            seen = f"follows the sensor {sensor!r}, as an input does under feedback control"
            advice = (
                "The record hardly shows what the input does on its own, so estimates may be poor when the loop is "
                "opened or retuned. Add rows in which it was moved by hand."
            )
            yield Finding(column.name, "under feedback", seen, advice)


def _share_explained(inputs: Array, sensor: Array) -> float:
    """Both are (rows, lags). Rows in which the input sits at a limit tell nothing of the controller."""
    is_free = (inputs[:, 0] > np.fmin.reduce(inputs[:, 0])) & (inputs[:, 0] < np.fmax.reduce(inputs[:, 0]))
    usable = is_free & ~np.isnan(inputs + sensor).any(axis=1)
    inputs = inputs[usable]
    sensor = sensor[usable]
    if len(inputs) < SETTINGS.min_feedback_rows or len(np.unique(sensor)) < SETTINGS.min_levels:
        return 0.0
    is_held = (inputs[:, 0] == inputs[:, 1]) & (sensor[:, 0] != sensor[:, 1])
    on_its_own = statistics.fit_error(inputs[:, 1:], inputs[:, 0])
    if is_held.mean() > SETTINGS.max_held_share or not on_its_own > SETTINGS.min_input_innovation * inputs[:, 0].std():
        return 0.0
    causes = sensor[:, 1:] if _may_be_meter(inputs, sensor) else sensor
    with_sensor = statistics.fit_error(np.hstack([inputs[:, 1:], causes]), inputs[:, 0])
    return 1 - (with_sensor / on_its_own) ** 2


def _may_be_meter(inputs: Array, sensor: Array) -> bool:
    """Whether the sensor may just measure the input, with noise. Then only its earlier readings count as a cause."""
    input_roughness, sensor_roughness = (np.diff(signal, 2).std() / signal.std() for signal in (inputs, sensor))
    rises_with_it = np.corrcoef(inputs[:, 0], sensor[:, 0])[0, 1] > SETTINGS.min_copy_correlation
    return bool(rises_with_it and sensor_roughness >= input_roughness)
