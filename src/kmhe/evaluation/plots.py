"""Truth against estimates."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from kmhe.arrays import Array

# One of each kind that no sensor reads directly.
_SHOWN_OF_PLANT = ("S_S_3", "X_S_2", "X_BH_3", "X_BA_4", "X_P_3", "S_ND_4")
_MOST_PANELS, _MOST_POINTS = 6, 170


def _shown(states: Sequence[str]) -> list[str]:
    return [name for name in _SHOWN_OF_PLANT if name in states] or list(states[:_MOST_PANELS])


def trajectory_points(states: Sequence[str], truth: Array, estimates: Array, step: float) -> list[dict[str, object]]:
    """What `trajectories` draws of one model, as data: thinned, but with sparse lab values kept."""

    def thinned(rows: np.ndarray) -> np.ndarray:
        return rows[:: max(-(-len(rows) // _MOST_POINTS), 1)]

    def number(value: float) -> float | None:
        return float(f"{value:.5g}") if np.isfinite(value) else None

    points: list[dict[str, object]] = []
    for name in _shown(states):
        true, estimated = (values[:, list(states).index(name)] for values in (truth, estimates))
        rows = np.union1d(thinned(np.arange(len(true))), thinned(np.flatnonzero(~np.isnan(true))))
        points += [
            {"state": name, "time": number(step * k), "truth": number(true[k]), "estimate": number(estimated[k])}
            for k in map(int, rows)
        ]
    return points


def trajectories(
    states: Sequence[str], truth: Array, estimates: Mapping[str, Array], step: float = 1.0, unit: str = "row"
) -> Figure:
    """Up to six states in plant units; `step` is the time between rows in `unit`."""
    shown = _shown(states)
    rows, columns = (len(shown) + 1) // 2, min(len(shown), 2)
    figure = Figure(figsize=(11, 0.6 + 2.1 * rows), layout="constrained")
    time = step * np.arange(len(truth))
    for number, name in enumerate(shown, 1):
        axes, column = figure.add_subplot(rows, columns, number), list(states).index(name)
        for label, values in reversed(list(estimates.items())):
            axes.plot(time, values[:, column], lw=0.9, label=label, color=f"C{list(estimates).index(label)}")
        sparse = np.isnan(truth[:, column]).any()
        axes.plot(time, truth[:, column], "k." if sparse else "k--", lw=0.9, ms=3, label="truth")
        axes.set_ylabel(name, parse_math=False)
        if number > len(shown) - columns:
            axes.set_xlabel(unit)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(estimates) + 1)
    return figure
