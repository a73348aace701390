"""The numbers that page.js draws. No text of the user's is among them, so the plotting library never reads any."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kmhe.arrays import Array
from kmhe.report.findings import Findings
from kmhe.report.flags import Flag
from kmhe.report.packing import pack
from kmhe.report.settings import SETTINGS
from kmhe.report.thinning import decimate, find_spells, spread_evenly
from kmhe.report.time_axis import TimeAxis


def plot_data(findings: Findings, axis: TimeAxis, lanes: Sequence[Flag]) -> dict[str, Any]:
    """Ready for JSON. Times are positions on the axis, and long columns are packed."""
    times = axis.positions
    time_resolution = SETTINGS.time_resolution * axis.step

    def pack_spells(flags: Sequence[Flag]) -> dict[str, Any]:
        is_flagged = np.zeros(len(times), bool)
        for flag in flags:
            is_flagged[flag.rows] = True
        firsts, lasts = find_spells(is_flagged, times, SETTINGS.max_flag_spells)
        return {"first": pack(times[firsts], time_resolution), "last": pack(times[lasts], time_resolution)}

    bounds = findings.model.bounds.T
    stretch_numbers = np.cumsum(findings.starts).astype(float)  # a line breaks where this changes
    rows_by_state = [_rows_to_draw(findings, state) for state in range(findings.labs.shape[1])]
    states = [
        {
            "time": pack(times[rows], time_resolution),
            "stretch": pack(stretch_numbers[rows], 1),
            **_pack_state(findings, state, rows),
        }
        for state, rows in enumerate(rows_by_state)
    ]
    return {
        "isDated": axis.is_dated,
        "step": axis.step,
        "span": times[[0, -1]].tolist(),
        "isThinned": any(len(rows) < len(times) for rows in rows_by_state),
        "blocks": _block_ranges(findings.blocks, times).tolist(),
        "flagged": pack_spells([flag for flag in lanes if not flag.is_routine]),
        "lanes": [pack_spells([flag]) | {"isRoutine": flag.is_routine} for flag in lanes],
        "states": states,
        "bounds": np.where(np.isfinite(bounds), bounds, np.array(None)).tolist(),  # JSON has no infinity
    }


def _block_ranges(blocks: np.ndarray, times: Array) -> Array:
    """(blocks, 3): the start, the end and the number of each."""
    first_rows = np.append(0, np.flatnonzero(np.diff(blocks)) + 1)
    end_rows = np.append(first_rows[1:], -1)
    return np.column_stack([times[first_rows], times[end_rows], blocks[first_rows]])


def _rows_to_draw(findings: Findings, state: int) -> np.ndarray:
    # Contiguous copies are quicker to scan.
    estimates = findings.estimates[:, state].copy()
    std = findings.std[:, state].copy()
    labs = findings.labs[:, state].copy()
    max_rows = SETTINGS.max_points // findings.labs.shape[1]
    return decimate((estimates, std, labs, estimates - labs), labs, findings.starts, max_rows)


def _pack_state(findings: Findings, state: int, rows: np.ndarray) -> dict[str, Any]:
    estimates = findings.estimates[:, state]
    labs = findings.labs[:, state]
    scatter_rows = _scatter_rows(estimates, findings.scored_labs[:, state])
    low, high = findings.model.interval(estimates[rows], findings.std[rows, state], state)
    columns = {
        "estimate": estimates[rows],
        "halfWidth": (high - low) / 2,
        "lean": (high + low) / 2 - estimates[rows],  # of the band's centre, which is 0 unless the state is skewed
        "lab": labs[rows],
        "pairedEstimate": estimates[scatter_rows],
        "pairedLab": labs[scatter_rows],
    }
    resolution = _resolution(findings, state)
    return {name: pack(values, resolution) for name, values in columns.items()}


def _resolution(findings: Findings, state: int) -> float:
    """Fine enough for the plot of errors and for a state that hardly moves, but within the precision of `pack`."""
    scale = findings.model.scaling.states
    smallest_scale = min(findings.errors[state].rmse or np.inf, scale.std[state])
    return float(SETTINGS.value_resolution * max(smallest_scale, 1e-10 * abs(scale.mean[state])))


def _scatter_rows(estimates: Array, labs: Array) -> np.ndarray:
    """The rows for estimate against lab value: all, or an even spread and the largest errors."""
    rows = np.flatnonzero(~np.isnan(labs))
    if len(rows) <= SETTINGS.max_scatter_points:
        return rows
    n_worst = SETTINGS.worst_scatter_points
    worst = np.argpartition(np.abs(estimates - labs)[rows], -n_worst)[-n_worst:]
    return np.union1d(spread_evenly(rows, SETTINGS.max_scatter_points - n_worst), rows[worst])
