"""Truth against estimates."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from kmhe.arrays import Array
from kmhe.scoring import Z_95

# One of each kind that no sensor reads directly.
_SHOWN_OF_PLANT = {
    "S_S_3": "readily degradable COD, tank 3",
    "X_S_2": "slowly degradable COD, tank 2",
    "X_BH_3": "heterotrophs, tank 3",
    "X_BA_4": "nitrifiers, tank 4",
    "X_P_3": "decay products, tank 3",
    "S_ND_4": "dissolved organic nitrogen, tank 4",
}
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
    states: Sequence[str],
    truth: Array,
    estimates: Mapping[str, Array],
    step: float = 1.0,
    unit: str = "row",
    std: Array | None = None,
) -> Figure:
    """Up to six states, each beside its error. `std` is the first model's, and `step` the rows' spacing in `unit`."""
    shown, time, (first, ours) = _shown(states), step * np.arange(len(truth)), next(iter(estimates.items()))
    figure = Figure(figsize=(11, 0.7 + 1.45 * len(shown)), layout="constrained")
    panels = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
    for name, (values, errors) in zip(shown, panels, strict=True):
        column = list(states).index(name)
        true = truth[:, column]
        style = {"marker": ".", "ms": 3, "ls": ""} if np.isnan(true).any() else {"lw": 0.8}
        values.plot(time, ours[:, column], color="C0", lw=2, alpha=0.6)
        values.plot(time, true, color="k", label="truth", **style)
        if std is not None:
            half = Z_95 * std[:, column]
            errors.fill_between(time, -half, half, color="C0", alpha=0.2, lw=0, label=f"95% band of {first}")
        for number, (label, x) in enumerate(estimates.items()):
            errors.plot(time, x[:, column] - true, color=f"C{number}", label=label, zorder=9 - number, **style)
        meaning = _SHOWN_OF_PLANT.get(name)
        values.set_title(f"{name}: {meaning}" if meaning else name, loc="left", fontsize=10, parse_math=False)
        errors.set_title("estimate − truth", loc="left", fontsize=10)
        for axes in (values, errors):
            axes.set_ylabel("g/m³" if meaning else "")
            axes.spines[["top", "right"]].set_visible(False)
    for axes in panels[-1]:
        axes.set_xlabel(unit)
    handles = [handle for axes in panels[0] for handle in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    return figure
