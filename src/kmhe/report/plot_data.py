"""The numbers that page.js draws. No text of the user's is among them, so the plotting library never reads any."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kmhe.arrays import Array
from kmhe.report.axis import Axis
from kmhe.report.findings import Findings
from kmhe.report.flags import Flag
from kmhe.report.packing import packed
from kmhe.report.thinning import evenly, spells, telling_rows
from kmhe.scoring import Z_95

_MOST_ROWS = 500_000  # over all states
_MOST_SPELLS = 10_000  # of one flag
MOST_PAIRS, _WORST_PAIRS = 1500, 50


def plot_data(findings: Findings, axis: Axis, lanes: Sequence[Flag]) -> dict[str, Any]:
    positions, states = axis.positions, range(findings.labs.shape[1])

    def times(rows: np.ndarray) -> dict[str, Any]:
        return packed(positions[rows], axis.step / 1000)

    def lane(flags: Sequence[Flag]) -> dict[str, Any]:
        marked = np.zeros(len(positions), bool)
        for flag in flags:
            marked[flag.rows] = True
        first, last = spells(marked, positions, _MOST_SPELLS).T
        return {"first": times(first), "last": times(last)}

    firsts = np.append(0, np.flatnonzero(np.diff(findings.blocks)) + 1)
    ends = positions[np.append(firsts[1:], -1)]
    shown = [_shown_rows(findings, state) for state in states]
    stretch = np.cumsum(findings.starts).astype(float)
    return {
        "isDated": axis.is_dated,
        "step": axis.step,
        "span": positions[[0, -1]].tolist(),
        "isThinned": any(len(rows) < len(positions) for rows in shown),
        "blocks": np.column_stack([positions[firsts], ends, findings.blocks[firsts]]).tolist(),
        "flagged": lane([flag for flag in lanes if not flag.is_routine]),
        "lanes": [lane([flag]) | {"isRoutine": flag.is_routine} for flag in lanes],
        "states": [
            {"time": times(rows), "stretch": packed(stretch[rows], 1), **_state_data(findings, state, rows)}
            for state, rows in zip(states, shown, strict=True)
        ],
    }


def _shown_rows(findings: Findings, state: int) -> np.ndarray:
    estimates, std, labs = (block[:, state].copy() for block in (findings.estimates, findings.std, findings.labs))
    series = (estimates, std, labs, estimates - labs)
    return telling_rows(series, labs, findings.starts, _MOST_ROWS // findings.labs.shape[1])


def _state_data(findings: Findings, state: int, rows: np.ndarray) -> dict[str, Any]:
    estimates, labs = findings.estimates[:, state], findings.labs[:, state]
    half_widths, pairs = Z_95 * findings.std[rows, state], _pairs(estimates, findings.scored_labs[:, state])
    # Fine enough for the error plot, and for the estimate of a state that hardly moves.
    sizes = (findings.errors[state].rmse, findings.model.scaling.states.std[state])
    resolution = max(min(size for size in sizes if size), 1e-10 * abs(findings.model.scaling.states.mean[state])) / 100
    columns = {"estimate": estimates[rows], "halfWidth": half_widths, "lab": labs[rows]}
    columns |= {"pairedEstimate": estimates[pairs], "pairedLab": labs[pairs]}
    return {name: packed(values, resolution) for name, values in columns.items()}


def _pairs(estimates: Array, labs: Array) -> np.ndarray:
    """The rows for estimate against lab: an even spread, and the worst."""
    rows = np.flatnonzero(~np.isnan(labs))
    if len(rows) <= MOST_PAIRS:
        return rows
    worst = np.argpartition(np.abs(estimates - labs)[rows], -_WORST_PAIRS)[-_WORST_PAIRS:]
    return np.union1d(evenly(rows, MOST_PAIRS - _WORST_PAIRS), rows[worst])
