"""The paper's two tables, its plot of states and the same scores as JSON."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import machine, markdown_table
from benchmarks.paper import published
from benchmarks.paper.cells import Cell
from benchmarks.paper.models import SEEDS
from kmhe.evaluation.trials import Scores
from kmhe.files import atomic_path, write_text
from kmhe.report.png import draw_png
from kmhe.report.trajectories import Trajectories

METHODS = ("paper", "wolff", "koopman")


class Scored(NamedTuple):
    cell: Cell
    scores: Scores


def mean_and_range(values: Sequence[float]) -> str:
    mean = f"{np.mean(values):.4f}"
    return mean if len(values) == 1 else f"{mean} ({min(values):.4f} to {max(values):.4f})"


def write_tables(results: Sequence[Scored], folder: Path) -> Path:
    sections = {
        "ARMSE by horizon": _error_rows(results, "N"),
        "Time for one step": _time_rows(results),
        "ARMSE by noise and disturbance": _error_rows(results, "mu"),
    }
    lines = [
        "# The paper's tables\n",
        f"An ARMSE is the mean over the trials and {len(SEEDS)} training seeds, with the range over the seeds.",
        f"The published figures come from another simulator and computer. Ours were timed on {machine()}.\n",
    ]
    lines += [f"## {title}\n\n{markdown_table(rows)}" for title, rows in sections.items()]
    path = folder / "tables.md"
    write_text(path, "\n".join(lines))
    return path


def write_plot(results: Sequence[Scored], horizon: int, folder: Path) -> Path:
    """The first trial, as each method's first seed estimates it."""
    shown = {method: _select(results, method, "N", horizon)[0] for method in METHODS}
    estimates = {method: result.scores.first_estimates for method, result in shown.items()}
    cell = shown["paper"].cell
    trajectories = Trajectories(cell.model.columns.states, cell.trials[0].states, estimates, is_simulated=True)
    path = folder / "plots" / f"{cell.job.params.data.influent}.png"
    with atomic_path(path) as scratch:
        scratch.write_bytes(draw_png(trajectories.chart()))
    return path


def write_metrics(results: Sequence[Scored], horizon: int, folder: Path) -> None:
    """The first seed's scores by horizon, in the files and the layout of the pipeline's stage `evaluate`."""
    metrics = {}
    state_errors = {}
    for method in METHODS:
        labels = {method: horizon} | {f"{method} N={value}": value for value in _values(results, "N")}
        for label, value in labels.items():
            cell, scores = _select(results, method, "N", value)[0]
            trials = cell.job.params.data.influent
            metrics[label] = {trials: scores.summary()}
            state_errors[label] = {trials: dict(zip(cell.model.columns.states, scores.state_rmse, strict=True))}
    write_text(folder / "metrics.json", json.dumps(metrics, indent=1) + "\n")
    write_text(folder / "state_errors.json", json.dumps(state_errors, indent=1) + "\n")


def _select(results: Sequence[Scored], method: str, axis: str, value: float) -> list[Scored]:
    """One for each training seed."""
    return [
        each for each in results if (each.cell.job.method, each.cell.axis, each.cell.value) == (method, axis, value)
    ]


def _values(results: Sequence[Scored], axis: str) -> list[float]:
    return sorted({each.cell.value for each in results if each.cell.axis == axis})


def _error_rows(results: Sequence[Scored], axis: str) -> list[dict[str, object]]:
    rows = []
    for value in _values(results, axis):
        row: dict[str, object] = {"μ" if axis == "mu" else axis: f"{value:g}"}
        for method, by_axis in published.ARMSE.items():
            if axis in by_axis:
                row[f"published `{method}`"] = str(by_axis[axis].get(value, ""))
        for method in METHODS:
            errors = [each.scores.armse.mean() for each in _select(results, method, axis, value)]
            row[f"`{method}`"] = mean_and_range(errors)
        rows.append(row)
    return rows


def _time_rows(results: Sequence[Scored]) -> list[dict[str, object]]:
    rows = []
    for horizon in _values(results, "N"):
        row: dict[str, object] = {"N": f"{horizon:g}"}
        for method, seconds in published.STEP_SECONDS.items():
            row[f"published `{method}`"] = f"{seconds[horizon]:.1f} s" if horizon in seconds else ""
        for method in METHODS:
            means = [each.scores.step_seconds.mean() for each in _select(results, method, "N", horizon)]
            row[f"`{method}`"] = f"{1e6 * np.mean(means):.0f} µs"
        rows.append(row)
    return rows
